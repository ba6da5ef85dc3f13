"""Copies columns out of a tiled sparse matrix, and multiplies such a copy by its adjoint."""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span
from fastgamp.kernels.tiling import Tiles

_BAND = 8  # rows that are transposed together, to fill a cache line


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
    mask, run = (1 << A.bits) - 1, A.run
    for panel in range(start, stop):
        for tile in tiles:
            own = cursors[tile << A.bits :]
            for k in span(A.offsets[panel, tile], A.offsets[panel, tile + 1]):
                key = np.int64(A.keys[k])
                row = A.tops[panel] + (key if run > 1 else key >> A.bits)
                for entry in span(np.int64(k) * run, np.int64(k) * run + run):
                    place = np.uint64(np.int64(A.columns[entry]) if run > 1 else key & mask)
                    at = own[place]
                    if at < 0:
                        continue
                    own[place] = at + parts
                    if len(rows):
                        rows[np.uint64(at >> parts - 1)] = row
                        values[np.uint64(at)] = A.values[entry] if len(A.values) else 1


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
    """Add the upper half of ``B^H diag(weights) B``, for some rows of a sorted CSR matrix B."""
    for i in span(start, stop):
        end = indptr[i + np.uint64(1)]
        for k in span(indptr[i], end):
            sums, factor = grams[chunk, indices[k]], weights[i] * data[k].conjugate()
            for later in span(k, end):
                sums[np.uint64(indices[later])] += factor * data[later]


@jit
def mirror(chunk: int, start: int, stop: int, halves: np.ndarray) -> None:
    """Add up the upper `halves` into the first, and make that Hermitian."""
    total, size = halves[0], halves.shape[1]
    for top in range(start, stop, _BAND):
        for j in range(top, size):
            for i in range(top, min(top + _BAND, j + 1)):
                for other in range(1, len(halves)):
                    total[i, j] += halves[other, i, j]
                total[j, i] = total[i, j].conjugate()
