"""The sweep of a dense row-major matrix.

Rows go in small *groups*, so that each load of x and each update of the sums serves several rows.
A *block* of groups is multiplied forward, handed to the caller's task, and multiplied backward
while it is still in cache. Meanwhile the next block is prefetched, so that the memory bus never
waits for the arithmetic. Channels go a *batch* at a time, so that their products fit in the
registers.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels import simd
from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.simd import load, prefetch, squared_where, store, widen
from fastgamp.kernels.task import Static, constant, span


class TileShapes(NamedTuple):
    """The shapes of the register tiles for one step along a group of rows."""

    group: Static  # the rows in a step
    width: Static  # the columns in a step
    entries: Static  # (rows, columns), for A
    operand: Static  # (channels, 1, columns), for x or the sums
    products: Static  # (channels, rows, columns), for the running products
    totals: Static  # (channels, rows, 1), for Ax or s
    squared: Static  # whether each channel goes through S, as a mask that broadcasts against these

    @classmethod
    @functools.cache
    def of(cls, squared: tuple[bool, ...], group: int, width: int) -> "TileShapes":
        """Return the shapes for steps of `group` rows and `width` columns."""
        channels = len(squared)
        return cls(
            group=Static(group),
            width=Static(width),
            entries=Static((group, width)),
            operand=Static((channels, 1, width)),
            products=Static((channels, group, width)),
            totals=Static((channels, group, 1)),
            squared=Static(tuple(((flag,),) for flag in squared)),
        )


class SweepPlan(NamedTuple):
    """The plan by which a sweep goes through its matrix.

    The next block is prefetched in two streams, one for each half of it. Each product has two sets
    of shapes: for whole cache lines of columns, and for the single columns that remain.
    """

    bounds: np.ndarray  # the first row of each chunk, and then the number of rows
    block: int  # the rows in a block
    columns: int  # the real numbers in a row
    prefetch_step: int  # the stored numbers by which each stream advances between prefetches
    batch: Static  # the channels in a batch
    line: Static  # the columns between prefetches, which fill a cache line of x
    forward: tuple[TileShapes, TileShapes]
    backward: tuple[TileShapes, TileShapes]


@inline
def _load_entries(rows: np.ndarray, column: int, like: np.ndarray, shapes: TileShapes) -> Any:
    """Return a tile of `rows` from `column` on for each channel, squared where that needs it."""
    entries = widen(load(rows, (0, column), shapes.entries), like)
    return squared_where(entries, shapes.squared)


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
    row_buffers: np.ndarray,
    walk: SweepPlan,
) -> None:
    """Sweep rows `start` to `stop`: fill `Ax`, run `on_rows`, and sum the rows weighted by `s`.

    The forward product is skipped if `Ax` has no planes, and the backward one if `s` has none.
    `last_group` holds the final rows that do not fill a group, padded with zeros. Each chunk adds
    into ``sums[channel, chunk]``. It keeps a block's part of `Ax`, and then of `s`, in
    ``row_buffers[chunk]``, which has x's type.
    """
    n = walk.columns
    batch = constant(walk.batch)
    line = constant(walk.line)
    row_buffer = row_buffers[chunk]
    lines_end = n - n % line
    half_block = walk.block * A.shape[1] // 2
    groups_end = len(A) - len(A) % len(last_group) if len(last_group) else len(A)
    forward, forward_tail = walk.forward
    backward, backward_tail = walk.backward

    # A sweep that runs as another's `on_rows` is called for each block, and clears only once.
    if start == walk.bounds[chunk]:
        for c in span(0, len(s)):
            for j in span(0, n):
                sums[c, chunk, j] = 0

    for top in range(start, stop, walk.block):
        bottom = min(top + walk.block, stop)
        next_fetch = (top + walk.block) * A.shape[1]

        for c in range(0, len(Ax), batch):
            for i in range(top, bottom, constant(forward.group)):
                # The padded group may hold several forward groups, which can be smaller.
                rows = A[i:] if i < groups_end else last_group[i - groups_end :]
                products = simd.zeros(x, forward.products)
                for j in range(0, lines_end, line):
                    prefetch(A, next_fetch)
                    prefetch(A, next_fetch + half_block)
                    next_fetch += walk.prefetch_step
                    for k in range(0, line, constant(forward.width)):
                        entries = _load_entries(rows, j + k, x, forward)
                        products = products + entries * load(x, (c, 0, j + k), forward.operand)
                total = simd.sum_lanes(products)
                for j in range(lines_end, n):
                    entries = _load_entries(rows, j, x, forward_tail)
                    total = total + entries * load(x, (c, 0, j), forward_tail.operand)
                store(row_buffer, (c, i - top, 0), total)

        for c in span(0, len(Ax)):
            for row in span(top, bottom):
                Ax[c, row] = row_buffer[c, row - np.uint64(top), 0]
        call(on_rows, chunk, top, bottom)
        for c in span(0, len(s)):
            for row in span(top, bottom):
                row_buffer[c, row - np.uint64(top), 0] = s[c, row]

        for c in range(0, len(s), batch):
            for i in range(top, bottom, constant(backward.group)):
                rows = A[i:] if i < groups_end else last_group
                weights = load(row_buffer, (c, i - top, 0), backward.totals)
                for j in range(0, lines_end, line):
                    prefetch(A, next_fetch)
                    prefetch(A, next_fetch + half_block)
                    next_fetch += walk.prefetch_step
                    for k in range(0, line, constant(backward.width)):
                        terms = _load_entries(rows, j + k, x, backward) * weights
                        partial_sums = load(sums, (c, chunk, j + k), backward.operand)
                        store(sums, (c, chunk, j + k), simd.sum_rows(terms, partial_sums))
                for j in range(lines_end, n):
                    tail_terms = _load_entries(rows, j, x, backward_tail) * weights
                    tail_sums = load(sums, (c, chunk, j), backward_tail.operand)
                    store(sums, (c, chunk, j), simd.sum_rows(tail_terms, tail_sums))
