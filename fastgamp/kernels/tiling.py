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
from fastgamp.kernels.jit import jit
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
    last_rows_by_chunk: np.ndarray,
) -> None:
    """Distribute the CSR entries of panels `start` to `stop` to their tiles, in runs.

    Here ``A.offsets`` counts entries, and not runs. Each entry of tile t in panel p goes to the
    position ``A.offsets[p, t + 1]``, and advances it. So a first pass, with empty ``A.keys``,
    only counts them.

    Each CSR entry stands for `parts` real entries side by side, which are two if it is complex.
    ``last_rows_by_chunk[chunk, t]`` is the row that last gave an entry to tile t.
    """
    place_mask = (1 << A.bits) - 1
    last_rows = last_rows_by_chunk[chunk]
    run_bits = 0
    while (1 << run_bits) < A.run:
        run_bits += 1

    for panel in span(start, stop):
        cursors = A.offsets[panel, 1:]
        top = A.tops[panel]
        for row in range(top, A.tops[panel + np.uint64(1)]):
            for k in span(indptr[row] * parts, indptr[row + 1] * parts):
                # As `parts` is 1 or 2, a shift and a mask stand for a division by it.
                column = np.uint64(indices[k >> np.uint64(parts - 1)])
                part = np.int64(k) & (parts - 1)
                column_place = np.int64(A.places[column]) if A.run > 1 else np.int64(column)
                place = column_place * parts + part
                tile = np.uint64(place >> A.bits)

                # A new row begins a new run, so it rounds the position up. This multiplies by a
                # flag because a branch would often be mispredicted.
                padding = (A.run - 1) * (last_rows[tile] != row)
                position = np.uint64((cursors[tile] + padding) & ~padding)
                cursors[tile] = np.int64(position) + 1
                last_rows[tile] = row
                if not len(A.keys):
                    continue

                if A.run > 1:
                    A.keys[position >> np.uint64(run_bits)] = row - top
                    A.columns[position] = place & place_mask
                else:
                    A.keys[position] = ((row - top) << A.bits) | (place & place_mask)
                if len(data):
                    A.values[position] = data[k]
