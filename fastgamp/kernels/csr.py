"""Passes over CSR arrays, which tell what a matrix holds, or copy it by columns.

Each chunk keeps its counts in its own row of an array.
"""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span


@jit
def count_faults(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    limit: int,
    faults: np.ndarray,
) -> None:
    """Count in some rows the indices outside ``range(limit)``, and those that are out of order."""
    first, last = indptr[start], indptr[stop]
    if first == last:
        return
    outside = np.int64(np.uint64(indices[first]) >= np.uint64(limit))
    descents = 0
    # This loop can be vectorised, since it takes no notice of where the rows end.
    for k in span(first + 1, last):
        outside += np.uint64(indices[k]) >= np.uint64(limit)
        descents += indices[k] <= indices[k - np.uint64(1)]
    for row in range(start, stop):
        row_start = indptr[row]
        if first < row_start < indptr[row + 1]:
            descents -= indices[row_start] <= indices[row_start - 1]
    faults[chunk, 0] += outside
    faults[chunk, 1] += descents


@jit
def count_misfits(
    chunk: int, start: int, stop: int, values: np.ndarray, misfits: np.ndarray
) -> None:
    """Count the `values` that are not 1, and those that uint8, int8 and float32 cannot hold."""
    not_one = not_unsigned = not_signed = not_single = 0
    for k in span(start, stop):
        value = values[k]
        has_fraction = value != np.floor(value)
        not_one += value != 1
        not_unsigned += has_fraction | (value < 0) | (value > 255)
        not_signed += has_fraction | (value < -128) | (value > 127)
        not_single += value != np.float32(value)
    misfits[chunk, 0] += not_one
    misfits[chunk, 1] += not_unsigned
    misfits[chunk, 2] += not_signed
    misfits[chunk, 3] += not_single


@jit
def count_columns(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    step: int,
    counts: np.ndarray,
) -> None:
    """Count each column's entries in every `step`-th row. The range counts only those rows."""
    for row in range(step * start, step * stop, step):
        for k in span(indptr[row], indptr[row + 1]):
            counts[chunk, np.uint64(indices[k])] += 1


@jit
def fill_columns(
    chunk: int,
    start: int,
    stop: int,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    cursors: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
) -> None:
    """Copy some rows' entries to CSC arrays, at the positions of this chunk's `cursors`."""
    for row in range(start, stop):
        for k in span(indptr[row], indptr[row + 1]):
            column = np.uint64(indices[k])
            position = np.uint64(cursors[chunk, column])
            cursors[chunk, column] += 1
            rows[position] = row
            values[position] = data[k]
