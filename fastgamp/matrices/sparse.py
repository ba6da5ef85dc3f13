"""Sparse matrices."""

import numpy as np

from fastgamp.common import Csr
from fastgamp.kernels import sparse, tiling
from fastgamp.kernels.memory import aligned_zeros, l2_bytes, round_up
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, over_chunks
from fastgamp.kernels.sparse import Lanes
from fastgamp.kernels.task import Task
from fastgamp.kernels.tiling import Tiles
from fastgamp.matrices.base import Columns, Matrix
from fastgamp.matrices.sweep import Ports, Sweep, fused

# In multiply-adds of a dense sweep: what an entry costs, and a row's denoiser.
ENTRY_WORK, ROW_WORK = 4, 40

PAIR_BYTES = 16  # a mean and its variance
ENTRY_BYTES = 12  # a key and a value

# The chunks' private sums may together take this share of the matrix's own memory.
MAX_SUMS_SHARE = 1 / 8


class SparseMatrix(Matrix):
    """A sparse matrix in tiles; see `fastgamp.kernels.tiling`."""

    has_columns = True

    def __init__(self, tiles: Tiles, shape: tuple[int, int], dtype: np.dtype, threads: int) -> None:
        self.tiles, self.shape, self.dtype, self.threads = tiles, shape, dtype, threads

    @classmethod
    def from_csr(cls, A: Csr, threads: int) -> "SparseMatrix":
        """A tiled copy of a canonical CSR matrix."""
        shape, nnz = (int(A.shape[0]), int(A.shape[1])), int(A.indptr[-1])
        parts = 1 + (A.dtype.kind == "c")
        data = A.data[:nnz].view(np.finfo(A.dtype).dtype).reshape(nnz, parts)
        work_before = _work_before(A.indptr.astype(np.int64) * parts, np.arange(len(A.indptr)))
        tops, bits = _plan(work_before, data.size, shape[1] * parts, threads)

        offsets = np.zeros((len(tops) - 1, -(-shape[1] * parts >> bits) + 1), np.int64)
        keys, values = np.empty(data.size, np.uint32), np.empty(data.size, data.dtype)
        tiles = Tiles(tops, offsets, keys, values, bits)
        bounds = _split(work_before[tops], threads)
        over_chunks(Task(tiling.count, A.indptr, A.indices, parts, tiles), bounds)()
        over_chunks(Task(tiling.fill, A.indptr, A.indices, data, tiles), bounds)()
        return cls(tiles, shape, A.dtype, threads)

    def sweep(self, ports: Ports) -> Sweep:
        A, lanes, threads = self.tiles, Lanes.of(ports.layout.squared), ports.threads
        (m, n), parts, size = self.shape, self.layout.parts, lanes.size.value
        bounds = _split(_work_before(np.append(A.offsets[:, 0], len(A.keys)), A.tops), threads)
        chunks = len(bounds) - 1

        x, totals = aligned_zeros((n * parts * size,)), aligned_zeros((m * size,))
        # Private sums make it one read of the matrix, but only if each stays in its core's cache.
        budget = MAX_SUMS_SHARE * (A.keys.nbytes + A.values.nbytes)
        private = chunks == 1 or x.nbytes <= min(l2_bytes(), budget / chunks)
        sums = aligned_zeros((chunks if private else 1, len(x)))
        own_sums = sums if private else sums[:0]

        sweep = Task(sparse.sweep, A, x, ports.Ax, ports.on_rows, ports.s, totals, own_sums, lanes)
        passes = [over_chunks(sweep, bounds)]
        if not private:  # a second read of the matrix, in which each chunk owns some columns
            entries_before = np.sum(A.offsets - A.offsets[:, :1], axis=0)
            task = Task(sparse.sum_columns, A, totals, sums[0], lanes)
            passes.append(over_chunks(task, _split(entries_before * ENTRY_WORK, threads)))

        def by_column(packed: np.ndarray) -> np.ndarray:
            unpacked = packed.reshape(*packed.shape[:-1], n, parts, size)
            return np.moveaxis(unpacked, -1, -3)

        return fused(ports, by_column(x), passes, by_column(sums))

    def columns(self) -> Columns:
        import scipy.sparse

        if not self.has_columns:
            return super().columns()
        A, parts = self.tiles, self.layout.parts
        counts = np.diff(A.offsets).ravel() // parts
        panels, tiles = np.divmod(np.arange(len(counts)), A.offsets.shape[1] - 1)
        keys = A.keys[::parts].astype(np.int64)
        rows = np.repeat(A.tops[panels], counts) + (keys >> A.bits)
        columns = (np.repeat(tiles << A.bits, counts) + keys % (1 << A.bits)) // parts
        copy = scipy.sparse.csc_array((A.values.view(self.dtype), (rows, columns)), self.shape)
        return Columns(lambda indices: copy[:, indices], is_sparse=True)  # type: ignore[index]


def _work_before(entries_before: np.ndarray, rows_before: np.ndarray) -> np.ndarray:
    return entries_before * ENTRY_WORK + rows_before * ROW_WORK


def _split(work_before: np.ndarray, threads: int) -> np.ndarray:
    chunks = min(chunk_count(int(work_before[-1]), threads), len(work_before) - 1)
    return balanced_bounds(work_before, chunks)


def _plan(work_before: np.ndarray, nnz: int, n: int, threads: int) -> tuple[np.ndarray, int]:
    """Choose the panels' first rows, and log2 of the tiles' width."""
    m = len(work_before) - 1
    per_row = max(nnz / m, 1)
    if n * PAIR_BYTES <= l2_bytes():
        # x and the sums stay in cache, so let a panel stay there too between its two products.
        height = l2_bytes() / (ENTRY_BYTES * per_row)
    else:
        # Every panel streams x and the sums, which takes many entries a column to repay. But the
        # panel's own rows are visited at random, and must not fall far out of cache.
        height = min(16 * n / per_row, 2 * l2_bytes() / PAIR_BYTES)
    panels = round_up(int(m / height) + 1, chunk_count(int(work_before[-1]), threads))
    tops = np.unique(balanced_bounds(work_before, min(panels, m)))

    # About one entry a row in each tile, since a second would wait for the first's sum; no more
    # than L1 holds; and always enough entries to make a tile's offset and loop negligible.
    width = max(min(n / per_row, 1 << 10), 64 * n * (len(tops) - 1) / max(nnz, 1))
    bits = int(min(width, n)).bit_length() - 1
    return tops, max(1, min(bits, 32 - int(np.diff(tops).max() - 1).bit_length()))
