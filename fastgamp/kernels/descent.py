"""Coordinate descent on a convex quadratic plus ``l1 |x|``, inside a box.

Each kernel makes passes `start` to `stop`, but ends after one whose moves are small: their
squares, weighted by the curvatures, add up to no more than `goal`. It counts its passes in
``progress[0]``, and leaves that sum in ``progress[1]``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline, jit, summing
from fastgamp.kernels.parallel import CALL_WORK
from fastgamp.kernels.task import Task, span


class Coordinates(NamedTuple):
    """What both kernels know of each entry. They change `x` and `gradient`."""

    x: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    l1: np.ndarray
    low: np.ndarray
    high: np.ndarray


def descend(
    kernel: Callable[..., None], arguments: tuple[object, ...], goal: float, most: int, work: int
) -> int:
    """Make and count at `most` so many passes, of this `work` each, in calls that are short."""
    progress, each = np.array([0, np.inf]), 1 + 10 * CALL_WORK // (1 + work)  # it reads in order
    task = Task(kernel, *arguments, goal, progress)
    while progress[0] < most and not progress[1] <= goal:
        task(0, int(progress[0]), min(int(progress[0]) + each, most))
    return int(progress[0])


@inline
def _move(c: Coordinates, j: int, slope: float) -> float:
    """Put entry `j` where it is best by itself, and return how far it went."""
    last, reach = c.x[j], 1 / c.curvature[j]
    free, shrink = last - slope * reach, c.l1[j] * reach
    c.x[j] = min(max(free - min(max(free, -shrink), shrink), c.low[j]), c.high[j])
    return c.x[j] - last


@jit
def on_gram(
    chunk: int,
    start: int,
    stop: int,
    c: Coordinates,
    H: np.ndarray,
    goal: float,
    progress: np.ndarray,
) -> None:
    """For a Hessian `H` that is written out. The gradient is kept up to date."""
    gradient = c.gradient
    for _ in range(start, stop):
        moved = 0.0
        for j in span(0, len(gradient)):
            move = _move(c, j, gradient[j])
            if move != 0:
                moved += c.curvature[j] * move * move
                for k in span(0, len(gradient)):
                    gradient[k] += move * H[j, k]
        progress[0], progress[1] = progress[0] + 1, moved
        if moved <= goal:
            break
    return


@summing
def on_columns(
    chunk: int,
    start: int,
    stop: int,
    c: Coordinates,
    B: tuple[np.ndarray, np.ndarray, np.ndarray],
    ridge: np.ndarray,
    image: np.ndarray,
    goal: float,
    progress: np.ndarray,
) -> None:
    """For the Hessian ``B^T B + diag(ridge)``, with B in CSC arrays.

    `image` gathers B times the moves, and the gradient leaves out ``B^T image``.
    """
    indptr, rows, values = B
    for _ in range(start, stop):
        moved = 0.0
        for j in span(0, len(ridge)):
            slope, first, last = c.gradient[j], indptr[j], indptr[j + np.uint64(1)]
            for k in span(first, last):
                slope += values[k] * image[np.uint64(rows[k])]
            move = _move(c, j, slope)
            if move != 0:
                moved += c.curvature[j] * move * move
                c.gradient[j] += ridge[j] * move
                for k in span(first, last):
                    image[np.uint64(rows[k])] += move * values[k]
        progress[0], progress[1] = progress[0] + 1, moved
        if moved <= goal:
            break
    return
