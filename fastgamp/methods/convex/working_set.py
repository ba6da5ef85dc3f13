"""Minimises a convex quadratic plus a nonsmooth penalty on a working set of A's columns.

A step of Newton's method and a step along the lasso's path both do three things:

1. `choose_members` takes the entries that are off their kinks, and those that most want to be.
2. A `HessianBuilder` gives their Hessian, in the form that costs least.
3. `minimise` finds by a first-order method which of them rest at a kink. On the others, the *face*,
   the objective is smooth, and a linear solve finishes what correlated columns would make slow.
"""

import numpy as np

from fastgamp.linalg.vectors import dot
from fastgamp.methods.convex.hessians import Hessian
from fastgamp.methods.convex.penalties import NonsmoothPenalty

# A working set may double at each step. From nothing, it starts with this many entries.
MIN_NEWCOMERS = 50

# After this many faces in a row, each smaller than the last, descent may free entries again.
MAX_FACES = 10
# A step on a face with groups is halved at most so many times, until it is downhill.
MAX_HALVINGS = 4
# On a nearly singular face, a Newton step meets a kink within this share of its length. The solve
# is then damped. The damping starts at the least, and rises or falls as steps are blocked or not.
BLOCKED_LENGTH = 0.1
LEAST_FACE_DAMPING = 1e-8
FACE_DAMPING_RISE = 10.0
FACE_DAMPING_FALL = 0.3


def choose_members(kkt_violations: np.ndarray) -> np.ndarray:
    """Return the sorted indices of the free entries, and of as many of the worst violators.

    A free entry, which is off its kinks, has an infinite violation. One that is 0 is never chosen.
    """
    candidates = np.flatnonzero(kkt_violations != 0)
    violations = kkt_violations[candidates]
    free_count = int(np.count_nonzero(violations == np.inf))
    size = free_count + max(MIN_NEWCOMERS, free_count)
    if len(candidates) <= size:
        return candidates
    return np.sort(candidates[np.argpartition(violations, -size)[-size:]])


def minimise(
    hessian: Hessian, penalty: NonsmoothPenalty, x: np.ndarray, gradient: np.ndarray, goal: float
) -> np.ndarray:
    """Return a point near the minimum of a quadratic plus `penalty`.

    It starts from x, where the quadratic has this `gradient`. It stops once the least subgradient
    has ``sum(|subgradient|^2 / hessian.diagonal) <= goal``, or the Hessian's rounds are used up.
    """
    x = x.copy()
    gradient = gradient.copy()

    def has_reached_goal() -> bool:
        subgradient = gradient + penalty.opposing_subgradient(x, gradient)
        return not dot(subgradient, subgradient / hessian.diagonal) > goal  # NaN ends it too

    for max_passes in hessian.round_passes:
        hessian.descend(x, gradient, penalty, goal, max_passes)
        if has_reached_goal():
            break
        for _ in range(MAX_FACES):
            if not _step_on_face(hessian, penalty, x, gradient, goal, max_passes):
                break
        if has_reached_goal():
            break
    return x


def _step_on_face(
    hessian: Hessian,
    penalty: NonsmoothPenalty,
    x: np.ndarray,
    gradient: np.ndarray,
    goal: float,
    max_passes: int,
) -> bool:
    """Take a Newton step on x's face, in place. Return True if it ended on a smaller face."""
    face = np.flatnonzero(~penalty.is_at_kink(x))
    if not len(face):
        return False
    total_gradient = penalty.gradient(x) + gradient
    penalty_hessian = penalty.subset(face).hessian(x[face]) if penalty.groups else None
    direction = np.zeros_like(x)
    direction[face] = hessian.solve(
        -total_gradient[face], face, penalty_hessian, goal / 4, max_passes
    )

    # Each entry stops at its kink. The step to the first kink is always downhill, and longer ones
    # often are. So try the whole step, and then those to the kinks ..., 8, 4, 2 and 1.
    kinks, kink_lengths = penalty.next_kinks(x, direction)
    is_ahead = kink_lengths > 0
    breakpoints = np.sort(kink_lengths[is_ahead & (kink_lengths < 1)])
    ranks = 2 ** np.arange(len(breakpoints).bit_length())[::-1]
    lengths = [1.0, *breakpoints[ranks - 1]]
    if penalty.groups:  # a group only passes near its kink, so even that step may be uphill
        lengths.extend(lengths[-1] / 2 ** np.arange(1, MAX_HALVINGS + 1))
    best = None
    best_change = 0.0
    for length in lengths:
        trial = np.where(is_ahead & (kink_lengths <= length), kinks, x + length * direction)
        move = trial - x
        image = hessian.times(move)
        change = dot(move, total_gradient + image / 2) + penalty.excess_over_tangent(x, trial)
        if change < best_change:
            best = trial, image, length
            best_change = change
        elif best:
            break
    if not best:
        return False

    trial, image, length = best
    x[:] = trial
    gradient += image
    if length < BLOCKED_LENGTH:
        hessian.damping = min(max(hessian.damping * FACE_DAMPING_RISE, LEAST_FACE_DAMPING), 1.0)
    else:
        hessian.damping *= FACE_DAMPING_FALL
    return len(breakpoints) > 0
