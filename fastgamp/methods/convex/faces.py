"""Minimises a convex quadratic plus kinks.

A first-order method finds which entries rest on a kink. On the others, the *face*, the objective
is smooth, and a linear solve finishes what correlated columns would make slow.
"""

import numpy as np

from fastgamp.linalg.krylov import dot
from fastgamp.methods.convex.hessians import Hessian
from fastgamp.methods.convex.kinks import Kinks

# In a row, each smaller than the last; then descent may free entries again.
MAX_FACES = 10
# A step across a face shorter than this is damped, from this on.
BLOCKED = 0.1
FACE_DAMPING = 1e-8
# That damping, as steps are blocked or not.
FACE_RISE = 10.0
FACE_FALL = 0.3


def minimise(
    hessian: Hessian, kinks: Kinks, x: np.ndarray, gradient: np.ndarray, goal: float
) -> np.ndarray:
    """Go from x, where the quadratic has `gradient`, until the imbalance is down to `goal`."""
    x, gradient = x.copy(), gradient.copy()

    def is_done() -> bool:
        imbalance = gradient + kinks.reaction(x, gradient)
        return not dot(imbalance, imbalance / hessian.diagonal) > goal

    for passes in hessian.rounds:
        hessian.descend(x, gradient, kinks, goal, passes)
        if is_done():
            break
        for _ in range(MAX_FACES):
            if _cross_face(hessian, kinks, x, gradient, goal, passes):
                break
        if is_done():
            break
    return x


def _cross_face(
    hessian: Hessian, kinks: Kinks, x: np.ndarray, gradient: np.ndarray, goal: float, passes: int
) -> bool:
    """Move towards the least point of x's face, in place. False if kinks came in the way."""
    face = np.flatnonzero(~kinks.holds(x))
    if not len(face):
        return True
    slope, direction = kinks.slope(x) + gradient, np.zeros_like(x)
    bend = kinks.of(face).bend(x[face]) if kinks.groups else None
    direction[face] = hessian.solve(-slope[face], face, bend, goal / 4, passes)
    ends, reach = kinks.ahead(x, direction)
    breaks = np.sort(reach[(reach > 0) & (reach < 1)])

    # Stop each entry at its kink. The first of those is always downhill, and later ones often are.
    least, best = 0.0, None
    for length in [1.0, *breaks[2 ** np.arange(len(breaks).bit_length())[::-1] - 1]]:
        found = np.where((reach > 0) & (reach <= length), ends, x + length * direction)
        response = hessian.times(found - x)
        change = dot(found - x, slope + response / 2) + kinks.remainder(x, found)
        if change < least:
            least, best = change, (found, gradient + response, length)
        elif best:
            break
    if not best:
        return True
    x[:], gradient[:], length = best
    # On a face that is nearly singular, an undamped step meets a kink long before its end.
    if length < BLOCKED:
        hessian.damping = min(max(hessian.damping * FACE_RISE, FACE_DAMPING), 1.0)
    else:
        hessian.damping *= FACE_FALL
    return not len(breaks)
