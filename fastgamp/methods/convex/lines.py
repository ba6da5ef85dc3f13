"""What the slopes along a line tell of a convex function."""

from collections.abc import Callable

import numpy as np

from fastgamp.control import tuning

Slope = Callable[[float], float]


def step_length(slope: Slope, first: float, longest: float) -> float:
    """A length near which the function stops falling, or the `longest`. `first` is ``slope(0)``."""
    (low, low_slope), (high, high_slope), length = (0.0, first), (np.inf, np.inf), 1.0
    for _ in range(tuning.MAX_LINE_TRIALS if first < 0 else 0):
        found = slope(length)
        if found <= -0.01 * first and (length == longest or found >= 0.1 * first):
            return length
        if found < 0:
            low, low_slope = length, found
        else:  # or it has overflowed
            high, high_slope = length, found
        if high == np.inf:
            length = min(length * first / (first - found), longest) if found > first else longest
        else:
            secant = low_slope / (low_slope - high_slope)
            length = low + (high - low) * (min(max(secant, 0.1), 0.9) if secant > 0 else 0.1)
    return low


def rises(slope: Slope) -> bool:
    """Whether the function is higher at 1 than at 0. Its slopes never fall, so they bound that."""
    slopes = [slope(0.0), slope(1.0)]
    while sum(slopes[:-1]) <= 0 < sum(slopes[1:]) and len(slopes) < tuning.MAX_SLOPES:
        between = np.linspace(0, 1, 2 * len(slopes) - 1)[1::2]
        slopes = [slopes[0], *np.transpose([[*map(slope, between)], slopes[1:]]).flat]
    return not sum(slopes[:-1]) + sum(slopes[1:]) <= 0
