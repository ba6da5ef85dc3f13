"""The layout of a sparse matrix in tiles, and the pass that builds it from CSR arrays.

The rows are cut into *panels*, and each panel into *tiles* that are ``2**bits`` columns wide. A
tile is a list of *runs*, each of which is `run` entries of one row. With a fixed length a run needs
no loop, and its sum stays in a register.

- A run of one entry is a 32-bit key, ``(row in panel << bits) | column in tile``.
- A longer run's key is its row, and `columns` holds its entries' 16-bit *places* in the tile. The
  first `HOLES` places of each tile belong to no column. They pad a row's last run in the tile.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.channels import IN_ORDER
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.task import span

RUN_LENGTHS = 1, 4, 8  # the lengths that runs may have
NARROW_TYPES = np.uint8, np.int8, np.float32  # the types that may replace float64, where exact

# Each entry of the longest run has a hole to itself, so that none waits for another's sum.
HOLES = 8

# These are the `values` of a matrix whose entries are all 1.
ONES = np.zeros(0, bool)


class Tiles(NamedTuple):
    """A sparse real matrix, stored tile after tile."""

    tops: np.ndarray  # the first row of each panel, and then the number of rows
    offsets: np.ndarray  # tile t of panel p holds runs offsets[p, t] to offsets[p, t + 1]
    keys: np.ndarray  # one for each run
    values: np.ndarray  # one for each entry, or `ONES`
    bits: int
    run: int = 1
    columns: np.ndarray = np.zeros(0, np.uint16)  # each entry's place in its tile, if run > 1
    places: np.ndarray = IN_ORDER  # each column's place in the whole width, if run > 1


@inline
def log2(run: int) -> int:
    """Return the shift that stands for a division by the length of a run."""
    bits = 0
    while (1 << bits) < run:
        bits += 1
    return bits


@jit
def fill_tiles(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    parts: int,
    A: Tiles,
    scratch: np.ndarray,
) -> None:
    """Distribute the CSR entries of panels `start` to `stop` to their tiles, in runs.

    Here ``A.offsets`` counts entries, and not runs. Each entry of tile t in panel p goes to the
    position ``A.offsets[p, t + 1]``, and advances it. So a first pass, with empty ``A.keys``,
    only counts them.

    Each CSR entry stands for `parts` real entries side by side, which are two if it is complex.
    A chunk's row of `scratch` has room for a cursor for each tile, and for a block of places.
    """
    cursors = scratch[chunk, : A.offsets.shape[1] - 1]
    places = scratch[chunk, len(cursors) :]
    place_mask = (1 << A.bits) - 1
    run_bits = log2(A.run)

    for panel in range(start, stop):
        # Neighbouring panels' offsets share cache lines, so each chunk works on a copy.
        for tile in span(0, len(cursors)):
            cursors[tile] = A.offsets[panel, tile + np.uint64(1)]
        top = A.tops[panel]
        if len(A.columns):  # Every entry is a hole, until it is filled.
            end = A.offsets[panel + 1, 0] if panel + 1 < len(A.offsets) else len(A.columns)
            for position in span(A.offsets[panel, 0], end):
                A.columns[position] = position & np.uint64(A.run - 1)
        for row in range(top, A.tops[panel + 1]):
            row_start, row_stop = np.int64(indptr[row]) * parts, np.int64(indptr[row + 1]) * parts
            for first in range(row_start, row_stop, len(places)):
                # The places are looked up first. A cursor's address would otherwise come late, and
                # the processor would guess wrongly whether it has just been written.
                count = min(len(places), row_stop - first)
                for k in span(0, count):
                    places[k] = _place(A, indices, first + np.int64(k), parts)
                if not len(A.keys):
                    for k in span(0, count):
                        cursors[np.uint64(places[k] >> A.bits)] += 1
                    continue
                for k in span(0, count):
                    place = places[k]
                    tile = np.uint64(place >> A.bits)
                    position = np.uint64(cursors[tile])
                    cursors[tile] += 1
                    if A.run > 1:
                        A.keys[position >> np.uint64(run_bits)] = row - top
                        A.columns[position] = place & place_mask
                    else:
                        A.keys[position] = ((row - top) << A.bits) | (place & place_mask)
                    if len(A.values):
                        A.values[position] = data[np.uint64(first) + k]
            if A.run > 1:  # The next row begins a new run in every tile.
                for tile in span(0, len(cursors)):
                    cursors[tile] = (cursors[tile] + A.run - 1) & -A.run
        for tile in span(0, len(cursors)):
            A.offsets[panel, tile + np.uint64(1)] = cursors[tile]


@inline
def _place(A: Tiles, indices: np.ndarray, k: np.int64, parts: int) -> np.int64:
    """Return the place of the k-th real number of the CSR entries."""
    # As `parts` is 1 or 2, a shift and a mask stand for a division by it.
    column = np.uint64(indices[np.uint64(k >> (parts - 1))])
    column_place = np.int64(A.places[column]) if A.run > 1 else np.int64(column)
    return (column_place << (parts - 1)) + (k & (parts - 1))
