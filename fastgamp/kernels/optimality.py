"""How far a point is from the least of a quadratic plus ``l1 |x|_1 + l2 |x|^2 / 2``."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span


class Survey(NamedTuple):
    """Sums over the entries. A pull is the quadratic's downhill slope, in a way that is allowed."""

    used: float  # how many are not 0
    absolute: float  # |x|_1
    square: float  # |x|^2
    energy: float  # x^2 times the curvature
    left: float  # the least subgradient's square, over the curvature
    beyond: float  # the square of the pull beyond l1
    strongest: float  # the largest pull, with the ridge's


@jit
def survey(
    chunk: int,
    start: int,
    stop: int,
    given: np.ndarray,
    penalties: np.ndarray,
    positive: int,
    urges: np.ndarray,
    out: np.ndarray,
) -> None:
    """It is `given` x, the quadratic's gradient and its curvature, and writes a `Survey`.

    The `penalties` are l1, l2, and the pull from which an entry at 0 has an urge to move. An entry
    that is in use has an infinite one.
    """
    l1, l2, near = penalties[0], penalties[1], penalties[2]
    used = absolute = square = energy = left = beyond = strongest = 0.0
    for j in span(start, stop):
        x, slope, curvature = given[0, j], given[1, j], given[2, j]
        pull, urges[j] = -slope if positive else abs(slope), 0.0
        excess = max(pull - l1, 0.0)
        beyond += excess * excess
        if x:
            slope += l2 * x
            pull, urges[j] = -slope if positive else abs(slope), math.inf
            used, absolute, square = used + 1, absolute + abs(x), square + x * x
            energy, excess = energy + curvature * x * x, slope + math.copysign(l1, x)
        elif pull > near:
            urges[j] = (pull - near + excess) / math.sqrt(curvature)
        if excess:
            left += excess * excess / (curvature + l2)
        strongest = max(strongest, pull)
    for k, value in enumerate((used, absolute, square, energy, left, beyond, strongest)):
        out[k] = value
