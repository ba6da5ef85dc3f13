"""``F(A x)`` and its derivatives, in as few passes over A as the likelihood allows."""

import functools
from typing import NamedTuple

import numpy as np

from fastgamp.matrices import Normal, collective_property
from fastgamp.methods.convex.objective import Objective, Slopes, Smoothing
from fastgamp.methods.problem import Problem


class Fit(NamedTuple):
    """At one x. The Hessian is taken to be ``A^H diag(weights) A``."""

    z: np.ndarray
    rows: Slopes
    weights: np.ndarray
    gradient: np.ndarray
    diagonal: np.ndarray


class Fitter:
    """Holds a run's products with A."""

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self._objective, self.products = objective, problem.products()
        self._y = problem.likelihood.noise().y
        self._is_least_squares = problem.likelihood.traits.gaussian and not objective.row_width

    @functools.cached_property
    def normal(self) -> Normal:
        return self.products.normal(stride=self._objective.stride)

    def at(self, x: np.ndarray, smoothing: Smoothing, damping: float, z: np.ndarray | None) -> Fit:
        objective = self._objective
        if not self._is_least_squares:
            z = objective.image(self.products, x) if z is None else z
            return self.with_slopes(z, objective.rows(z, smoothing), damping)
        weights, diagonal = self._constant_curvatures
        z, gradient = self.normal.residual(objective.whole(x, objective.mode), self._y)
        rows = Slopes(weights * (z - self._y), weights, z)
        return Fit(z, rows, weights, gradient[objective.movable], diagonal)

    def with_slopes(self, z: np.ndarray, rows: Slopes, damping: float) -> Fit:
        weights, movable = rows.damped(damping), self._objective.movable
        gradient, diagonal = self.products.backward(rows.slope, weights)
        return Fit(z, rows, weights, gradient[movable], diagonal[movable])

    @collective_property
    def _constant_curvatures(self) -> tuple[np.ndarray, np.ndarray]:
        objective = self._objective
        self.normal.weights[:] = weights = objective.at_anchor.curvature
        weight = objective.total(weights.sum()) / max(objective.height, 1)
        is_uneven = np.abs(weights - weight) > 1e-9 * weight
        if objective.total(np.count_nonzero(is_uneven & objective.occupied)):
            return weights, self.products.backward(0, weights)[1][objective.movable]
        return weights, weight * objective.squares
