"""Line searches and comparisons, from the objective's slopes alone.

A model that is known by its denoiser has slopes but no values. Near the optimum, slopes also keep
digits that differences of values have lost.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.linalg.vectors import dot
from fastgamp.methods.convex.objective import Derivatives, Objective, Smoothing
from fastgamp.methods.problem import Problem, Start

# A search ends at a slope that is at most these shares of its first: downhill, and uphill.
MAX_FINAL_DESCENT = 0.1
MAX_FINAL_ASCENT = 0.01
# Each trial cuts the bracket by this share at least, and most cut it by far more.
LEAST_CUT = 0.1
MAX_TRIALS = 30
# If so many slopes cannot tell which end of a line is higher, the two are as good as equal.
MAX_SLOPES = 256
# The ends of a line may be at kinks, so the penalty's slope is taken this far inside them.
INSIDE = 1e-9

Slope = Callable[[float], float]


class Trial(NamedTuple):
    """A step's length, the z that it leads to, and F's derivatives there."""

    length: float
    z: np.ndarray
    rows: Derivatives


class Line:
    """The objective on the points ``x + length dx``, whose images are ``z + length dz``."""

    def __init__(
        self,
        objective: Objective,
        smoothing: Smoothing,
        x: np.ndarray,
        z: np.ndarray,
        dx: np.ndarray,
        dz: np.ndarray,
    ) -> None:
        self._objective = objective
        self._smoothing = smoothing
        self._x = x
        self._dx = dx
        self._z = z
        self._dz = dz
        self._first_ridge_slope = self._ridge_curvature = 0.0
        if objective.has_ridge:
            ridge_image = objective.l2 * dx
            self._first_ridge_slope = dot(x - objective.centre, ridge_image)
            self._ridge_curvature = dot(dx, ridge_image)
        if objective.has_kinks:
            self._moved = objective.penalty.whole_groups(np.flatnonzero(dx != 0))
            self._penalty = objective.penalty.subset(self._moved)
        self.last_trial: Trial | None = None

    def slope(self, length: float) -> float:
        """Return the objective's derivative by the length, and record the `last_trial`."""
        objective = self._objective
        z = self._z + length * self._dz
        rows = objective.row_derivatives(z, self._smoothing)
        self.last_trial = Trial(length, z, rows)
        if objective.column_width is None:
            prior_slope = self._first_ridge_slope + length * self._ridge_curvature
        else:
            columns = objective.column_derivatives(self._x + length * self._dx, self._smoothing)
            prior_slope = dot(columns.slope, self._dx)
        prior_slope = objective.shared(prior_slope + self.penalty_slope(length))
        return prior_slope + objective.total(dot(rows.slope, self._dz))

    def penalty_slope(self, length: float) -> float:
        """Return the nonsmooth penalty's derivative by the length, which is from 0 to 1."""
        if not self._objective.has_kinks:
            return 0.0
        dx = self._dx[self._moved]
        x = self._x[self._moved] + min(max(length, INSIDE), 1 - INSIDE) * dx
        return dot(self._penalty.gradient(x), dx)


def step_length(slope: Slope, first_slope: float, longest: float) -> float:
    """Return a length near which a convex function stops falling, or the `longest`.

    `first_slope` is ``slope(0)``. The search is the secant method, from a length of 1.
    """
    if not first_slope < 0:
        return 0.0
    low = 0.0
    low_slope = first_slope
    high = np.inf
    high_slope = np.inf
    length = 1.0
    for _ in range(MAX_TRIALS):
        trial_slope = slope(length)
        is_long_enough = length == longest or trial_slope >= MAX_FINAL_DESCENT * first_slope
        if is_long_enough and trial_slope <= -MAX_FINAL_ASCENT * first_slope:
            return length
        if trial_slope < 0:
            low = length
            low_slope = trial_slope
        else:  # it is uphill, or has overflowed
            high = length
            high_slope = trial_slope

        if high < np.inf:
            secant = low_slope / (low_slope - high_slope)
            share = min(max(secant, LEAST_CUT), 1 - LEAST_CUT) if secant > 0 else LEAST_CUT
            length = low + (high - low) * share
        elif trial_slope > first_slope:
            length = min(length * first_slope / (first_slope - trial_slope), longest)
        else:
            length = longest
    return low


@np.errstate(all="ignore")
def is_worse_than_start(problem: Problem, start: Start, x: np.ndarray) -> bool:
    """Return True if the objective is higher at x, which the prior allows, than at the start."""
    objective = Objective.of(problem, start)
    first_x = objective.movable_part(start.state.x).astype(x.dtype)
    if objective.has_kinks:
        is_infeasible = np.any(first_x != objective.penalty.project(first_x))
        if objective.shared(is_infeasible):
            return False
    products = problem.products()
    narrow_envelopes = Smoothing(sharpness=problem.A.eps**-0.5)
    first_z = products.times(objective.embed(first_x, objective.prior_mode))
    dx = x[objective.movable] - first_x
    dz = products.times(objective.embed(dx))
    return _rises(Line(objective, narrow_envelopes, first_x, first_z, dx, dz).slope)


def _rises(slope: Slope) -> bool:
    """Return True if a convex function is higher at 1 than at 0.

    Its slopes never fall, so their left and right Riemann sums bound the difference. The grid is
    halved until those agree in sign.
    """
    slopes = np.array([slope(0.0), slope(1.0)])
    while slopes[:-1].sum() <= 0 < slopes[1:].sum() and len(slopes) < MAX_SLOPES:
        lengths = np.linspace(0, 1, 2 * len(slopes) - 1)
        refined = np.empty(len(lengths))
        refined[::2] = slopes
        refined[1::2] = [slope(length) for length in lengths[1::2]]
        slopes = refined
    return not slopes[:-1].sum() + slopes[1:].sum() <= 0  # an overflow counts as a rise
