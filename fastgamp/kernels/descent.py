"""Coordinate descent on a convex quadratic plus ``l1 |x|``, within bounds, or plus groups' norms.

A pass is judged by its *squared moves*: the sum of the moves' squares, weighted by the curvatures.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.bands import PANEL, Bands, band_dot
from fastgamp.kernels.groups import Groups, shrunk_norm
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import aligned_zeros
from fastgamp.kernels.parallel import CALL_WORK
from fastgamp.kernels.task import Task, span

# A Gram matrix is read in order, so a call can take this many times the usual work.
SEQUENTIAL_SPEED = 10


class Coordinates(NamedTuple):
    """What the kernels know of each entry. They change `x` and `gradient`."""

    x: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    l1: np.ndarray
    low: np.ndarray
    high: np.ndarray


class ColumnHessian(NamedTuple):
    """The Hessian ``C^T diag(weights) C + left right^T + diag(ridge)`` for ``C = B diag(scales)``.

    `left` and `right` have two columns, or none. The columns of B go in *batches* of as many as
    `blocks` has. Its row j holds the first term's entries between column j and those of its batch.
    """

    B: Bands
    scales: np.ndarray
    weights: np.ndarray
    left: np.ndarray
    right: np.ndarray
    ridge: np.ndarray
    blocks: np.ndarray


class Descent(NamedTuple):
    """The state of `on_columns`. All but `image` and `dots` have a copy for each chunk."""

    x: np.ndarray
    gradient: np.ndarray  # which lacks ``C^T image + left low_rank_image``
    image: np.ndarray  # ``weights C`` times the moves so far
    low_rank_image: np.ndarray  # ``right^T`` times them
    squared_moves: np.ndarray  # in the first place of each row
    dots: np.ndarray  # for even and for odd stages, each band's products of a batch with `image`
    slopes: np.ndarray  # those of a batch

    @classmethod
    def at(cls, x: np.ndarray, gradient: np.ndarray, m: int, chunks: int) -> "Descent":
        """Return the state before any move, for columns of length m."""
        small = functools.partial(aligned_zeros, (chunks, PANEL))
        return cls(
            x=np.tile(x, (chunks, 1)),
            gradient=np.tile(gradient, (chunks, 1)),
            image=np.zeros(m),
            low_rank_image=small(),
            squared_moves=small(),
            dots=aligned_zeros((2, chunks, PANEL)),
            slopes=small(),
        )


def descend(
    kernel: Callable[..., None],
    arguments: tuple[object, ...],
    goal: float,
    max_passes: int,
    pass_work: int,
) -> None:
    """Run a kernel on a Gram matrix, in calls that are short enough for Ctrl-C.

    Such a kernel makes the passes from `start` to `stop`, and leaves the squared moves of the last
    in ``squared_moves[0]``. It ends early once those are no more than `goal`.
    """
    passes_per_call = 1 + SEQUENTIAL_SPEED * CALL_WORK // (1 + pass_work)
    squared_moves = np.array([np.inf])
    task = Task(kernel, *arguments, goal, squared_moves)
    for first in range(0, max_passes, passes_per_call):
        task(0, first, min(first + passes_per_call, max_passes))
        if squared_moves[0] <= goal:
            break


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


@inline
def _follow_move(entries: Coordinates, hessian: np.ndarray, j: int, move: float) -> float:
    """Bring the gradient up to date with a move of entry j, and return the weighted square."""
    if move != 0:
        for k in span(0, len(hessian)):
            entries.gradient[k] += move * hessian[j, k]
    return entries.curvature[j] * move * move


@jit
def on_gram(
    chunk: int,
    start: int,
    stop: int,
    entries: Coordinates,
    hessian: np.ndarray,
    goal: float,
    squared_moves: np.ndarray,
) -> None:
    """Descend with a Hessian that is written out, and keep the gradient up to date."""
    gradient = entries.gradient
    for _ in range(start, stop):
        total = 0.0
        for j in span(0, len(gradient)):
            move = _minimise_entry(entries, j, gradient[j])
            total += _follow_move(entries, hessian, j, move)
        squared_moves[0] = total
        if total <= goal:
            break
    return


@jit
def on_gram_by_groups(
    chunk: int,
    start: int,
    stop: int,
    entries: Coordinates,
    hessian: np.ndarray,
    groups: Groups,
    h: np.ndarray,
    goal: float,
    squared_moves: np.ndarray,
) -> None:
    """Descend like `on_gram`, but by a proximal step on one group at a time. `h` is scratch.

    The curvatures, as a diagonal matrix, must be no less than any group's block of the Hessian.
    """
    x, gradient, curvature, l1, low, high = entries
    for _ in range(start, stop):
        total = 0.0
        for g in range(len(groups.starts) - 1):
            group = groups.members[groups.starts[g] : groups.starts[g + 1]]
            for j in group:
                h[j] = curvature[j] * x[j] - gradient[j]
            rate = l1[group[0]]
            ridge = rate / shrunk_norm(group, h, curvature, rate) if rate else 0.0
            for j in group:
                new = min(max(h[j] / (curvature[j] + ridge), low[j]), high[j])
                move = new - x[j]
                x[j] = new
                total += _follow_move(entries, hessian, j, move)
        squared_moves[0] = total
        if total <= goal:
            break
    return


@jit
def on_columns(
    chunk: int, start: int, stop: int, shared: Coordinates, H: ColumnHessian, state: Descent
) -> None:
    """Run the stages of a pass from `start` to `stop`. Each moves a batch, and reads the next.

    No chunk may begin a stage before all have ended the last. Every chunk works out the same moves
    from the bands' sums, and makes them in its own band. The blocks of the Hessian tell it what a
    move does to the rest of the batch, so the moves are those of one column after another.
    """
    curvature, l1, low, high = shared.curvature, shared.l1, shared.low, shared.high
    entries = Coordinates(state.x[chunk], state.gradient[chunk], curvature, l1, low, high)
    B = H.B
    size, batch = H.blocks.shape
    slopes = state.slopes[chunk]
    low_rank_image = state.low_rank_image[chunk]
    for stage in range(start, stop):
        first = (stage - 1) * batch
        count = min(batch, size - first) if stage else 0
        for c in span(0, count):
            slopes[c] = 0
        for band in range(len(state.x)):
            for c in span(0, count):
                slopes[c] += state.dots[stage % 2, band, c]

        for c in range(count):
            j = first + c
            slope = entries.gradient[j] + slopes[c]
            for r in range(H.left.shape[1]):
                slope += H.left[j, r] * low_rank_image[r]
            move = _minimise_entry(entries, j, slope)
            if move == 0:
                continue
            state.squared_moves[chunk, 0] += curvature[j] * move * move
            entries.gradient[j] += H.ridge[j] * move
            for r in range(H.left.shape[1]):
                low_rank_image[r] += move * H.right[j, r]
            for later in span(c + 1, count):
                slopes[later] += move * H.blocks[j, later]
            factor = move * H.scales[j]
            for k in span(B.cuts[chunk, j], B.cuts[chunk + 1, j]):
                row = B.rows[k]
                state.image[row] += factor * B.values[k] * H.weights[row]

        for j in range(stage * batch, min((stage + 1) * batch, size)):
            dot = H.scales[j] * band_dot(B, chunk, j, state.image)
            state.dots[(stage + 1) % 2, chunk, j - stage * batch] = dot
