"""The sweep of a tiled sparse matrix; see `fastgamp.kernels.tiling` for the layout.

Within a panel the tiles run from left to right, so a tile's part of x or of the sums is in cache
while it is used. The channels of one row or column lie side by side, as the *lanes* of a vector,
and one vector operation serves them all. With scalar stepsizes there is one lane, and the kernel is
compiled without any square.

The backward product takes one of two forms. In the *fused* form it follows each panel at once, and
each chunk sums all the columns. That pays if there are enough entries for so many sums, and if the
cache holds them. Otherwise it is a second pass, `sum_columns`, in which each chunk has a range of
columns. Only a tile in which two ranges meet is then summed more than once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK, LINE_BYTES
from fastgamp.kernels.runs import Lanes, run_indices, run_values
from fastgamp.kernels.simd import add_at, prefetch, sum_rows, take
from fastgamp.kernels.task import constant, span
from fastgamp.kernels.tiling import Tiles

# A row is prefetched this many entries before its use, which covers about the latency of L3.
_ROWS_AHEAD = 32
# The matrix is prefetched this many entries ahead, which covers that of memory. Among the scattered
# accesses of a sweep, the processor does not keep up with it by itself.
_ENTRIES_AHEAD = 512

_NUMBERS_PER_LINE = LINE_BYTES // 8
_WHOLE = 0.0, 1.0


class Columns(NamedTuple):
    """A buffer for x or for the sums, with a vector of lanes for each column.

    Either it holds all the columns, in one row that the chunks share. Or each chunk has a row, its
    *window*, which holds the columns of the tile that the chunk has reached.
    """

    lanes: np.ndarray  # the buffer
    move: Any  # the task that fills or empties a window, or None if there are no windows
    width: int  # the columns in a window, as that task counts them
    end: int  # the number of columns in all, as that task counts them


@jit
def sweep(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    x: Columns,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    row_buffers: np.ndarray,
    sums_by_chunk: np.ndarray,
    lanes: Lanes,
) -> None:
    """Sweep panels `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    The forward product is skipped if `Ax` has no planes, and the backward one if `s` has none.
    `row_buffers` holds `Ax` and then `s` as lanes. In the fused form each chunk has a buffer for
    one panel. If `sums_by_chunk` is empty, one buffer holds every row, for `sum_columns` to read.
    """
    size = constant(lanes.size)
    tiles = A.offsets.shape[1] - 1
    is_fused = len(sums_by_chunk) > 0
    if is_fused:
        _clear(sums_by_chunk[chunk], sums_by_chunk.shape[1])

    for panel in range(start, stop):
        top, bottom = A.tops[panel], A.tops[panel + 1]
        by_row = row_buffers[chunk, 0:] if is_fused else row_buffers[0, top * size :]
        if len(Ax):
            _clear(by_row, (bottom - top) * size)
            for tile in range(tiles):
                call(x.move, chunk, tile * x.width, min((tile + 1) * x.width, x.end))
                tile_x = _tile_of(x, chunk, (tile * size) << A.bits)
                _multiply_tile(A, panel, tile, _WHOLE, by_row, tile_x, False, lanes)

        for first in range(top, bottom, BLOCK):
            last = min(first + BLOCK, bottom)
            for c in span(0, len(Ax)):
                for i in span(first, last):
                    Ax[c, i] = by_row[(i - np.uint64(top)) * np.uint64(size) + c]
            call(on_rows, chunk, first, last)
            for c in span(0, len(s)):
                for i in span(first, last):
                    by_row[(i - np.uint64(top)) * np.uint64(size) + c] = s[c, i]

        if is_fused and len(s):
            for tile in range(tiles):
                tile_sums = sums_by_chunk[chunk, (tile * size) << A.bits :]
                _multiply_tile(A, panel, tile, _WHOLE, by_row, tile_sums, True, lanes)


@jit
def sum_columns(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    panels: tuple[int, int],
    edges: np.ndarray,
    s: np.ndarray,
    sums: Columns,
    spares: np.ndarray,
    lanes: Lanes,
) -> None:
    """Form the backward product of some `panels`, from the tile ``edges[chunk]`` to the next edge.

    An edge such as 2.25 lies after a quarter of tile 2's runs, in every panel. A chunk that begins
    inside a tile sums that one into ``spares[chunk - 1]``. With windows, the edges are whole.
    `s` holds every row's lanes, as `sweep` left them.
    """
    size = constant(lanes.size)
    left, right = edges[chunk], edges[chunk + 1]
    for tile in range(math.floor(left), math.ceil(right)):
        if tile < left:
            tile_sums = spares[chunk - 1, 0:]
        else:
            tile_sums = _tile_of(sums, chunk, (tile * size) << A.bits)
        _clear(tile_sums, min(len(tile_sums), size << A.bits))
        part = max(left - tile, 0.0), min(right - tile, 1.0)
        for panel in range(panels[0], panels[1]):
            _multiply_tile(A, panel, tile, part, s[A.tops[panel] * size :], tile_sums, True, lanes)
        call(sums.move, chunk, tile * sums.width, min((tile + 1) * sums.width, sums.end))


@inline
def _tile_of(columns: Columns, chunk: int, offset: int) -> np.ndarray:
    """Return the lanes of the tile at this `offset`, which are the chunk's window if it has one."""
    return columns.lanes[chunk, 0:] if columns.move else columns.lanes[0, offset:]


@inline
def _clear(vector: np.ndarray, count: int) -> None:
    for i in span(0, count):
        vector[i] = 0


@inline
def _multiply_tile(
    A: Tiles,
    panel: int,
    tile: int,
    part: tuple[float, float],
    by_row: np.ndarray,
    by_column: np.ndarray,
    transposed: bool,
    lanes: Lanes,
) -> None:
    """Add the product of a tile and `by_column` to `by_row`, or the reverse if `transposed`.

    Only a `part` of the tile's runs counts, which is given by two shares of their number.
    """
    first = A.offsets[panel, tile]
    runs = A.offsets[panel, tile + 1] - first
    start, stop = first + np.int64(runs * part[0]), first + np.int64(runs * part[1])
    size = constant(lanes.size)
    run = constant(lanes.run)

    # Columns come in random order, so fetch the next tile's in advance, if most will be used.
    width = size << A.bits
    if (stop - start) * run * _NUMBERS_PER_LINE > width:
        for offset in range(width, min(2 * width, len(by_column)), _NUMBERS_PER_LINE):
            prefetch(by_column, offset)

    # The processor follows the rows by itself, unless they lie several cache lines apart.
    height = A.tops[panel + 1] - A.tops[panel]
    rows_are_far_apart = (stop - start) * _NUMBERS_PER_LINE < height * size
    distance = np.uint64(min(_ROWS_AHEAD, len(A.keys) - stop))

    for k in span(start, stop):
        if len(A.values):
            prefetch(A.values, np.int64(k) * run + _ENTRIES_AHEAD)
        if run > 1:
            prefetch(A.columns, np.int64(k) * run + _ENTRIES_AHEAD)
        else:
            prefetch(A.keys, np.int64(k) + _ENTRIES_AHEAD)
        if run == 1 and rows_are_far_apart:
            later_row, _ = run_indices(A.keys, A.columns, A.bits, k + distance, lanes.run)
            prefetch(by_row, later_row[0] * size)
        row, columns = run_indices(A.keys, A.columns, A.bits, k, lanes.run)
        values = run_values(A.values, k, lanes)
        if transposed:
            add_at(by_column, columns, values * take(by_row, row, lanes.size))
        else:
            add_at(by_row, row, sum_rows(values * take(by_column, columns, lanes.size), None))
