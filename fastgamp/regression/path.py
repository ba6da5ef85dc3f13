"""The elastic net along a path of penalties, each solved from the last to a duality gap.

With weights w that add up to 1, it minimises::

    sum_i w_i (y_i - X_i coef - intercept)^2 / 2  +  l1 |coef|_1  +  l2 |coef|^2 / 2

A step checks every column, and then minimises on a `fastgamp.methods.convex.working_set`.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import EPS
from fastgamp.kernels import optimality
from fastgamp.kernels.optimality import Optimality
from fastgamp.kernels.task import Task
from fastgamp.linalg import blas
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix, Products, Standardised
from fastgamp.methods.convex import working_set
from fastgamp.methods.convex.builder import HessianBuilder
from fastgamp.methods.convex.method import NOISE_ROUNDINGS
from fastgamp.methods.convex.penalties import NonsmoothPenalty
from fastgamp.methods.progress import AT_ROUNDING
from fastgamp.regression.table import FeatureTable

# A gap falls about as the subgradient does, and a step aims at this share of the tolerance.
GAP_MARGIN = 0.3
# A gap bounds only the square of the coefficients' error. So a fit whose coefficients are read, and
# not only its score, aims at this share of the tolerance.
FINE_GAP = 0.01
# A step may well bring in a column whose correlation has reached this share of the penalty.
NEARLY_ACTIVE = 0.9


class Solution(NamedTuple):
    """The fit for one penalty, and its duality gap."""

    coef: np.ndarray
    intercept: float
    gap: float
    n_iter: int
    converged: bool


class _Point(NamedTuple):
    """The coefficients of the table's columns, the residual, and the squared loss's gradient."""

    x: np.ndarray
    residual: np.ndarray
    gradient: np.ndarray


def duality_gap(
    *,
    squared_residual: float,
    residual_dot_y: float,
    l1: float,
    norm: float,
    dual_norm: float,
    l2: float = 0.0,
    squared_norm: float = 0.0,
    squared_excess: float = 0.0,
) -> float:
    """Return a bound on how far x is above the minimum of a group lasso with a ridge.

    For the residual ``r = y - A x``, and groups g that may be single entries, the objective is::

        |r|^2 / 2  +  l1 sum_g |x_g|  +  l2 |x|^2 / 2

    One dual point is r, scaled down until it is feasible. With a ridge, r itself is another.

    Parameters
    ----------
    squared_residual, residual_dot_y : float
        ``|r|^2`` and ``r . y``.
    norm, squared_norm : float
        ``sum_g |x_g|`` and ``|x|^2``.
    dual_norm : float
        ``max_g |A_g^T r - l2 x_g|``.
    squared_excess : float
        ``sum_g max(|A_g^T r| - l1, 0)^2``.
    """
    squares = squared_residual + l2 * squared_norm
    primal = squares / 2 + l1 * norm
    scale = l1 / max(dual_norm, l1) if l1 else 0.0
    dual = scale * residual_dot_y - scale**2 * squares / 2
    if l2:
        dual = max(dual, residual_dot_y - squared_residual / 2 - squared_excess / (2 * l2))
    return max(primal - dual, 0.0)


class Path:
    """Solves one penalty after another on a table. Call `set_target` first.

    Parameters
    ----------
    table : Table
    weights : ndarray
        Those of its rows. They must be positive, and are scaled to add up to 1.
    positive : bool
        Whether the coefficients are confined to ``coef >= 0``.
    """

    def __init__(self, table: FeatureTable, weights: np.ndarray, positive: bool) -> None:
        n = table.shape[1]
        self._table = table
        self._weights = weights = weights / weights.sum()
        self._positive = positive
        self._A: Matrix = table
        means = np.zeros(n)
        if table.has_intercept:
            means = table.adjoint_times(weights)
            self._A = Standardised(table, means, scales=np.ones(n))
        self._feature_means = means + table.shifts
        _, self._curvature = table.deviations(weights, means)

        products = Products(self._A)
        self._normal = products.normal(weights)
        self._hessians = HessianBuilder(products, memo={}, keeps_gram=True)
        self._passes = 0  # of the last minimisation that made any
        self._check = _OptimalityCheck(self._curvature, positive)

    def set_target(self, y: np.ndarray, start: np.ndarray | None = None) -> None:
        """Begin a path for the target y, from the coefficients `start` or else from 0."""
        self._y_mean = 0.0
        if self._table.has_intercept:
            self._y_mean = y[0] + dot(self._weights, y - y[0])  # which is exact for a constant
        self._y = y - self._y_mean
        self._y_power = dot(self._weights * self._y, self._y)
        x = np.zeros(self._A.shape[1]) if start is None else start[self._table.kept].astype(float)
        self._point = self._point_at(np.maximum(x, 0) if self._positive else x)
        self._last_two: list[tuple[float, _Point]] = []  # solutions, each after its penalty

    def largest_penalty(self) -> float:
        """Return the least l1 that leaves all coefficients 0. The path must be at 0."""
        return self._check.measure(self._point, l1=0.0, l2=0.0).dual_norm

    @np.errstate(divide="ignore", invalid="ignore")
    def solve(self, l1: float, l2: float, tol: float, max_iter: int) -> Solution:
        """Step until the gap is at most `tol` times the weighted mean square of the centred y."""
        gap_goal = tol * self._y_power
        point = self._extrapolated(l1 + l2)
        last_squared_subgradient = math.inf
        for n_iter in range(max_iter + 1):
            sums = self._check.measure(point, l1, l2)
            gap = self._gap(point, sums, l1, l2)
            # No gap can close on rounding errors, and without a penalty there is no other test.
            squared_subgradient = sums.squared_subgradient
            floor = (NOISE_ROUNDINGS * EPS) ** 2 * (self._y_power + sums.scaled_squared_norm)
            has_stalled = last_squared_subgradient <= squared_subgradient <= AT_ROUNDING**2 * floor
            is_at_rounding = has_stalled or squared_subgradient <= floor
            converged = is_at_rounding or gap <= gap_goal
            if converged or n_iter == max_iter:
                break
            reduction = GAP_MARGIN * gap_goal / gap if l1 or l2 else 0.0
            with blas.within_quota():
                point = self._step(point, l1, l2, max(reduction**2 * squared_subgradient, floor))
            last_squared_subgradient = squared_subgradient

        self._point = point
        self._last_two = [*self._last_two[-1:], (l1 + l2, point)]
        coef = np.zeros(self._table.width)
        coef[self._table.kept] = point.x
        intercept = self._y_mean - dot(self._feature_means, point.x)
        if is_at_rounding:
            gap = min(gap, squared_subgradient)
        return Solution(coef, intercept, gap, n_iter, converged)

    def solve_finely(self, l1: float, l2: float, tol: float, max_iter: int) -> Solution:
        """Solve to well within `tol`, but count the fit as converged if it has reached that."""
        solution = self.solve(l1, l2, FINE_GAP * tol, max_iter)
        is_within_tol = solution.gap <= tol * self._y_power
        return solution._replace(converged=solution.converged or is_within_tol)

    def _point_at(self, x: np.ndarray) -> _Point:
        residual = self._y - self._A.times(x)
        return _Point(x, residual, -self._A.adjoint_times(self._weights * residual))

    def _extrapolated(self, penalty: float) -> _Point:
        """Return a start for this penalty, on the line through the last two solutions.

        A lasso's path is such a line until a column enters or leaves.
        """
        if len(self._last_two) < 2:
            return self._point
        (earlier_penalty, earlier), (last_penalty, last) = self._last_two
        if earlier_penalty == last_penalty:
            return last
        share = min((penalty - last_penalty) / (last_penalty - earlier_penalty), 1.0)
        x = last.x + share * (last.x - earlier.x)
        has_crossed_zero = (x * last.x <= 0) & (x != 0)
        if has_crossed_zero.any():
            x[has_crossed_zero] = 0
            return self._point_at(x)
        residual = last.residual + share * (last.residual - earlier.residual)
        gradient = last.gradient + share * (last.gradient - earlier.gradient)
        return _Point(x, residual, gradient)

    def _gap(self, point: _Point, sums: Optimality, l1: float, l2: float) -> float:
        weighted_residual = self._weights * point.residual
        return duality_gap(
            squared_residual=dot(weighted_residual, point.residual),
            residual_dot_y=dot(weighted_residual, self._y),
            l1=l1,
            norm=sums.l1_norm,
            dual_norm=sums.dual_norm,
            l2=l2,
            squared_norm=sums.squared_norm,
            squared_excess=sums.squared_excess,
        )

    def _step(self, point: _Point, l1: float, l2: float, goal: float) -> _Point:
        """Return the minimum on a working set, which the last check of this point chooses."""
        members = working_set.choose_members(self._check.kkt_violations)
        size = len(members)
        hessian = self._hessians.build(
            members,
            weights=self._weights,
            normal=lambda: self._normal,
            ridge=np.full(size, l2, float),
            diagonal=self._curvature[members] + l2,
            passes=self._passes,
            newcomers=size - int(np.count_nonzero(point.x[members])),
        )
        penalty = NonsmoothPenalty(
            l1=np.full(size, l1, float),
            low=np.full(size, 0.0 if self._positive else -np.inf),
            high=np.full(size, np.inf),
        )
        x = point.x.copy()
        gradient = point.gradient[members] + l2 * x[members]
        x[members] = working_set.minimise(hessian, penalty, x[members], gradient, goal)
        self._passes = hessian.passes or self._passes
        return self._point_at(x)


class _OptimalityCheck:
    """The kernel `optimality.measure`, bound once to buffers for all the points of a path.

    Attributes
    ----------
    kkt_violations : ndarray
        Those of the last point, in the form that `working_set.choose_members` takes.
    """

    def __init__(self, curvature: np.ndarray, positive: bool) -> None:
        self._x, self._gradient, self.kkt_violations = np.zeros((3, len(curvature)))
        self._levels = np.zeros(3)
        self._sums = np.zeros(len(Optimality._fields))
        self._task = Task(
            optimality.measure,
            self._x,
            self._gradient,
            curvature,
            self._levels,
            int(positive),
            self.kkt_violations,
            self._sums,
        )

    def measure(self, point: _Point, l1: float, l2: float) -> Optimality:
        """Return how far a point is from the minimum under these penalties."""
        self._x[:] = point.x
        self._gradient[:] = point.gradient
        self._levels[:] = l1, l2, NEARLY_ACTIVE * l1
        self._task(0, 0, len(point.x))
        return Optimality(*self._sums.tolist())
