"""Passes over a table that is stored by columns, in any type. All sums are in double precision."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, borrowing_sums, jit
from fastgamp.kernels.task import span


class ByColumn(NamedTuple):
    """Sorted CSC arrays. A full column is read without its `rows`, so a dense table has none."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@borrowing
def column_dot(X: ByColumn, j: int, vector: np.ndarray, squared: bool) -> float:
    """Column j, or its square, times a vector."""
    first, last = X.starts[j], X.starts[j + 1]
    values = X.values[first:last]
    if len(values) == len(vector):
        return _full_dot(values, vector, squared)
    # Not by vectors, whose gathers are slow on many processors.
    rows, even, odd = X.rows[first:last], 0.0, 0.0
    for k in span(0, len(values)):
        value = np.float64(values[k])
        even, odd = odd, even + (value * value if squared else value) * vector[rows[k]]
    return even + odd


@borrowing_sums
def _full_dot(values: np.ndarray, vector: np.ndarray, squared: bool) -> float:
    total = 0.0
    for i in span(0, len(values)):
        value = np.float64(values[i])
        total += (value * value if squared else value) * vector[i]
    return total


@borrowing
def _add(X: ByColumn, j: int, factor: float, vector: np.ndarray, squared: bool) -> None:
    first, last = X.starts[j], X.starts[j + 1]
    values = X.values[first:last]
    if len(values) == len(vector):
        for i in span(0, len(values)):
            value = np.float64(values[i])
            vector[i] += (value * value if squared else value) * factor
    else:
        rows = X.rows[first:last]
        for k in span(0, len(values)):
            value = np.float64(values[k])
            vector[rows[k]] += (value * value if squared else value) * factor


@jit
def backward(
    chunk: int, start: int, stop: int, X: ByColumn, squared: int, s: np.ndarray, out: np.ndarray
) -> None:
    """``s X``, or that with the entries `squared`, for vectors that are the rows of `s`."""
    _backward(start, stop, X, squared != 0, s, out)


@borrowing
def _backward(
    start: int, stop: int, X: ByColumn, squared: bool, s: np.ndarray, out: np.ndarray
) -> None:
    for j in range(start, stop):
        for c in range(len(s)):
            out[c, j] = column_dot(X, j, s[c], squared)


@jit
def forward(
    chunk: int, start: int, stop: int, X: ByColumn, squared: int, x: np.ndarray, out: np.ndarray
) -> None:
    """Each chunk's part of ``x X^T``, likewise. A zero in x costs nothing."""
    _forward(start, stop, X, squared != 0, x, out[chunk])


@borrowing
def _forward(
    start: int, stop: int, X: ByColumn, squared: bool, x: np.ndarray, out: np.ndarray
) -> None:
    for c in range(len(x)):
        for i in span(0, out.shape[1]):
            out[c, i] = 0
    for j in range(start, stop):
        for c in range(len(x)):
            if x[c, j] != 0:
                _add(X, j, x[c, j], out[c], squared)


@jit
def deviations(
    chunk: int,
    start: int,
    stop: int,
    X: ByColumn,
    shares: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
) -> None:
    """The mean absolute and the mean squared deviations, for rows whose `shares` add up to 1."""
    for j in range(start, stop):
        out[0, j], out[1, j] = _deviations(X, j, shares, means[j])


@borrowing
def _deviations(X: ByColumn, j: int, shares: np.ndarray, mean: float) -> tuple[float, float]:
    first, last = X.starts[j], X.starts[j + 1]
    values, is_full = X.values[first:last], last - first == len(shares)
    absolute = square = stored = 0.0
    for k in span(0, len(values)):
        share = shares[k] if is_full else shares[X.rows[np.uint64(first) + k]]
        deviation = values[k] - mean
        absolute += share * abs(deviation)
        square += share * deviation * deviation
        stored += share
    zeros = 0.0 if is_full else 1 - stored
    return absolute + zeros * abs(mean), square + zeros * mean * mean
