"""A private copy of the features: by columns, in their own type, and safe to centre implicitly."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgamp.common import Entries, Index, Pair, Rows
from fastgamp.kernels import table as kernels
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, over_chunks
from fastgamp.kernels.pool import default_threads
from fastgamp.kernels.task import Task
from fastgamp.matrices import as_dense

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Multiply-adds of a tiled kernel, in the time of an entry that is read by columns.
TABLE_ENTRY = 5

BLOCK_ENTRIES = 1 << 16  # that are widened at a time. A table this small is widened whole.

# A column whose range is within this share of its size is constant but for rounding.
ROUNDING = {"f": 5e-7, "d": 1e-13}
MAX_UNIT = 1e120  # the squares of a column and of its coefficient must both be in range

Kernel = Callable[..., None]
_Product = tuple[np.ndarray, Callable[[], None], np.ndarray]  # from a source to an image


class Table:
    """The columns of X that are `kept`, less their `pivots`.

    A column that lies further from 0 than its range is moved to start at 0. That is exact in any
    type, and taking out its mean afterwards then cancels no digits.

    Parameters
    ----------
    X : ndarray or csr_array
        Finite and real.
    centre : bool
        Whether there is an intercept. If so a constant column is `idle`, and else an empty one.
    keep_idle : bool
        Whether to keep those too.
    rows : ndarray, optional
        The indices of those to take. By default, all.
    """

    def __init__(
        self,
        X: Rows,
        centre: bool,
        keep_idle: bool = False,
        rows: np.ndarray | None = None,
        threads: int = 0,
    ) -> None:
        self.centre, self.width, self.threads = centre, X.shape[1], threads or default_threads()
        stored = _by_column(X, np.arange(X.shape[0]) if rows is None else rows)
        low, high = _ends(stored)
        size = np.maximum(high, -low)
        self.rounding = ROUNDING.get(X.dtype.char, ROUNDING["d"])
        reach = high - low if centre else size
        is_idle = reach <= self.rounding * size
        for j in np.flatnonzero(~is_idle & ((reach < 1 / MAX_UNIT) | (size > MAX_UNIT))):
            raise ValueError(f"X[:, {j}] is too large or too small to square; change its unit")
        nearest = np.clip(0, low, high)
        pivots = np.where(centre & (abs(nearest) >= reach), nearest, 0)

        self.kept = kept = np.flatnonzero(~is_idle | keep_idle)
        self.idle, self.pivots, self.sizes = is_idle[kept], pivots[kept], size[kept]
        self.shape = stored.shape[0], len(kept)
        self.entries: Any = _less(_only(stored, kept), self.pivots)  # CSC's stubs forbid slicing
        self._bound: dict[Kernel, _Product] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_bound": {}}  # tasks hold addresses

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.entries, np.ndarray)

    @property
    def arrays(self) -> kernels.ByColumn:
        """The kernels' view."""
        X, (m, n) = self.entries, self.shape
        if isinstance(X, np.ndarray):
            return kernels.ByColumn(np.arange(n + 1) * m, np.zeros(0, np.uint32), X.T.reshape(-1))
        rows = X.indices.astype(np.int32, copy=False).view(np.uint32)
        return kernels.ByColumn(X.indptr.astype(np.int64), rows, X.data)

    def times(self, x: np.ndarray, squared: bool = False) -> np.ndarray:
        """``X x``, or that with the entries `squared`. Several vectors are the rows of an array."""
        return self._product(kernels.forward, x, squared).sum(axis=0).reshape(*x.shape[:-1], -1)

    def adjoint_times(self, s: np.ndarray, squared: bool = False) -> np.ndarray:
        """``X^T s``, likewise."""
        found = self._product(kernels.backward, s, squared)
        return found.reshape(*s.shape[:-1], self.shape[1]).copy()

    def deviations(self, weights: np.ndarray, means: np.ndarray) -> Pair:
        """The columns' mean absolute and mean squared deviations."""
        found = np.empty((2, self.shape[1]))
        task = Task(kernels.deviations, self.arrays, weights / weights.sum(), means, found)
        task(0, 0, self.shape[1])
        return found[0], found[1]

    def take(self, columns: Index) -> Entries:
        """A copy of some columns, in double precision."""
        return self.entries[:, columns].astype(float, copy=isinstance(columns, slice))

    def rows(self, columns: Index = slice(None)) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of the rows of some columns, dense and in double precision."""
        X = self.entries
        if not isinstance(X, np.ndarray):
            X, columns = X[:, columns].tocsr(), slice(None)
        for rows in blocks(self.shape[0], np.arange(X.shape[1])[columns].size):
            yield rows, as_dense(X[rows, columns]).astype(float)

    def by_row(self) -> Rows:
        """The entries, from which another table can be made."""
        return self.entries if isinstance(self.entries, np.ndarray) else self.entries.tocsr()

    def _product(self, kernel: Kernel, vectors: np.ndarray, squared: bool) -> np.ndarray:
        """Only the commonest keep their buffers, which beside a table of bytes are not small."""
        if squared or vectors.size > vectors.shape[-1]:
            source = np.ascontiguousarray(np.atleast_2d(vectors))
            _, run, image = self._bind(kernel, source, squared)
        else:
            if kernel not in self._bound:
                self._bound[kernel] = self._bind(kernel, np.empty((1, vectors.size)), False)
            source, run, image = self._bound[kernel]
            source[:] = vectors
        run()
        return image

    def _bind(self, kernel: Kernel, source: np.ndarray, squared: bool) -> _Product:
        (m, n), X, count = self.shape, self.arrays, len(source)
        work = count * len(X.values)
        bounds = balanced_bounds(X.starts + np.arange(n + 1), chunk_count(work, self.threads))
        image = np.empty((len(bounds) - 1, count, m) if kernel is kernels.forward else (count, n))
        task = Task(kernel, X, int(squared), source, image)
        return source, over_chunks(task, bounds, work * TABLE_ENTRY, self.threads), image


def blocks(count: int, length: int, least: int = 0) -> Iterator[slice]:
    """Small slices of `count` lines of this `length`, with `least` entries and lines for BLAS."""
    size = max(max(BLOCK_ENTRIES, least) // max(length, 1), min(count // 64, 256), 1)
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def _by_column(X: Rows, rows: np.ndarray) -> "np.ndarray | csc_array":
    """A copy in Fortran order or as CSC, in a type that the kernels read."""
    dtype = X.dtype.newbyteorder("=")
    if len(rows) * X.shape[1] <= BLOCK_ENTRIES:
        return np.array(as_dense(X[rows]), float, order="F")
    if dtype.itemsize >= 8:
        dtype = np.dtype(float)
    dtype = np.dtype({"?": np.uint8, "e": np.float32}.get(dtype.char, dtype))
    if not isinstance(X, np.ndarray):
        is_whole = np.array_equal(rows, np.arange(X.shape[0]))
        return (X if is_whole else X[rows]).tocsc().astype(dtype, copy=False)
    copy = np.empty((len(rows), X.shape[1]), dtype, order="F")
    for part in blocks(*copy.shape):  # whose cache lines serve the next columns too
        copy[part] = X[rows[part]]
    return copy


def _ends(X: "np.ndarray | csc_array") -> Pair:
    low, high = (np.ravel(as_dense(end)).astype(float) for end in (X.min(axis=0), X.max(axis=0)))
    return low, high


def _only(X: "np.ndarray | csc_array", kept: np.ndarray) -> "np.ndarray | csc_array":
    if len(kept) == X.shape[1]:
        return X
    if not isinstance(X, np.ndarray):
        return X[:, kept]
    for part in blocks(len(kept), len(X)):  # in place, for each column moves left
        X[:, part] = X[:, kept[part]]
    return X[:, : len(kept)]


def _less(X: "np.ndarray | csc_array", pivots: np.ndarray) -> "np.ndarray | csc_array":
    """In place. Only a full column has a pivot."""
    if isinstance(X, np.ndarray):
        return np.subtract(X, pivots.astype(X.dtype), out=X) if pivots.any() else X
    for j in np.flatnonzero(pivots):
        X.data[X.indptr[j] : X.indptr[j + 1]] -= X.dtype.type(pivots[j])
    return X
