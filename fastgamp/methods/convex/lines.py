"""What its slopes along a line tell of the objective."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastgamp.linalg.krylov import dot
from fastgamp.matrices import Products
from fastgamp.methods.convex.objective import Objective, Slopes, Smoothing
from fastgamp.methods.problem import Problem, Start

# A line search's last slope, down or up, over its first.
FLAT_ENOUGH = 0.1
OVERSHOOT = 0.01
# Each cuts the bracket by a tenth at least, and most by far more.
MAX_LINE_TRIALS = 30
# That compare two objectives; a difference which these miss is a tie.
MAX_SLOPES = 256

Slope = Callable[[float], float]


class Line:
    """``x + t dx``, where A takes x to z. It keeps what it found `last`: t, z and F's slopes."""

    def __init__(
        self, objective: Objective, A: Products, x: np.ndarray, z: np.ndarray, dx: np.ndarray
    ) -> None:
        self._objective, self._x, self._z, self._dx = objective, x, z, dx
        self._dz = A.times(objective.whole(dx, 0))
        stiffness = objective.l2 * dx
        self._ridge_slope = dot(x - objective.centre, stiffness), dot(dx, stiffness)
        self.last: tuple[float, np.ndarray, Slopes] | None = None

    def slope(self, smoothing: Smoothing, t: float) -> float:
        """The objective's derivative by t."""
        objective, z = self._objective, self._z + t * self._dz
        self.last = t, z, (rows := objective.rows(z, smoothing))
        if objective.column_width is None:
            own = self._ridge_slope[0] + t * self._ridge_slope[1]
        else:
            own = dot(objective.columns(self._x + t * self._dx, smoothing).slope, self._dx)
        return objective.shared(own + self.kink_slope(t)) + objective.total(
            dot(rows.slope, self._dz)
        )

    def kink_slope(self, t: float) -> float:
        """That of the kinks alone. At t = 0 or 1, it is taken between the two."""
        if not self._objective.has_kinks:
            return 0.0
        x = self._x + min(max(t, 1e-9), 1 - 1e-9) * self._dx
        return dot(self._objective.kinks.slope(x), self._dx)


def step_length(slope: Slope, first: float, longest: float) -> float:
    """A length near which the function stops falling, or the `longest`. `first` is ``slope(0)``."""
    (low, low_slope), (high, high_slope), length = (0.0, first), (np.inf, np.inf), 1.0
    for _ in range(MAX_LINE_TRIALS if first < 0 else 0):
        found = slope(length)
        if found <= -OVERSHOOT * first and (length == longest or found >= FLAT_ENOUGH * first):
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


@np.errstate(all="ignore")
def is_worse_than_start(problem: Problem, start: Start, x: np.ndarray) -> bool:
    """Whether the objective is higher at x, which the prior allows, than at the start."""
    objective, A = Objective(problem, start), problem.products()
    first = np.full(len(x), start.state.x, x.dtype)[objective.movable]
    if objective.has_kinks and objective.shared(np.any(first != objective.kinks.inside(first))):
        return False
    line = Line(objective, A, first, objective.image(A, first), x[objective.movable] - first)
    return _rises(partial(line.slope, Smoothing(sharpness=problem.A.eps**-0.5)))


def _rises(slope: Slope) -> bool:
    """Whether the function is higher at 1 than at 0. Its slopes never fall, so they bound that."""
    slopes = [slope(0.0), slope(1.0)]
    while sum(slopes[:-1]) <= 0 < sum(slopes[1:]) and len(slopes) < MAX_SLOPES:
        between = np.linspace(0, 1, 2 * len(slopes) - 1)[1::2]
        slopes = [slopes[0], *np.transpose([[*map(slope, between)], slopes[1:]]).flat]
    return not sum(slopes[:-1]) + sum(slopes[1:]) <= 0
