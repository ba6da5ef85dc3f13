"""Copies columns out of a tiled sparse matrix, and multiplies such a copy by its adjoint."""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span
from fastgamp.kernels.tiling import Tiles

# So many rows are transposed together, which fills a cache line.
_BAND = 8


@jit
def copy_columns(
    chunk: int,
    start: int,
    stop: int,
    A: Tiles,
    tiles: np.ndarray,
    cursors: np.ndarray,
    parts: int,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Copy the entries of some `tiles` of panels `start` to `stop` into CSC arrays.

    Each place has a cursor into `values`, or -1 if it is not wanted. An entry advances it by
    `parts`: two if the matrix is complex. So a pass with no `rows` to fill counts them.
    """
    mask = (1 << A.bits) - 1
    run = A.run
    for panel in range(start, stop):
        for tile in tiles:
            tile_cursors = cursors[tile << A.bits :]
            for k in span(A.offsets[panel, tile], A.offsets[panel, tile + 1]):
                key = np.int64(A.keys[k])
                row = A.tops[panel] + (key if run > 1 else key >> A.bits)
                for entry in span(np.int64(k) * run, np.int64(k) * run + run):
                    place = np.uint64(np.int64(A.columns[entry]) if run > 1 else key & mask)
                    cursor = tile_cursors[place]
                    if cursor < 0:
                        continue
                    tile_cursors[place] = cursor + parts
                    if len(rows):
                        rows[np.uint64(cursor >> (parts - 1))] = row
                        values[np.uint64(cursor)] = A.values[entry] if len(A.values) else 1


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
