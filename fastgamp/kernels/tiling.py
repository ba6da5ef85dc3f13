"""The sparse layout, and the two passes that build it from CSR arrays.

The rows are cut into panels, and each panel into tiles ``2**bits`` columns wide. An entry is its
value and one 32-bit key, ``row in panel << bits | column in tile``: the same size as in CSR.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span


class Tiles(NamedTuple):
    """A sparse real matrix, stored tile after tile."""

    tops: np.ndarray  # the first row of each panel, then the number of rows
    offsets: np.ndarray  # tile t of panel p holds entries offsets[p, t] to offsets[p, t + 1]
    keys: np.ndarray
    values: np.ndarray
    bits: int


@jit
def count(
    chunk: int, start: int, stop: int, indptr: np.ndarray, indices: np.ndarray, parts: int, A: Tiles
) -> None:
    """Leave in ``offsets[p, t + 1]`` where tile t starts, for panels `start` to `stop`.

    Each CSR entry stands for `parts` neighbouring ones: two if it is complex.
    """
    for panel in range(start, stop):
        offsets = A.offsets[panel]
        first, last = indptr[A.tops[panel]], indptr[A.tops[panel + 1]]
        for k in span(first, last):
            offsets[np.uint64((indices[k] * parts >> A.bits) + 1)] += parts
        position = first * parts
        for t in span(0, len(offsets)):
            offsets[t], position = position, position + offsets[t]


@jit
def fill(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    A: Tiles,
) -> None:
    """Deal out the entries after `count`. This moves each offset to the end of its tile."""
    parts = data.shape[1]
    mask = (1 << A.bits) - 1
    for panel in range(start, stop):
        offsets, top = A.offsets[panel], A.tops[panel]
        for row in range(top, A.tops[panel + 1]):
            for k in span(indptr[row], indptr[row + 1]):
                column = indices[k] * parts
                t = np.uint64((column >> A.bits) + 1)
                for part in range(parts):
                    position = np.uint64(offsets[t] + part)
                    A.keys[position] = (row - top) << A.bits | (column + part) & mask
                    A.values[position] = data[k, part]
                offsets[t] += parts
