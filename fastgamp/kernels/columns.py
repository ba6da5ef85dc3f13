"""Copies columns out of a tiled sparse matrix, and multiplies such a copy by its adjoint."""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span
from fastgamp.kernels.tiling import Tiles, log2

# So many rows are transposed together, which fills a cache line.
_BAND = 8


@jit
def copy_columns(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    tiles: np.ndarray,
    slots: np.ndarray,
    cursors_by_chunk: np.ndarray,
    finds_by_chunk: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Copy the entries of some `tiles` of panels `start` to `stop` into CSC arrays.

    Each place has a slot in the chunk's cursors, or -1 if it is not wanted. A cursor points into
    `values`, which has two numbers for each of the `rows` if the matrix is complex. With no `rows`
    to fill, each entry adds 1 to its cursor, and so the pass counts them.
    """
    cursors = cursors_by_chunk[chunk]
    finds = finds_by_chunk[chunk]
    parts = 2 if len(values) > len(rows) else 1
    mask = (1 << A.bits) - 1
    run_bits = log2(A.run)
    for panel in range(start, stop):
        top = A.tops[panel]
        for tile in tiles:
            tile_slots = slots[tile << A.bits :]
            end = A.offsets[panel, tile + 1] << run_bits
            for first in range(A.offsets[panel, tile] << run_bits, end, len(finds)):
                # Listing the wanted entries takes no branch, which would often be mispredicted.
                count = np.uint64(0)
                for entry in span(first, min(first + len(finds), end)):
                    place = A.columns[entry] if run_bits else A.keys[entry] & np.uint32(mask)
                    slot = tile_slots[place]
                    finds[count, 0] = slot
                    finds[count, 1] = entry
                    count += np.uint64(slot >= 0)
                for k in span(0, count):
                    slot, entry = np.uint64(finds[k, 0]), np.uint64(finds[k, 1])
                    cursor = np.uint64(cursors[slot])
                    cursors[slot] += parts
                    if len(rows):
                        key = A.keys[entry >> np.uint64(run_bits)]
                        row = top + (key if run_bits else key >> np.uint32(A.bits))
                        rows[cursor >> np.uint64(parts - 1)] = row
                        values[cursor] = A.values[entry] if len(A.values) else 1


@jit
def add_outer_products(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    grams: np.ndarray,
) -> None:
    """Add to ``grams[chunk]`` the upper half of ``B^H diag(weights) B`` for some rows of B.

    B is a CSR matrix with sorted indices.
    """
    for i in span(start, stop):
        end = indptr[i + np.uint64(1)]
        for k in span(indptr[i], end):
            sums = grams[chunk, indices[k]]
            factor = weights[i] * data[k].conjugate()
            for later in span(k, end):
                sums[np.uint64(indices[later])] += factor * data[later]


@jit
def mirror(chunk: int, start: int, stop: int, halves: np.ndarray) -> None:
    """Add up the upper `halves` into the first, and make that Hermitian."""
    total = halves[0]
    size = halves.shape[1]
    for top in range(start, stop, _BAND):
        for j in range(top, size):
            for i in range(top, min(top + _BAND, j + 1)):
                for other in range(1, len(halves)):
                    total[i, j] += halves[other, i, j]
                total[j, i] = total[i, j].conjugate()
