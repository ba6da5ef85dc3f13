"""Sparse matrices."""

import functools
import itertools

import numpy as np

from fastgamp.common import Csr, Entries
from fastgamp.kernels import sparse
from fastgamp.kernels.channels import Routes, collect, spread
from fastgamp.kernels.columns import copy_columns
from fastgamp.kernels.memory import aligned_zeros, caches
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, in_batches, over_chunks
from fastgamp.kernels.runs import Lanes
from fastgamp.kernels.task import Strided, Task
from fastgamp.kernels.tiling import HOLES, ONES, Tiles, deal
from fastgamp.matrices import sparse_plan
from fastgamp.matrices.base import Columns, Matrix
from fastgamp.matrices.sparse_plan import ENTRIES_PER_SUM, work_before
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, fused, in_turn

LIGHT = 16  # entries for each row and column, which take up to four times a result's memory


class SparseMatrix(Matrix):
    """A sparse matrix in tiles; see `fastgamp.kernels.tiling`."""

    has_columns, is_sparse, takes_several, product_sweeps = True, True, True, 1.0

    def __init__(self, tiles: Tiles, shape: tuple[int, int], dtype: np.dtype, threads: int) -> None:
        self.tiles, self.shape, self.dtype, self.threads = tiles, shape, dtype, threads

    @classmethod
    def from_csr(cls, A: Csr, threads: int) -> "SparseMatrix":
        """A tiled copy of a canonical CSR matrix."""
        shape, parts = (int(A.shape[0]), int(A.shape[1])), 1 + (A.dtype.kind == "c")
        data = sparse_plan.narrowest(A.data[: A.indptr[-1]].view(np.finfo(A.dtype).dtype))
        tops, bits, run, places = sparse_plan.plan(A, parts, threads)
        across = -(-width_of(shape[1], places) * parts >> bits)
        offsets = np.zeros((len(tops) - 1, across + 1), np.int64)
        work = work_before(A.indptr[tops].astype(np.int64) * parts, tops)

        def dealt(runs: int) -> Tiles:
            keys = np.empty(runs, np.uint32)
            values = ONES if data is ONES else np.zeros(runs * run, data.dtype)
            columns = np.tile(np.arange(run, dtype=np.uint16), runs if run > 1 else 0)  # all holes
            tiles = Tiles(tops, offsets, keys, values, bits, run, columns, places)
            last_rows = np.full((threads, across + 16), -1, np.int64)  # two cache lines apart
            task = Task(deal, A.indptr, A.indices, data, parts, tiles, last_rows)
            in_batches(task, work, _chunks(work, threads), threads)
            offsets[:] = -(-offsets // run)
            return tiles

        dealt(0)
        ends = np.cumsum(offsets).reshape(offsets.shape)
        offsets[:] = run * (ends - offsets)
        matrix = cls(dealt(int(ends[-1, -1])), shape, A.dtype, threads)
        matrix.is_light = int(A.indptr[-1]) <= LIGHT * sum(shape)
        return matrix

    def sweep(self, ports: SweepBuffers) -> Sweep:
        A, lanes = self.tiles, Lanes.of(ports.layout.squared, self.tiles.run)
        width, entries = width_of(self.shape[1], A.places), len(A.keys) * A.run
        column_size = self.layout.parts * lanes.size.value
        work = work_before(np.append(A.offsets[:, 0], len(A.keys)) * A.run, A.tops)
        chunks = _chunks(work, ports.threads)
        room = caches().share(chunks) // (8 * column_size)
        if A.run == 1 and not sparse_plan.has_private_sums(width, entries, chunks, room):
            return self._through_windows(ports, lanes, work)

        # Each chunk sums all the columns by itself, so the matrix is read once.
        chunks = min(chunks, 1 + entries // (ENTRIES_PER_SUM * width))
        x = aligned_zeros((1, width * column_size))
        sums = aligned_zeros((chunks, width * column_size if len(ports.s) else 0))
        totals = aligned_zeros((chunks, (np.diff(A.tops).max() + HOLES) * lanes.size.value))
        rows = ports.Ax, ports.on_rows, ports.s, totals
        task = Task(sparse.sweep, A, sparse.Columns(x, None, 0, 0), *rows, sums, lanes)
        operand, by_owner = (self._by_column(packed, lanes) for packed in (x, sums))
        return fused(ports, operand, _in_parallel(task, work, chunks), by_owner, A.places)

    def _through_windows(self, ports: SweepBuffers, lanes: Lanes, work: np.ndarray) -> Sweep:
        """Two reads of the matrix. In the second each chunk owns some columns, so no sums do."""
        A, (m, n), parts, threads = self.tiles, self.shape, self.layout.parts, ports.threads
        size, width = lanes.size.value, (1 << A.bits) // parts
        windows = aligned_zeros((threads, min(width, n) * parts * size))
        routes = Routes.of(ports.layout.squared, parts, window=width)
        by_owner, totals = Strided(self._by_column(windows, lanes)), aligned_zeros((1, m * size))

        x = sparse.Columns(windows, Task(spread, ports.x, routes, by_owner), width, n)
        rows = ports.Ax, ports.on_rows, ports.s, totals
        forward = _in_parallel(Task(sparse.sweep, A, x, *rows, windows[:0], lanes), work, threads)

        # A band of panels goes at a time, whose rows all the threads find in cache.
        height = threads * caches().share(threads) // (8 * size)
        edges = np.unique(balanced_bounds(A.tops, -(-m // height))).tolist()
        bands = []
        for first, last in itertools.pairwise(edges if len(ports.s) else []):
            finish = ports.on_columns if last == edges[-1] else None
            sums = x._replace(move=Task(collect, by_owner, routes, first > 0, ports.AHs, finish))
            task = Task(sparse.sum_columns, A, (first, last), totals[0], sums, lanes)
            entries_before = np.sum(A.offsets[first:last] - A.offsets[first:last, :1], axis=0)
            columns_before = np.arange(len(entries_before)) * width
            bands.append(_in_parallel(task, work_before(entries_before, columns_before), threads))
        return Sweep(forward, in_turn(*bands))

    def _by_column(self, packed: np.ndarray, lanes: Lanes) -> np.ndarray:
        """View lanes as (owner, channel, place, part)."""
        unpacked = packed.reshape(len(packed), -1, self.layout.parts, lanes.size.value)
        return unpacked.transpose(0, 3, 1, 2)

    def columns(self) -> Columns:
        if not self.has_columns:
            return super().columns()
        A, parts, (m, n) = self.tiles, self.layout.parts, self.shape
        places = parts * (A.places.astype(np.int64) if A.run > 1 else np.arange(n))
        width, real = width_of(n, A.places) * parts, np.finfo(self.dtype).dtype
        work = A.run * np.append(0, A.offsets[:, -1])
        index = np.int32 if max(m, len(A.keys) * A.run) < 2**31 else np.int64

        def copy(own: np.ndarray, starts: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
            cursors, rows = np.full(width, -1), np.empty(size, index)
            for part in range(parts):
                cursors[own + part] = parts * starts + part
            tiles, values = np.flatnonzero(np.bincount(own >> A.bits)), np.empty(size * parts, real)
            in_batches(Task(copy_columns, A, tiles, cursors, parts, rows, values), work, 1, 1)
            return cursors[own] // parts, rows, values.view(self.dtype)

        @functools.cache
        def counts() -> np.ndarray:
            return copy(places, 0 * places, 0)[0]

        def take(indices: np.ndarray | slice) -> Entries:
            from scipy.sparse import csc_array

            indptr = np.append(0, np.cumsum(counts()[indices])).astype(index)
            _, rows, values = copy(places[indices], indptr[:-1].astype(int), int(indptr[-1]))
            return csc_array((values, rows, indptr), (m, len(indptr) - 1))  # type: ignore[arg-type]

        return Columns(take, density=len(A.keys) * A.run / (parts * m * n))


def width_of(n: int, places: np.ndarray) -> int:
    """How many places the tiles of a matrix with `n` columns cover."""
    return int(places.max()) + 1 if len(places) else n


def _chunks(work_before: np.ndarray, threads: int) -> int:
    return min(chunk_count(int(work_before[-1]), threads), len(work_before) - 1)


def _in_parallel(task: Task, work_before: np.ndarray, threads: int) -> Stage:
    bounds = balanced_bounds(work_before, _chunks(work_before, threads))
    return over_chunks(task, bounds, int(work_before[-1]), threads)
