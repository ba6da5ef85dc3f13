"""The sweep of a dense row-major matrix.

Rows go in small groups, so that each load of x and each update of the sums serves several. A
block of groups is multiplied forward, handed to the caller's task, and multiplied backward while
it is still in cache. Each product prefetches half of the next block, so that the memory bus never
waits for the arithmetic.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.simd import load, prefetch, squared_where, store, widen
from fastgamp.kernels.task import Static, call, constant, span


class Shapes(NamedTuple):
    """The tiles of one step along a group of rows. Their axes are (channel, row, column)."""

    group: Static
    width: Static
    line: Static
    entries: Static
    operand: Static
    products: Static
    totals: Static
    squared: Static

    @classmethod
    def of(cls, squared: tuple[bool, ...], group: int, width: int, line: int) -> "Shapes":
        """Tiles of `group` rows and `width` columns, with a prefetch every `line` columns."""
        k, flags = len(squared), tuple(((flag,),) for flag in squared)
        tiles = (group, width), (k, 1, width), (k, group, width), (k, group, 1)
        return cls(*map(Static, (group, width, line, *tiles, flags)))


@jit
def sweep(
    chunk: int,
    start: int,
    stop: int,
    A: np.ndarray,
    last_group: np.ndarray,
    x: np.ndarray,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    all_sums: np.ndarray,
    all_totals: np.ndarray,
    block_rows: int,
    wide: Shapes,
    narrow: Shapes,
) -> None:
    """Sweep rows `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    `last_group` holds the rows that don't fill a group, padded with zeros. `all_sums` and
    `all_totals` (the block's part of `Ax`, then of `s`, in x's precision) have one entry a chunk.
    """
    m, n = A.shape
    group, whole = constant(wide.group), n - n % constant(wide.line)
    sums, totals = all_sums[chunk], all_totals[chunk]
    for c in span(0, len(sums)):
        for j in span(0, n):
            sums[c, 0, j] = 0

    for top in range(start, stop, block_rows):
        height = min(block_rows, stop - top)
        for i in range(0, height, group):
            rows = A[top + i :] if top + i + group <= m else last_group
            most = _forward(rows, x, 0, whole, block_rows * n, wide)
            store(totals, (0, i, 0), most + _forward(rows, x, whole, n, 0, narrow))

        for c in range(len(Ax)):
            for i in range(height):
                Ax[c, top + i] = totals[c, i, 0]
        call(on_rows, chunk, top, top + height)
        for c in range(len(s)):
            for i in range(height):
                totals[c, i, 0] = s[c, top + i]

        for i in range(0, height, group):
            rows = A[top + i :] if top + i + group <= m else last_group
            weights = load(totals, (0, i, 0), wide.totals)
            _backward(rows, weights, sums, 0, whole, (block_rows + 2) * n, wide)
            _backward(rows, weights, sums, whole, n, 0, narrow)


@inline
def _forward(
    rows: np.ndarray, x: np.ndarray, start: int, stop: int, ahead: int, shapes: Shapes
) -> Any:
    products = simd.zeros(x, shapes.products)
    for left in range(start, stop, constant(shapes.line)):
        prefetch(rows, ahead + left)
        prefetch(rows, ahead + rows.shape[1] + left)
        for k in range(0, constant(shapes.line), constant(shapes.width)):
            stored = widen(load(rows, (0, left + k), shapes.entries), x)
            entries = squared_where(stored, shapes.squared)
            products = products + entries * load(x, (0, 0, left + k), shapes.operand)
    return simd.sum_lanes(products)


@inline
def _backward(
    rows: np.ndarray, s: Any, sums: np.ndarray, start: int, stop: int, ahead: int, shapes: Shapes
) -> None:
    for left in range(start, stop, constant(shapes.line)):
        prefetch(rows, ahead + left)
        prefetch(rows, ahead + rows.shape[1] + left)
        for k in range(0, constant(shapes.line), constant(shapes.width)):
            stored = widen(load(rows, (0, left + k), shapes.entries), sums)
            entries = squared_where(stored, shapes.squared)
            so_far = load(sums, (0, 0, left + k), shapes.operand)
            store(sums, (0, 0, left + k), simd.sum_rows(entries * s, so_far))
