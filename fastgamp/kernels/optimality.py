"""How far a point is from the minimum of a quadratic plus ``l1 |x|_1 + l2 |x|^2 / 2``.

An entry's *correlation* is the modulus of the quadratic's gradient. If x must not be negative, it
is minus that gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import span


class Optimality(NamedTuple):
    """The sums over the entries that a duality gap and a test for rounding errors need.

    Attributes
    ----------
    l1_norm, squared_norm : float
        Those of x.
    dual_norm : float
        The largest correlation, with the ridge's gradient counted in.
    squared_excess : float
        The sum of the squares by which correlations exceed l1.
    scaled_squared_norm : float
        ``sum(curvature x^2)``.
    squared_subgradient : float
        ``sum(min_norm_subgradient^2 / (curvature + l2))``.
    """

    l1_norm: float
    squared_norm: float
    dual_norm: float
    squared_excess: float
    scaled_squared_norm: float
    squared_subgradient: float


@jit
def measure(
    chunk: int,
    start: int,
    stop: int,
    x: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    levels: np.ndarray,
    positive: int,
    kkt_violations: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write the fields of an `Optimality` to `sums`, and each entry's claim to a working set.

    The `levels` are l1, l2, and the correlation from which an entry at 0 has such a claim. An entry
    that is not 0 has an infinite one.
    """
    l1, l2, threshold = levels[0], levels[1], levels[2]
    l1_norm = squared_norm = dual_norm = 0.0
    squared_excess = scaled_squared_norm = squared_subgradient = 0.0
    for j in span(start, stop):
        correlation = -gradient[j] if positive else abs(gradient[j])
        excess = max(correlation - l1, 0.0)
        squared_excess += excess * excess
        subgradient = excess
        violation = 0.0
        if x[j]:
            slope = gradient[j] + l2 * x[j]
            correlation = -slope if positive else abs(slope)
            subgradient = slope + math.copysign(l1, x[j])
            violation = math.inf
            l1_norm += abs(x[j])
            squared_norm += x[j] * x[j]
            scaled_squared_norm += curvature[j] * x[j] * x[j]
        elif correlation > threshold:
            violation = (correlation - threshold + excess) / math.sqrt(curvature[j])
        kkt_violations[j] = violation
        if subgradient:
            squared_subgradient += subgradient * subgradient / (curvature[j] + l2)
        dual_norm = max(dual_norm, correlation)
    sums[0] = l1_norm
    sums[1] = squared_norm
    sums[2] = dual_norm
    sums[3] = squared_excess
    sums[4] = scaled_squared_norm
    sums[5] = squared_subgradient
