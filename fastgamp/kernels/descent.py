"""Coordinate descent on a convex quadratic plus ``l1 |x|``, within bounds.

Each kernel makes the passes from `start` to `stop`. It ends early after one whose moves are small:
their squares, weighted by the curvatures, add up to no more than `goal`. It counts its passes in
``progress[0]``, and leaves that sum in ``progress[1]``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline, jit, summing
from fastgamp.kernels.parallel import CALL_WORK
from fastgamp.kernels.task import Task, span

# These kernels read memory in order, so a call can take this many times the usual work.
SEQUENTIAL_SPEED = 10


class Coordinates(NamedTuple):
    """What the kernels know of each entry. They change `x` and `gradient`."""

    x: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    l1: np.ndarray
    low: np.ndarray
    high: np.ndarray


class SparseColumns(NamedTuple):
    """The CSC arrays of a matrix B, and factors `left` and `right` with two columns or none."""

    indptr: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    left: np.ndarray
    right: np.ndarray


def descend(
    kernel: Callable[..., None],
    arguments: tuple[object, ...],
    goal: float,
    max_passes: int,
    pass_work: int,
) -> int:
    """Run a kernel in calls that are short enough for Ctrl-C, and return its count of passes."""
    passes_per_call = 1 + SEQUENTIAL_SPEED * CALL_WORK // (1 + pass_work)
    progress = np.array([0, np.inf])
    task = Task(kernel, *arguments, goal, progress)
    passes = 0
    while passes < max_passes and not progress[1] <= goal:
        task(0, passes, min(passes + passes_per_call, max_passes))
        passes = int(progress[0])
    return passes


@inline
def _minimise_entry(entries: Coordinates, j: int, slope: float) -> float:
    """Move entry j, where the quadratic has this `slope`, to its minimum. Return the move."""
    last = entries.x[j]
    step = 1 / entries.curvature[j]
    unpenalised = last - slope * step
    threshold = entries.l1[j] * step
    shrunk = unpenalised - min(max(unpenalised, -threshold), threshold)
    entries.x[j] = min(max(shrunk, entries.low[j]), entries.high[j])
    return entries.x[j] - last


@jit
def on_gram(
    chunk: int,
    start: int,
    stop: int,
    entries: Coordinates,
    hessian: np.ndarray,
    goal: float,
    progress: np.ndarray,
) -> None:
    """Descend with a Hessian that is written out, and keep the gradient up to date."""
    gradient = entries.gradient
    for _ in range(start, stop):
        squared_moves = 0.0
        for j in span(0, len(gradient)):
            move = _minimise_entry(entries, j, gradient[j])
            if move != 0:
                squared_moves += entries.curvature[j] * move * move
                for k in span(0, len(gradient)):
                    gradient[k] += move * hessian[j, k]
        progress[0] += 1
        progress[1] = squared_moves
        if squared_moves <= goal:
            break
    return


@summing
def on_columns(
    chunk: int,
    start: int,
    stop: int,
    entries: Coordinates,
    columns: SparseColumns,
    ridge: np.ndarray,
    image: np.ndarray,
    low_rank_image: np.ndarray,
    goal: float,
    progress: np.ndarray,
) -> None:
    """Descend with the Hessian ``B^T B + left right^T + diag(ridge)``.

    `image` gathers B times the moves, and `low_rank_image` gathers ``right^T`` times them. The
    gradient lacks ``B^T image + left low_rank_image``, which the caller adds at the end.
    """
    indptr, rows, values, left, right = columns
    for _ in range(start, stop):
        squared_moves = 0.0
        for j in span(0, len(ridge)):
            first, last = indptr[j], indptr[j + np.uint64(1)]
            slope = entries.gradient[j]
            for k in span(first, last):
                slope += values[k] * image[np.uint64(rows[k])]
            if len(low_rank_image):
                slope += left[j, 0] * low_rank_image[0] + left[j, 1] * low_rank_image[1]
            move = _minimise_entry(entries, j, slope)
            if move == 0:
                continue
            squared_moves += entries.curvature[j] * move * move
            entries.gradient[j] += ridge[j] * move
            for k in span(first, last):
                image[np.uint64(rows[k])] += move * values[k]
            if len(low_rank_image):
                low_rank_image[0] += move * right[j, 0]
                low_rank_image[1] += move * right[j, 1]
        progress[0] += 1
        progress[1] = squared_moves
        if squared_moves <= goal:
            break
    return
