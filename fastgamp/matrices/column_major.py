"""A private copy of a real matrix by columns, in a narrow type, that is safe to centre."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from fastgamp.common import Entries, Index, Pair, Rows
from fastgamp.kernels import column_major as kernels
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, over_chunks
from fastgamp.kernels.pool import default_threads
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.costs import Costs, dense_costs, sparse_costs
from fastgamp.matrices.entries import ALL, MIN_BLOCK_ENTRIES, as_dense, dense_slices, pick, slices
from fastgamp.matrices.sweep import Stage, adding, in_turn

# An entry that is read by columns takes as long as this many multiply-adds of a tiled kernel.
ENTRY_WORK = 5
# A column costs as much as so many of its entries, since the end of its loop is mispredicted.
COLUMN_ENTRIES = 16
# A table of this many entries is stored dense and in double precision, which spares compiling.
MAX_WIDENED = 1 << 16
# A dense source is copied in tiles of so many columns, whose cache lines all stay in L1 and L2.
TILE_COLUMNS = 256
# Any product keeps its buffers if they hold at most this many numbers, since binding is then slow.
MAX_KEPT_NUMBERS = 4096

Kernel = Callable[..., None]


class ColumnMajorMatrix(Matrix):
    """The matrix ``X[rows][:, kept] - shifts``, as a Fortran array or a sorted CSC array.

    The entries keep X's own type, and all sums are in double precision. A product ``A x`` costs
    nothing for the zeros in x.

    Parameters
    ----------
    X : ndarray, csr_array or Matrix
        It must be finite and real, and a CSR array must have no duplicates.
    shift : bool
        Whether to move each column that lies further from 0 than its range, so that it starts at 0.
        That is exact in any type, and taking out its mean afterwards then cancels no digits.
    rows : ndarray, optional
        The indices of the rows to copy. By default, all.
    keep : callable, optional
        It is given the least and the greatest entry of every column, and returns a mask of the
        columns to keep. The others are dropped without a second copy. By default all are kept.
    threads : int, optional

    Attributes
    ----------
    entries : ndarray or csc_array
        The stored values, which must not be changed.
    kept : ndarray
        The indices in X of its columns.
    shifts : ndarray
        What has been subtracted from each column.
    lows, highs : ndarray
        The least and the greatest entry of each column, before the shift.
    """

    dtype = np.dtype(float)
    has_columns = True
    takes_several = True

    def __init__(
        self,
        X: "Rows | Matrix",
        *,
        shift: bool = False,
        rows: np.ndarray | None = None,
        keep: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        threads: int | None = None,
    ) -> None:
        if X.dtype.kind == "c":
            raise TypeError(f"X must be real; got {X.dtype}")
        self.threads = threads or default_threads()
        entries = _copy_by_columns(X, rows, self.threads)
        lows, highs = _extremes(entries)
        self.kept = np.arange(X.shape[1]) if keep is None else np.flatnonzero(keep(lows, highs))
        self.lows = lows[self.kept]
        self.highs = highs[self.kept]
        nearest_zero = np.clip(0, self.lows, self.highs)
        is_far = np.abs(nearest_zero) >= self.highs - self.lows
        self.shifts = np.where(shift & is_far, nearest_zero, 0)

        self.entries = _compacted(entries, self.kept)
        _subtract(self.entries, self.shifts)
        self.shape = (int(entries.shape[0]), len(self.kept))
        self.is_sparse = not isinstance(entries, np.ndarray)

    @property
    def arrays(self) -> kernels.ByColumn:
        """The entries in the form that compiled loops take."""
        m, n = self.shape
        X = self.entries
        if isinstance(X, np.ndarray):
            return kernels.ByColumn(np.arange(n + 1) * m, np.zeros(0, np.uint32), X.T.reshape(-1))
        rows = X.indices.astype(np.int32, copy=False).view(np.uint32)
        return kernels.ByColumn(X.indptr.astype(np.int64), rows, X.data)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        return self._product(kernels.forward, x, squared, threads)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        return self._product(kernels.backward, s, squared, threads)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        return pick(self.entries, rows, columns)

    def deviations(self, weights: np.ndarray, centres: np.ndarray) -> Pair:
        """Return the columns' weighted mean absolute and mean squared deviations from `centres`."""
        n = self.shape[1]
        deviations = np.empty((2, n))
        X = self.arrays
        task = Task(kernels.deviations, X, weights / weights.sum(), centres, deviations)
        over_chunks(task, _bounds(X, 1, self.threads), self.threads)()
        return deviations[0], deviations[1]

    @functools.cached_property
    def costs(self) -> Costs:
        if self.is_sparse:
            return sparse_costs(self.shape, self.entries.nnz, has_columns=True, explicit_bytes=0)
        return dense_costs(self.shape)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.entries.dtype

    def _as_sparse(self, form: Literal["csr", "csc"]) -> Any:  # noqa: ANN401
        from fastgamp.matrices.csr import in_format

        return in_format(self.entries, form, self.threads)

    def _product(
        self, kernel: Kernel, vectors: np.ndarray, squared: bool, threads: int | None
    ) -> np.ndarray:
        if vectors.dtype.kind == "c":
            real = self._product(kernel, vectors.real, squared, threads)
            return real + 1j * self._product(kernel, vectors.imag, squared, threads)
        count = 1 if vectors.ndim == 1 else len(vectors)
        key = (kernel, count, squared, threads or self.threads)
        bound = self._idle.pop(key, None) or self._bind(*key)
        source, run, images = bound
        source[:] = vectors
        run()
        image = images[0].copy()
        # Beside a table of bytes the buffers are not small, so only the commonest stay if large.
        if (count == 1 and not squared) or source.size + images.size <= MAX_KEPT_NUMBERS:
            self._idle[key] = bound
        return image[0] if vectors.ndim == 1 else image

    def _bind(
        self, kernel: Kernel, count: int, squared: bool, threads: int
    ) -> tuple[np.ndarray, Stage, np.ndarray]:
        """Return a source of `count` vectors, a product, and images whose first gets its result."""
        m, n = self.shape
        X = self.arrays
        if kernel is kernels.backward:
            source = np.empty((count, m))
            images = np.empty((1, count, n))
            task = Task(kernel, X, int(squared), source, images[0])
            return source, over_chunks(task, _bounds(X, count, threads), threads), images

        # Each chunk has an image of its own to add up, which an entry a row repays.
        bounds = _bounds(X, count, min(threads, 1 + len(X.values) // max(m, 1)))
        source = np.empty((count, n))
        images = np.empty((len(bounds) - 1, count, m))
        multiply = over_chunks(Task(kernel, X, int(squared), source, images), bounds, threads)
        flat = images.reshape(len(images), -1)
        return source, in_turn(multiply, adding(flat[1:], flat[0], threads)), images


def _bounds(X: kernels.ByColumn, count: int, threads: int) -> np.ndarray:
    """Return the edges of the chunks' columns, for a pass that serves `count` vectors."""
    chunks = chunk_count(count * len(X.values) * ENTRY_WORK, threads)
    return balanced_bounds(X.starts + COLUMN_ENTRIES * np.arange(len(X.starts)), chunks)


def _copy_by_columns(X: "Rows | Matrix", rows: np.ndarray | None, threads: int) -> Any:  # noqa: ANN401
    """Return a copy of some rows as a Fortran array or as sorted CSC, in a type for the kernels."""
    if rows is not None and np.array_equal(rows, np.arange(X.shape[0])):
        rows = None
    m = X.shape[0] if rows is None else len(rows)
    n = X.shape[1]
    dtype = _kernel_dtype(X.entry_dtype if isinstance(X, Matrix) else X.dtype)
    is_small = m * n <= MAX_WIDENED

    if isinstance(X, np.ndarray):
        copy = np.empty((m, n), float if is_small else dtype, order="F")
        for part in dense_slices(m, n):
            copy[part] = X[part if rows is None else rows[part]]
        return copy
    chosen: Any = X if rows is None else X[rows]
    if is_small:
        entries: Any = chosen.submatrix(ALL, ALL) if isinstance(chosen, Matrix) else chosen
        return np.array(as_dense(entries), float, order="F")
    if not isinstance(chosen, Matrix):
        from fastgamp.matrices.csr import in_format

        return in_format(chosen.astype(dtype, copy=chosen.format == "csc"), "csc", threads)
    if chosen.costs.density is None:
        return _dense_copy(chosen.explicit(), dtype)
    # Indices, unlike a slice, give a copy.
    entries = chosen.submatrix(ALL, np.arange(n))
    by_columns = entries.tocsc().astype(dtype, copy=False)
    by_columns.sort_indices()
    return by_columns


def _extremes(entries: Any) -> Pair:  # noqa: ANN401
    """Return the least and the greatest entry of each column of an array, or of canonical CSC."""
    if isinstance(entries, np.ndarray):
        return entries.min(axis=0).astype(float), entries.max(axis=0).astype(float)
    lengths = np.diff(entries.indptr)
    is_stored = lengths > 0
    lows, highs = np.zeros((2, len(lengths)))
    lows[is_stored] = np.minimum.reduceat(entries.data, entries.indptr[:-1][is_stored])
    highs[is_stored] = np.maximum.reduceat(entries.data, entries.indptr[:-1][is_stored])
    has_zeros = lengths < entries.shape[0]
    lows[has_zeros] = np.minimum(lows[has_zeros], 0)
    highs[has_zeros] = np.maximum(highs[has_zeros], 0)
    return lows, highs


def _dense_copy(A: Matrix, dtype: np.dtype) -> np.ndarray:
    """Copy A in tiles, which suit a source that is stored by rows as well as one by columns."""
    m, n = A.shape
    copy = np.empty((m, n), dtype, order="F")
    for columns in slices(n, TILE_COLUMNS):
        for rows in slices(m, MIN_BLOCK_ENTRIES // min(n, TILE_COLUMNS)):
            copy[rows, columns] = A.submatrix(rows, columns)
    return copy


def _kernel_dtype(dtype: np.dtype) -> np.dtype:
    """Return the type in which the kernels read entries of this type."""
    if dtype.itemsize >= 8:
        return np.dtype(float)
    if dtype == np.bool:
        return np.dtype(np.uint8)
    return np.dtype(np.float32) if dtype.kind == "f" else dtype.newbyteorder("=")


def _compacted(entries: Any, kept: np.ndarray) -> Any:  # noqa: ANN401
    """Return the `kept` columns. Those of a dense array move left in place."""
    if len(kept) == entries.shape[1]:
        return entries
    if not isinstance(entries, np.ndarray):
        return entries[:, kept]
    for part in dense_slices(len(kept), len(entries)):
        entries[:, part] = entries[:, kept[part]]
    return entries[:, : len(kept)]


def _subtract(entries: Any, shifts: np.ndarray) -> None:  # noqa: ANN401
    """Shift the columns in place. A sparse column with a shift has no zeros, so it is full."""
    if not shifts.any():
        return
    if isinstance(entries, np.ndarray):
        entries -= shifts.astype(entries.dtype)
        return
    for j in np.flatnonzero(shifts):
        entries.data[entries.indptr[j] : entries.indptr[j + 1]] -= entries.dtype.type(shifts[j])
