"""Passes over a matrix that is stored by columns, in any type. All sums are in double precision."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, borrowing_sums, jit
from fastgamp.kernels.task import span


class ByColumn(NamedTuple):
    """Sorted CSC arrays. A full column is read without its `rows`, so a dense matrix has none."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray


@borrowing
def column_dot(X: ByColumn, j: int, vector: np.ndarray, squared: bool) -> float:
    """Return the inner product of a vector with column j, or with its squared entries."""
    first, last = X.starts[j], X.starts[j + 1]
    values = X.values[first:last]
    if len(values) == len(vector):
        return _full_dot(values, vector, squared)
    # Vector gathers are slow on many processors. Two sums take turns instead, so that no addition
    # waits for the one before.
    rows = X.rows[first:last]
    even = odd = 0.0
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
def _add_column(X: ByColumn, j: int, factor: float, vector: np.ndarray, squared: bool) -> None:
    """Add to `vector` a multiple of column j, or of its squared entries."""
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
    """Fill a range of columns of ``out = s X``, with X's entries `squared` if that is set."""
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
    """Fill ``out[chunk]`` with the part of ``x X^T`` that a range of columns gives.

    X's entries are `squared` if that is set. A zero in x costs nothing.
    """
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
                _add_column(X, j, x[c, j], out[c], squared)


@jit
def deviations(
    chunk: int,
    start: int,
    stop: int,
    X: ByColumn,
    shares: np.ndarray,
    centres: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the two rows of `out` with the columns' mean absolute and mean squared deviations.

    The rows of X are weighted by their `shares`, which add up to 1.
    """
    for j in range(start, stop):
        out[0, j], out[1, j] = _deviations(X, j, shares, centres[j])


@borrowing
def _deviations(X: ByColumn, j: int, shares: np.ndarray, centre: float) -> tuple[float, float]:
    first, last = X.starts[j], X.starts[j + 1]
    values = X.values[first:last]
    is_full = last - first == len(shares)
    absolute = square = stored_share = 0.0
    for k in span(0, len(values)):
        share = shares[k] if is_full else shares[X.rows[np.uint64(first) + k]]
        deviation = values[k] - centre
        absolute += share * abs(deviation)
        square += share * deviation * deviation
        stored_share += share
    zero_share = 0.0 if is_full else 1 - stored_share
    return absolute + zero_share * abs(centre), square + zero_share * centre * centre
