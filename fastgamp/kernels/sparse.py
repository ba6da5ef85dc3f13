"""The sweep of a tiled sparse matrix.

Within a panel the tiles run from left to right, so a tile's part of x or of the sums is in cache
while it is used. The channels of one row or column lie side by side, and one vector operation
serves them all.

The transposed products follow each panel at once, into sums that are private to the thread, if the
entries are many enough to repay those, and the cache holds them or the rows are long. Otherwise
they are a second pass, in which each thread owns some columns. Reading the matrix twice then costs
less than the misses that it saves.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK, LINE_BYTES
from fastgamp.kernels.runs import Lanes, indices, powers
from fastgamp.kernels.simd import add_at, prefetch, sum_rows, take
from fastgamp.kernels.task import constant, span
from fastgamp.kernels.tiling import Tiles

_AHEAD = 32  # entries between a row's prefetch and its use: about the latency of L3
_LINE = LINE_BYTES // 8  # numbers in a cache line


class Columns(NamedTuple):
    """Lanes for all the columns, or for the tile that each chunk is at. That is a *window*."""

    lanes: np.ndarray  # with a row for each chunk, or one that they share
    move: Any  # the task that fills or empties a window; None if there are none
    width: int  # of a window, in the task's columns
    end: int  # of those columns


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
    all_totals: np.ndarray,
    all_sums: np.ndarray,
    lanes: Lanes,
) -> None:
    """Sweep panels `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    A product is skipped if its `Ax` or `s` has no planes. `all_totals` holds `Ax` and then `s` as
    lanes: a panel's for each chunk or, if the sums are left to `sum_columns`, every row's.
    """
    size, tiles, is_fused = constant(lanes.size), A.offsets.shape[1] - 1, len(all_sums) > 0
    if is_fused:
        _clear(all_sums[chunk], all_sums.shape[1])

    for panel in range(start, stop):
        top, bottom = A.tops[panel], A.tops[panel + 1]
        totals = all_totals[chunk, 0:] if is_fused else all_totals[0, top * size :]
        if len(Ax):
            _clear(totals, (bottom - top) * size)
            for tile in range(tiles):
                call(x.move, chunk, tile * x.width, min((tile + 1) * x.width, x.end))
                own = x.lanes[chunk, 0:] if x.move else x.lanes[0, tile * size << A.bits :]
                _multiply(A, panel, tile, totals, own, False, lanes)

        for first in range(top, bottom, BLOCK):
            last = min(first + BLOCK, bottom)
            for c in span(0, len(Ax)):
                for i in span(first, last):
                    Ax[c, i] = totals[(i - np.uint64(top)) * np.uint64(size) + c]
            call(on_rows, chunk, first, last)
            for c in span(0, len(s)):
                for i in span(first, last):
                    totals[(i - np.uint64(top)) * np.uint64(size) + c] = s[c, i]

        for tile in range(tiles if is_fused and len(s) else 0):
            _multiply(A, panel, tile, totals, all_sums[chunk, tile * size << A.bits :], True, lanes)


@jit
def sum_columns(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    panels: tuple[int, int],
    totals: np.ndarray,
    sums: Columns,
    lanes: Lanes,
) -> None:
    """The backward half of `sweep` for tiles `start` to `stop` of some panels, through windows."""
    window = sums.lanes[chunk]
    for tile in range(start, stop):
        _clear(window, len(window))
        for panel in range(panels[0], panels[1]):
            s = totals[A.tops[panel] * constant(lanes.size) :]
            _multiply(A, panel, tile, s, window, True, lanes)
        call(sums.move, chunk, tile * sums.width, min((tile + 1) * sums.width, sums.end))


@inline
def _clear(vector: np.ndarray, count: int) -> None:
    for i in span(0, count):
        vector[i] = 0


@inline
def _multiply(
    A: Tiles,
    panel: int,
    tile: int,
    by_row: np.ndarray,
    by_column: np.ndarray,
    transposed: bool,
    lanes: Lanes,
) -> None:
    """Add to `by_row` the product of a tile with `by_column`, or the reverse if `transposed`."""
    start, stop = A.offsets[panel, tile], A.offsets[panel, tile + 1]
    # Columns come at random, so fetch the next tile's in order, if most lines will be used.
    width = constant(lanes.size) << A.bits
    if (stop - start) * constant(lanes.run) * _LINE > width:
        for place in range(width, min(2 * width, len(by_column)), _LINE):
            prefetch(by_column, place)
    ahead = np.uint64(min(_AHEAD, len(A.keys) - stop))
    # The processor follows the rows by itself, unless they lie several cache lines apart.
    skips = (stop - start) * _LINE < (A.tops[panel + 1] - A.tops[panel]) * constant(lanes.size)
    for k in span(start, stop):
        if constant(lanes.run) == 1 and skips:
            later = indices(A.keys, A.columns, A.bits, k + ahead, lanes.run)[0][0]
            prefetch(by_row, later * constant(lanes.size))
        row, columns = indices(A.keys, A.columns, A.bits, k, lanes.run)
        a = powers(A.values, k, lanes)
        if transposed:
            add_at(by_column, columns, a * take(by_row, row, lanes.size))
        else:
            add_at(by_row, row, sum_rows(a * take(by_column, columns, lanes.size), None))
