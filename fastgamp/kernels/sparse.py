"""The sweep of a tiled sparse matrix.

Within a panel the tiles run from left to right, so the long vectors (x and the sums) are read in
order, and only the panel's own rows are visited at random. The channels of one row or column lie
side by side, and one vector operation serves them all.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.simd import load, prefetch, squared_where, store, widen
from fastgamp.kernels.task import Static, call, constant, span
from fastgamp.kernels.tiling import Tiles

_LINE = 8  # numbers in a cache line


class Lanes(NamedTuple):
    """How the channels of one row or column fill a vector."""

    size: Static
    shape: Static
    single: Static
    squared: Static

    @classmethod
    def of(cls, squared: tuple[bool, ...]) -> "Lanes":
        """Lanes for channels that go through S where `squared` says, padded to a power of two."""
        size = 1 << (len(squared) - 1).bit_length()
        padded = squared + (False,) * (size - len(squared))
        return cls(Static(size), Static((size,)), Static((1,)), Static(padded))


@jit
def sweep(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    x: np.ndarray,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    totals: np.ndarray,
    all_sums: np.ndarray,
    lanes: Lanes,
) -> None:
    """Sweep panels `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    `totals` holds `Ax` and then `s` as lanes. `all_sums` has one entry a chunk, or none if the
    sums are left to `sum_columns`.
    """
    size, tiles = constant(lanes.size), A.offsets.shape[1] - 1
    if len(all_sums):
        _clear(all_sums[chunk])

    for panel in range(start, stop):
        top, bottom = A.tops[panel], A.tops[panel + 1]
        own = totals[top * size : bottom * size]
        _clear(own)
        _multiply(A, panel, 0, tiles, own, x, False, lanes)

        for first in range(top, bottom, BLOCK):
            last = min(first + BLOCK, bottom)
            for c in span(0, len(Ax)):
                for i in span(first, last):
                    Ax[c, i] = totals[i * np.uint64(size) + c]
            call(on_rows, chunk, first, last)
            for c in span(0, len(s)):
                for i in span(first, last):
                    totals[i * np.uint64(size) + c] = s[c, i]

        if len(all_sums):
            _multiply(A, panel, 0, tiles, own, all_sums[chunk], True, lanes)


@jit
def sum_columns(
    chunk: int, start: int, stop: int, A: Tiles, totals: np.ndarray, sums: np.ndarray, lanes: Lanes
) -> None:
    """The backward half of `sweep` for tiles `start` to `stop` of every panel, in shared sums."""
    size = constant(lanes.size)
    _clear(sums[(start << A.bits) * size : (stop << A.bits) * size])
    for panel in range(len(A.offsets)):
        _multiply(A, panel, start, stop, totals[A.tops[panel] * size :], sums, True, lanes)


@inline
def _clear(vector: np.ndarray) -> None:
    for i in span(0, len(vector)):
        vector[i] = 0


@inline
def _multiply(
    A: Tiles,
    panel: int,
    start: int,
    stop: int,
    by_row: np.ndarray,
    by_column: np.ndarray,
    transposed: bool,
    lanes: Lanes,
) -> None:
    """Add to `by_row` the product of some tiles with `by_column`, or the reverse if transposed."""
    size, bits = constant(lanes.size), A.bits
    mask, tile_size = (1 << bits) - 1, size << bits
    for tile in range(start, stop):
        left = tile * tile_size
        for ahead in range(left + tile_size, left + 2 * tile_size, _LINE):
            prefetch(by_column, ahead)
        for k in span(A.offsets[panel, tile], A.offsets[panel, tile + 1]):
            key = np.int64(A.keys[k])
            i, j = ((key >> bits) * size,), (left + (key & mask) * size,)
            a = squared_where(widen(load(A.values, (k,), lanes.single), by_row), lanes.squared)
            row, column = load(by_row, i, lanes.shape), load(by_column, j, lanes.shape)
            if transposed:
                store(by_column, j, column + a * row)
            else:
                store(by_row, i, row + a * column)
