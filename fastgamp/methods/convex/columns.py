"""The sparse columns of a working set, and the copy of A's columns from which they come."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastgamp.common import Map, Pair
from fastgamp.kernels import bands
from fastgamp.kernels.bands import PANEL, PANEL_ROWS, Bands
from fastgamp.kernels.memory import BLOCK, aligned_zeros, round_up
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_stages
from fastgamp.kernels.pool import Stage
from fastgamp.kernels.task import Static, Task
from fastgamp.matrices import ColumnMajorMatrix, Matrix, Products, Standardised
from fastgamp.matrices.entries import ALL, in_double
from fastgamp.matrices.gram import gram
from fastgamp.matrices.sparse_plan import ENTRY_WORK

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A band must have so many entries of the average column, which repay its sum over that.
ENTRIES_PER_BAND = 64

_NOTHING = np.zeros(0)


def has_sparse_columns(A: Matrix) -> bool:
    """Return True if A's columns are sparse, or are real sparse ones that a view has centred."""
    return A.has_columns and _uncentred(A).costs.density is not None


def _uncentred(A: Matrix) -> Matrix:
    is_centred = isinstance(A, Standardised) and A.intercept is None and not A.layout.is_complex
    return A.source if isinstance(A, Standardised) and is_centred else A


class CopiedColumns(NamedTuple):
    """Some columns of a matrix, by their sorted indices, in a sorted CSC array."""

    indices: np.ndarray
    entries: "csc_array"

    def places_of(self, columns: np.ndarray) -> np.ndarray | None:
        """Return where these columns are in the copy, or None if it lacks one."""
        places = np.searchsorted(self.indices, columns)
        has_all = np.all(places < len(self.indices)) and np.all(self.indices[places] == columns)
        return places if has_all else None


class ColumnSource:
    """Hands out the columns of a matrix that `has_sparse_columns`.

    Copying any columns out of tiles takes a pass over the matrix. So a copy also takes in those
    that may be wanted next, and it stays in the `memo` until one is missing.
    """

    def __init__(self, products: Products, memo: dict[object, Any]) -> None:
        self._products = products
        self._memo = memo
        self._source = source = _uncentred(products.matrix)
        if isinstance(source, ColumnMajorMatrix):
            memo[CopiedColumns] = CopiedColumns(np.arange(source.shape[1]), source.entries)

    def take(
        self, columns: np.ndarray, likely: Callable[[], np.ndarray] | None = None
    ) -> "SparseColumns":
        """Return some columns. If they must be copied, so are the `likely` ones."""
        copy = self._memo.get(CopiedColumns)
        if copy is None or (places := copy.places_of(columns)) is None:
            del copy
            self._memo.pop(CopiedColumns, None)  # which frees it before the next is made
            copy = self._copy(np.union1d(columns, likely() if likely else columns))
            self._memo[CopiedColumns] = copy
            places = copy.places_of(columns)
        A = self._products.matrix
        if isinstance(A, Standardised) and A is not self._source:
            centring = A.centres[columns], A.scales[columns]
            return SparseColumns(copy.entries, places, self._products.threads, centring)
        return SparseColumns(copy.entries, places, self._products.threads)

    def _copy(self, columns: np.ndarray) -> CopiedColumns:
        self._products.meter.sweeps += 1
        entries: Any = self._source.submatrix(ALL, columns)
        entries = entries.tocsc()
        return CopiedColumns(
            columns, entries if entries.has_sorted_indices else entries.sorted_indices()
        )


