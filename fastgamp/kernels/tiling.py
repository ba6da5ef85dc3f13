"""The sparse layout, and the pass that builds it from CSR arrays.

The rows are cut into panels, and each panel into tiles ``2**bits`` columns wide. A tile is a list
of *runs*: `run` entries of one row. With a fixed length a run needs no loop, and its sum stays in
a register.

- A run of one is a 32-bit key, ``row in panel << bits | column in tile``.
- A longer run's key is its row, and `columns` has its entries' 16-bit places in the tile. A row's
  last run in a tile is filled up from the tile's first `HOLES` places, which no column takes.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.channels import IN_ORDER
from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span

RUNS = 1, 4, 8
NARROW_TYPES = np.uint8, np.int8, np.float32
HOLES = 8  # one for each entry of the longest run, so that none waits for another's sum
ONES = np.zeros(0, bool)  # the values of a matrix whose entries are all 1


class Tiles(NamedTuple):
    """A sparse real matrix, stored tile after tile."""

    tops: np.ndarray  # the first row of each panel, then the number of rows
    offsets: np.ndarray  # tile t of panel p holds runs offsets[p, t] to offsets[p, t + 1]
    keys: np.ndarray
    values: np.ndarray
    bits: int
    run: int = 1
    columns: np.ndarray = np.zeros(0, np.uint16)
    places: np.ndarray = IN_ORDER  # of the columns, if runs are longer than one


@jit
def deal(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    parts: int,
    A: Tiles,
    all_last_rows: np.ndarray,
) -> None:
    """Deal the entries of panels `start` to `stop` to their tiles, in runs.

    Here `offsets` count entries, not runs. Each entry of tile t goes to ``offsets[p, t + 1]``, and
    advances it. So a first pass, with no `keys` to fill, counts them. Each CSR entry stands for
    `parts` neighbours: two if it is complex. `all_last_rows` has, for each chunk and tile, the row
    that was dealt to it last.
    """
    mask, last_rows = (1 << A.bits) - 1, all_last_rows[chunk]
    run_bits = 0
    while 1 << run_bits < A.run:
        run_bits += 1
    for panel in span(start, stop):
        offsets, top = A.offsets[panel, 1:], A.tops[panel]
        for row in range(top, A.tops[panel + np.uint64(1)]):
            for k in span(indptr[row] * parts, indptr[row + 1] * parts):
                column = np.uint64(indices[k >> np.uint64(parts - 1)])
                place = np.int64(A.places[column]) if A.run > 1 else np.int64(column)
                place = place * parts + (np.int64(k) & parts - 1)
                t = np.uint64(place >> A.bits)
                # A new row begins a new run. A branch on that would often be mispredicted.
                padding = (A.run - 1) * (last_rows[t] != row)
                at = np.uint64(offsets[t] + padding & ~padding)
                offsets[t], last_rows[t] = np.int64(at) + 1, row
                if not len(A.keys):
                    continue
                if A.run > 1:
                    A.keys[at >> np.uint64(run_bits)], A.columns[at] = row - top, place & mask
                else:
                    A.keys[at] = (row - top) << A.bits | place & mask
                if len(data):
                    A.values[at] = data[k]
