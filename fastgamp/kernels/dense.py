"""The sweep of a dense row-major matrix.

Rows go in small groups, so that each load of x and each update of the sums serves several. A
block of groups is multiplied forward, handed to the caller's task, and multiplied backward while
it is still in cache. Meanwhile the next block is prefetched, so that the memory bus never waits
for the arithmetic. Channels go a batch at a time, so that their products fit the registers.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.simd import load, prefetch, squared_where, store, widen
from fastgamp.kernels.task import Static, constant, span


class Shapes(NamedTuple):
    """The tiles of one step along a group of rows. Their axes are (channel, row, column)."""

    group: Static
    width: Static
    entries: Static
    operand: Static
    products: Static
    totals: Static
    squared: Static

    @classmethod
    @functools.cache
    def of(cls, squared: tuple[bool, ...], group: int, width: int) -> "Shapes":
        """Tiles of `group` rows and `width` columns."""
        k, flags = len(squared), tuple(((flag,),) for flag in squared)
        tiles = (group, width), (k, 1, width), (k, group, width), (k, group, 1)
        return cls(*map(Static, (group, width, *tiles, flags)))


class Walk(NamedTuple):
    """How a sweep goes through its matrix."""

    bounds: np.ndarray  # of the chunks
    block: int  # rows
    columns: int
    pace: int  # stored numbers by which each of two prefetching streams advances for a line
    batch: Static  # channels
    line: Static  # columns between prefetches
    forward: tuple[Shapes, Shapes]  # for whole lines, and for the columns after them
    backward: tuple[Shapes, Shapes]


@inline
def _read(rows: np.ndarray, left: int, like: np.ndarray, shapes: Shapes) -> Any:
    """For each channel, a group of `rows` from column `left` on, or their squares."""
    return squared_where(widen(load(rows, (0, left), shapes.entries), like), shapes.squared)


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
    sums: np.ndarray,
    all_totals: np.ndarray,
    walk: Walk,
) -> None:
    """Sweep rows `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    A product is skipped if its `Ax` or `s` has no planes. `last_group` holds the rows that don't
    fill a group, padded with zeros. Each chunk has its own `sums[channel, chunk]`, and its own
    `all_totals[chunk]`: the block's part of `Ax`, then of `s`, in x's precision.
    """
    n, batch, line = walk.columns, constant(walk.batch), constant(walk.line)
    totals, whole, half = all_totals[chunk], n - n % line, walk.block * A.shape[1] // 2
    last_top = len(A) - len(A) % len(last_group) if len(last_group) else len(A)
    for c in span(0, len(s) if start == walk.bounds[chunk] else 0):
        for j in span(0, n):
            sums[c, chunk, j] = 0

    for top in range(start, stop, walk.block):
        bottom, ahead = min(top + walk.block, stop), (top + walk.block) * A.shape[1]
        wide, narrow = walk.forward
        for c in range(0, len(Ax), batch):
            for i in range(top, bottom, constant(wide.group)):
                rows = A[i:] if i < last_top else last_group[i - last_top :]
                products = simd.zeros(x, wide.products)
                for j in range(0, whole, line):
                    prefetch(A, ahead)
                    prefetch(A, ahead + half)
                    ahead += walk.pace
                    for k in range(0, line, constant(wide.width)):
                        entries = _read(rows, j + k, x, wide)
                        products = products + entries * load(x, (c, 0, j + k), wide.operand)
                total = simd.sum_lanes(products)
                for j in range(whole, n):
                    entries = _read(rows, j, x, narrow)
                    total = total + entries * load(x, (c, 0, j), narrow.operand)
                store(totals, (c, i - top, 0), total)

        for c in span(0, len(Ax)):
            for row in span(top, bottom):
                Ax[c, row] = totals[c, row - np.uint64(top), 0]
        call(on_rows, chunk, top, bottom)
        for c in span(0, len(s)):
            for row in span(top, bottom):
                totals[c, row - np.uint64(top), 0] = s[c, row]

        broad, thin = walk.backward
        for c in range(0, len(s), batch):
            for i in range(top, bottom, constant(broad.group)):
                rows = A[i:] if i < last_top else last_group
                weights = load(totals, (c, i - top, 0), broad.totals)
                for j in range(0, whole, line):
                    prefetch(A, ahead)
                    prefetch(A, ahead + half)
                    ahead += walk.pace
                    for k in range(0, line, constant(broad.width)):
                        terms = _read(rows, j + k, x, broad) * weights
                        so_far = load(sums, (c, chunk, j + k), broad.operand)
                        store(sums, (c, chunk, j + k), simd.sum_rows(terms, so_far))
                for j in range(whole, n):
                    term = _read(rows, j, x, thin) * weights
                    rest = load(sums, (c, chunk, j), thin.operand)
                    store(sums, (c, chunk, j), simd.sum_rows(term, rest))
