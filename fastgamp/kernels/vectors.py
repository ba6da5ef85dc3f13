"""Passes over long vectors, which threads share. Short ones are left to NumPy.

Between two sweeps, a pass on one thread would soon take as long as a sweep on many.
"""

import numpy as np

from fastgamp.common import Numbers
from fastgamp.kernels.jit import jit, summing
from fastgamp.kernels.memory import LINE_BYTES, aligned_zeros
from fastgamp.kernels.parallel import chunk_count, over_range
from fastgamp.kernels.task import Task, span


def copy_into(target: np.ndarray, source: Numbers, threads: int) -> None:
    """Do ``target[...] = source``."""
    if not (_is_shared(target, threads) and _is_alike(source, target)):
        target[...] = source
        return
    over_range(Task(_copy, target.ravel(), np.ravel(source)), target.size, threads)()


def weighted_dots(
    first: np.ndarray, second: np.ndarray, weights: np.ndarray | None, threads: int
) -> np.ndarray:
    """Return ``Re sum(weights conj(first) second)`` for a pair of vectors, or of each row."""
    if not (_is_shared(first, threads) and _is_alike(first, second)):
        weighted = second if weights is None else weights * second
        return np.einsum("...j,...j->...", first.conj(), weighted).real
    rows = np.atleast_2d(first, second)
    count, length = rows[0].shape
    sums = aligned_zeros((threads, count + LINE_BYTES))
    factors = np.zeros(0) if weights is None else np.ascontiguousarray(weights)
    over_range(Task(_add_dots, *rows, factors, sums), length, threads, each=count)()
    return sums.sum(axis=0)[:count].reshape(first.shape[:-1])


def _is_shared(array: np.ndarray, threads: int) -> bool:
    return chunk_count(array.size, threads) > 1


def _is_alike(first: Numbers, second: np.ndarray) -> bool:
    """Return True for two real arrays of one shape, in double precision and in C order."""
    if not (isinstance(first, np.ndarray) and first.shape == second.shape):
        return False
    return all(each.dtype == float and each.flags.c_contiguous for each in (first, second))


@jit
def _copy(chunk: int, start: int, stop: int, target: np.ndarray, source: np.ndarray) -> None:
    for i in span(start, stop):
        target[i] = source[i]


@summing
def _add_dots(
    chunk: int,
    start: int,
    stop: int,
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    for k in range(len(first)):
        total = 0.0
        for j in span(start, stop):
            total += first[k, j] * second[k, j] * (weights[j] if len(weights) else 1.0)
        sums[chunk, k] = total