class SparseColumns:
    """The matrix ``C = (B - 1 centres^T) diag(scales)``, for some columns B of a CSC array.

    Parameters
    ----------
    entries : csc_array
    places : ndarray
        The indices of B's columns in that, which are not copied.
    threads : int
    centring : pair of ndarray, optional
        The centres and the scales, which are otherwise 0 and 1.

    Attributes
    ----------
    size : int
        The number of B's entries.
    chunks : int
        The number of bands in which its products are shared out.
    """

    def __init__(
        self, entries: "csc_array", places: np.ndarray, threads: int, centring: Pair | None = None
    ) -> None:
        self.shape = (int(entries.shape[0]), len(places))
        self.threads = threads
        self.centres = centring[0] if centring else None
        self.scales = centring[1] if centring else np.ones(len(places))
        self._entries = entries
        self._places = places
        self._ends = entries.indptr[places], entries.indptr[places + 1]
        self.size = int(np.sum(self._ends[1] - self._ends[0]))
        most_chunks = 1 + self.size // (ENTRIES_PER_BAND * max(len(places), 1))
        self.chunks = min(chunk_count(ENTRY_WORK * self.size, threads), most_chunks)

    @functools.cached_property
    def bands(self) -> Bands:
        """B, in a band for each of the `chunks`."""
        return self._cut(self.chunks)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return ``C x``. Its bits do not depend on the bands, nor on the columns where x is 0."""
        x = self.scales * x
        image = np.empty(self.shape[0], np.result_type(x, self._entries.dtype))
        no_sums = np.empty((self.chunks, 0), image.dtype)
        self._on_bands(self.bands, bands.multiply, x, _NOTHING, image, no_sums)()
        if self.centres is not None:
            image -= np.sum((self.centres * x)[x != 0])
        return image

    def uncentred_sums(self, vector: np.ndarray) -> np.ndarray:
        """Return ``diag(scales) B^H vector``."""
        sums = np.empty((self.chunks, self.shape[1]), vector.dtype)
        self._on_bands(self.bands, bands.multiply, vector[:0], _NOTHING, vector, sums)()
        return self.scales * sums.sum(axis=0)

    def uncentred_normal(self, weights: np.ndarray, dtype: np.dtype) -> Map:
        """Return the product with ``C^H diag(weights) C``, as if the centres were 0."""
        m, n = self.shape
        operand = np.empty(n, dtype)
        sums = np.empty((self.chunks, n), dtype)
        arguments = operand, weights, np.empty(m, dtype), sums
        multiply = self._on_bands(self.bands, bands.multiply, *arguments)

        def normal(x: np.ndarray) -> np.ndarray:
            np.multiply(self.scales, x, out=operand)
            multiply()
            return self.scales * sums.sum(axis=0)

        return normal

    def centring_terms(self, weights: np.ndarray) -> Pair:
        """Return `left` and `right`, for which ``left right^T`` centres the Gram matrix."""
        if self.centres is None:
            return np.zeros((self.shape[1], 0)), np.zeros((self.shape[1], 0))
        # (B - 1 c^T)^T W (B - 1 c^T) = B^T W B - h c^T - c h^T,  with h = B^T w - c sum(w) / 2
        c = self.centres * self.scales
        h = self.uncentred_sums(weights) - c * weights.sum() / 2
        return np.column_stack([h, c]), -np.column_stack([c, h])

    def gram_work(self, count: int) -> float:
        """Return the work of `gram_rows` for the last `count` columns."""
        m, n = self.shape
        panel_work = self.size + n * m / PANEL_ROWS
        return -(-count // PANEL) * panel_work * (1 - count / (2 * n)) + n * n

    def gram_rows(self, weights: np.ndarray, count: int) -> np.ndarray:
        """Return the last `count` rows of ``C^H diag(weights) C``."""
        m, n = self.shape
        if self._entries.dtype.kind == "c":
            return gram(in_double(self._entries[:, self._places]), weights, self.threads)[-count:]
        # These bands are the same for any columns, and so are the bits of a product.
        B = self._cut(min(self.threads, -(-m // PANEL_ROWS)))
        products_of = self._panel_products(B, weights)
        rows = np.empty((count, n))
        for first in range(n - count, n, PANEL):
            last = min(first + PANEL, n)
            products = products_of(first, last, True)[:last, : last - first]
            done = first - (n - count)
            rows[done : done + last - first, :last] = products.T
            rows[:done, first:last] = products[n - count : first]
        if self.centres is not None:
            rows *= np.outer(self.scales[n - count :], self.scales)
            left, right = self.centring_terms(weights)
            rows += left[n - count :, :1] * right[:, 0] + left[n - count :, 1:] * right[:, 1]
        return rows

    def diagonal_blocks(self, weights: np.ndarray) -> np.ndarray:
        """Return each column's products with those of its panel, as if the centres were 0."""
        n = self.shape[1]
        products = self._panel_products(self.bands, weights)(0, n, False)
        scales_by_panel = np.resize(self.scales, round_up(n, PANEL)).reshape(-1, PANEL)
        return products * self.scales[:, None] * scales_by_panel[np.arange(n) // PANEL]

    def _cut(self, chunks: int) -> Bands:
        cuts = np.empty((chunks + 1, self.shape[1]), np.int64)
        cuts[0], cuts[-1] = self._ends
        indices = self._entries.indices
        rows = indices.view(f"u{indices.itemsize}")
        B = Bands(even_bounds(self.shape[0], chunks), cuts, rows, self._entries.data)
        if chunks > 1:
            self._on_bands(B, bands.cut)()
        return B

    def _on_bands(self, B: Bands, kernel: Callable[..., None], *arguments: object) -> Stage:
        return over_stages(Task(kernel, B, *arguments), 1, len(B.tops) - 1, self.threads)

    def _panel_products(
        self, B: Bands, weights: np.ndarray
    ) -> Callable[[int, int, bool], np.ndarray]:
        """Return a function that runs `bands.multiply_panels`, and adds up its bands."""
        m, n = self.shape
        chunks = len(B.tops) - 1
        choice = np.zeros(3, np.int64)
        panels = aligned_zeros((chunks, min(PANEL_ROWS, m), PANEL))
        cursors = np.empty((chunks, n + BLOCK), np.int64)
        products = aligned_zeros((chunks, n, PANEL))
        shapes = Static((1, 1, PANEL)), Static((1, PANEL))
        arguments = np.sqrt(weights), choice, shapes, (panels, cursors), products
        multiply = self._on_bands(B, bands.multiply_panels, *arguments)

        def products_of(first: int, last: int, with_earlier: bool) -> np.ndarray:
            choice[:] = first, last, with_earlier
            multiply()
            return products[:, :last].sum(axis=0)

        return products_of
