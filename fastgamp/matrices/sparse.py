"""Sparse matrices, in the tiles that `fastgamp.kernels.tiling` describes."""

import functools
import itertools
from typing import Any

import numpy as np

from fastgamp.common import Csr, Entries, Index, Pair
from fastgamp.kernels import sparse
from fastgamp.kernels.channels import ChannelMap, gather, scatter
from fastgamp.kernels.columns import copy_columns
from fastgamp.kernels.memory import BLOCK, aligned_zeros, caches, round_up
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, in_batches, over_chunks
from fastgamp.kernels.runs import Lanes
from fastgamp.kernels.task import Strided, Task
from fastgamp.kernels.tiling import HOLES, ONES, Tiles, fill_tiles
from fastgamp.matrices import sparse_plan
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.costs import INDEX_BYTES, Costs, sparse_costs
from fastgamp.matrices.entries import ALL, is_all, pick, positions
from fastgamp.matrices.sparse_copy import SparseCopy
from fastgamp.matrices.sparse_plan import work_before
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, adding, fused, idle, in_turn

# Up to this many entries for each row and column take at most four times a result's memory.
LIGHT_ENTRIES = 16


class SparseMatrix(Matrix):
    """A sparse matrix in tiles."""

    has_columns = True
    is_sparse = True
    takes_several = True
    product_sweeps = 1.0

    def __init__(self, tiles: Tiles, shape: tuple[int, int], dtype: np.dtype, threads: int) -> None:
        self.tiles = tiles
        self.shape = shape
        self.dtype = dtype
        self.threads = threads

    @classmethod
    def from_csr(cls, A: Csr, threads: int) -> "SparseMatrix":
        """Return a tiled copy of a canonical CSR matrix."""
        shape = (int(A.shape[0]), int(A.shape[1]))
        matrix = cls(_tiled(A, threads), shape, A.dtype, threads)
        matrix.is_light = int(A.indptr[-1]) <= LIGHT_ENTRIES * sum(shape)
        return matrix

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        tiles = self.tiles
        lanes = Lanes.of(buffers.layout.squared, tiles.run)
        size = lanes.size.value
        threads = buffers.threads
        width = width_of(self.shape[1], tiles.places) * self.layout.parts
        entries_before = np.append(tiles.offsets[:, 0], len(tiles.keys)) * tiles.run
        bounds = _bounds(work_before(entries_before, tiles.tops), threads)
        chunks = len(bounds) - 1
        is_fused = sparse_plan.is_fused(width, size, entries_before[-1], chunks)
        if tiles.run == 1 and not is_fused:
            return self._sweep_through_windows(buffers, lanes, bounds)

        x = sparse.Columns(aligned_zeros((1, width * size)), None, 0, 0)
        if is_fused or not len(buffers.s):
            private_sums = aligned_zeros((chunks, width * size if len(buffers.s) else 0))
            by_row = aligned_zeros((chunks, (np.diff(tiles.tops).max() + HOLES) * size))
            sums = private_sums[:1]
            finish = adding(private_sums[1:], sums[0], threads)
        else:
            private_sums = x.lanes[:0]
            by_row = aligned_zeros((1, self.shape[0] * size))
            sums = aligned_zeros(x.lanes.shape)  # not x's own buffer, whose holes must stay 0
            columns = x._replace(lanes=sums)
            finish = self._second_pass((0, len(tiles.offsets)), by_row[0], columns, lanes, threads)
        task = _sweep_task(tiles, x, buffers, by_row, private_sums, lanes)
        return fused(
            buffers,
            operand=self._by_column(x.lanes, lanes),
            rows=in_turn(over_chunks(task, bounds, threads), finish),
            sums=self._by_column(sums, lanes),
            places=tiles.places,
        )

    def _sweep_through_windows(
        self, buffers: SweepBuffers, lanes: Lanes, bounds: np.ndarray
    ) -> Sweep:
        """Return a sweep of two passes that holds one tile's columns at a time.

        That spares a copy of x and of the sums, but needs the columns to be in their own order.
        """
        tiles = self.tiles
        m, n = self.shape
        parts = self.layout.parts
        threads = buffers.threads
        size = lanes.size.value
        width = (1 << tiles.bits) // parts
        windows = aligned_zeros((threads, min(width, n) * parts * size))
        by_chunk = Strided(self._by_column(windows, lanes))
        routes = ChannelMap.of(buffers.layout.squared, parts, window=width)
        by_row = aligned_zeros((1, m * size))

        x = sparse.Columns(windows, Task(scatter, buffers.x, routes, by_chunk), width, n)
        task = _sweep_task(tiles, x, buffers, by_row, windows[:0], lanes)
        forward = over_chunks(task, bounds, threads)
        if not len(buffers.s):
            return Sweep(forward, idle)

        # A band of panels goes at a time, whose rows all the threads find in cache.
        height = threads * caches().share(threads) // (8 * size)
        edges = np.unique(balanced_bounds(tiles.tops, -(-m // height))).tolist()
        bands = []
        for first, last in itertools.pairwise(edges):
            on_columns = buffers.on_columns if last == edges[-1] else None
            empty_window = Task(gather, by_chunk, routes, first > 0, buffers.AHs, on_columns)
            sums = sparse.Columns(windows, empty_window, width, n)
            bands.append(self._second_pass((first, last), by_row[0], sums, lanes, threads))
        return Sweep(forward, in_turn(*bands))

    def _second_pass(
        self,
        panels: tuple[int, int],
        s: np.ndarray,
        sums: sparse.Columns,
        lanes: Lanes,
        threads: int,
    ) -> Stage:
        """Return the backward product of some panels, with an equal range of tiles for each chunk.

        A chunk adds at most one spare tile to the sums, however many columns there are.
        """
        tiles = self.tiles
        offsets = tiles.offsets[slice(*panels)]
        entries_before = np.sum(offsets - offsets[:, :1], axis=0) * tiles.run
        tile_edges = np.arange(len(entries_before))
        # A window's task does a column's whole update, which is as much work as a row's.
        work = work_before(entries_before, tile_edges * sums.width) + tile_edges
        chunks = chunk_count(int(work[-1]), threads)
        edges = np.interp(np.linspace(0, work[-1], chunks + 1), work, tile_edges)
        tile_size = min(lanes.size.value << tiles.bits, sums.lanes.shape[1])
        spares = aligned_zeros((0 if sums.move else chunks - 1, tile_size))
        if sums.move:
            edges = edges.round()
        task = Task(sparse.sum_columns, tiles, panels, edges, s, sums, spares, lanes)
        spare_offsets = edges[1:-1].astype(np.int64) * tile_size
        return in_turn(
            over_chunks(task, np.arange(chunks + 1), threads),
            adding(spares, sums.lanes[0], threads, spare_offsets),
        )

    def _by_column(self, packed: np.ndarray, lanes: Lanes) -> np.ndarray:
        """Return a view of lanes with the axes (chunk, channel, place, part)."""
        unpacked = packed.reshape(len(packed), -1, self.layout.parts, lanes.size.value)
        return unpacked.transpose(0, 3, 1, 2)

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        from scipy.sparse import csc_array

        m, n = self.shape
        columns = positions(columns, n)
        if np.any(columns[1:] <= columns[:-1]):  # a pass copies each column once
            distinct, places = np.unique(columns, return_inverse=True)
            return pick(self.submatrix(ALL, distinct), rows, places)
        values, indices, indptr = self._copy_columns(columns)
        entries: Any = csc_array((values, indices, indptr), (m, len(columns)))
        entries.has_canonical_format = True
        return entries if is_all(rows) else entries[rows]

    def _copy_columns(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the CSC arrays of distinct columns. One pass counts, and another copies."""
        tiles = self.tiles
        m, n = self.shape
        parts = self.layout.parts
        size = len(columns) * parts
        entries_before = np.append(0, tiles.offsets[:, -1]) * tiles.run
        entries = int(entries_before[-1])
        index_type = np.int32 if max(m, size, entries) < 2**31 else np.int64
        real_type = np.finfo(self.dtype).dtype if parts == 2 else self.entry_dtype

        places = tiles.places[columns].astype(np.int64) if tiles.run > 1 else columns
        places = (parts * places[:, None] + np.arange(parts)).ravel()
        slots = np.full(width_of(n, tiles.places) * parts, -1, index_type)
        slots[places] = np.arange(size)
        wanted_tiles = np.flatnonzero(np.bincount(places >> tiles.bits))
        # Each chunk has a cursor for every column, which two entries repay.
        threads = min(self.threads, 1 + entries // (2 * size + 1))
        bounds = _bounds(entries_before * sparse_plan.ENTRY_WORK, threads)
        cursors = aligned_zeros((len(bounds) - 1, round_up(size, BLOCK)), np.int64)
        finds = np.empty((len(cursors), BLOCK, 2), np.int64)

        def copy(count: int) -> Pair:
            rows = np.empty(count, index_type)
            values = np.empty(count * parts, np.uint8 if real_type == ONES.dtype else real_type)
            task = Task(copy_columns, tiles, wanted_tiles, slots, cursors, finds, rows, values)
            over_chunks(task, bounds, threads)()
            return values, rows

        copy(0)
        counts = cursors[:, :size:parts].T.copy()
        ends = np.cumsum(counts).reshape(counts.shape)
        for part in range(parts):
            cursors[:, part:size:parts] = (parts * (ends - counts) + part).T
        indptr = np.append(0, ends[:, -1]).astype(index_type)
        values, rows = copy(int(indptr[-1]))
        return values.view(self.dtype) if parts == 2 else values, rows, indptr

    def explicit(self) -> Matrix:
        return SparseCopy.of(self)

    def _widened(self) -> Matrix:
        return self._with_double_dtype()

    @functools.cached_property
    def costs(self) -> Costs:
        entries = len(self.tiles.keys) * self.tiles.run / self.layout.parts
        copy_bytes = entries * (self.layout.dtype.itemsize + INDEX_BYTES)
        return sparse_costs(
            self.shape, entries, has_columns=self.has_columns, explicit_bytes=copy_bytes
        )

    @property
    def entry_dtype(self) -> np.dtype:
        return self.dtype if self.layout.is_complex else self.tiles.values.dtype


def width_of(n: int, places: np.ndarray) -> int:
    """Return how many places the tiles of a matrix with `n` columns cover."""
    return int(places.max()) + 1 if len(places) else n


def _tiled(A: Csr, threads: int) -> Tiles:
    """Deal the entries of a canonical CSR matrix into tiles, in two passes."""
    parts = 2 if A.dtype.kind == "c" else 1
    data = A.data[: A.indptr[-1]].view(np.finfo(A.dtype).dtype)
    dtype = sparse_plan.narrowest_type(data, threads)
    tops, bits, run, places = sparse_plan.plan(A, parts, threads)
    tiles_across = -(-width_of(int(A.shape[1]), places) * parts >> bits)
    offsets = np.zeros((len(tops) - 1, tiles_across + 1), np.int64)
    work = work_before(A.indptr[tops].astype(np.int64) * parts, tops)

    def deal_into(runs: int) -> Tiles:
        """Fill so many runs. The offsets count entries before this, and runs after it."""
        keys = np.empty(runs, np.uint32)
        values = ONES if dtype == ONES.dtype else np.zeros(runs * run, dtype)
        columns = np.empty(runs * run if run > 1 else 0, np.uint16)
        tiles = Tiles(tops, offsets, keys, values, bits, run, columns, places)
        scratch = aligned_zeros((threads, round_up(tiles_across + BLOCK, BLOCK)), np.int64)
        task = Task(fill_tiles, A.indptr, A.indices, data, parts, tiles, scratch)
        in_batches(task, work, _chunks(work, threads), threads)
        offsets[:] = -(-offsets // run)
        return tiles

    deal_into(0)  # with no runs to fill, the pass only counts them
    ends = np.cumsum(offsets).reshape(offsets.shape)
    offsets[:] = run * (ends - offsets)
    return deal_into(int(ends[-1, -1]))


def _sweep_task(
    tiles: Tiles,
    x: sparse.Columns,
    buffers: SweepBuffers,
    by_row: np.ndarray,
    sums: np.ndarray,
    lanes: Lanes,
) -> Task:
    return Task(sparse.sweep, tiles, x, buffers.Ax, buffers.on_rows, buffers.s, by_row, sums, lanes)


def _chunks(work_before: np.ndarray, threads: int) -> int:
    return min(chunk_count(int(work_before[-1]), threads), len(work_before) - 1)


def _bounds(work_before: np.ndarray, threads: int) -> np.ndarray:
    """Return the edges of the chunks' ranges of panels."""
    return balanced_bounds(work_before, _chunks(work_before, threads))
