"""An x with the objective's derivatives there, and how near they show the optimum to be."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np

from fastgamp.common import ROUNDING_ERRORS, Pair
from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.matrices import Normal, Products, collective_property
from fastgamp.methods.convex.objective import Derivatives, Objective, Smoothing

# Weights that are within this share of their mean are taken to be equal.
EQUAL_WEIGHTS = 1e-9


class Point(NamedTuple):
    """An iterate, at which the Hessian is taken to be ``A^H diag(weights) A + diag(ridge)``.

    Attributes
    ----------
    x, z : ndarray
    rows, columns : Derivatives
        Those of F at z, and those of G's smooth term at x.
    weights, ridge : ndarray
        Their curvatures, which are damped if they are an envelope's.
    data_diagonal, diagonal : ndarray
        The diagonal of the Hessian's first term, and a positive one for the whole.
    gradient : ndarray
        That of the smooth terms.
    min_norm_subgradient : ndarray
        That of the whole objective. It is 0 at the optimum.
    squared_slopes : float
        ``|rows.slope|^2``, over all processes.
    misfit : float
        That over the mean weight: for Gaussian noise, the squared residual in its deviations.
    """

    x: np.ndarray
    z: np.ndarray
    rows: Derivatives
    columns: Derivatives
    weights: np.ndarray
    ridge: np.ndarray
    data_diagonal: np.ndarray
    diagonal: np.ndarray
    gradient: np.ndarray
    min_norm_subgradient: np.ndarray
    squared_slopes: float
    misfit: float

    def moved(self, x: np.ndarray, gradient: np.ndarray, objective: Objective) -> Self:
        """Return the point with another x and gradient. Its z, `rows` and `columns` are stale."""
        subgradient = objective.min_norm_subgradient(x, gradient)
        return self._replace(x=x, gradient=gradient, min_norm_subgradient=subgradient)

    @property
    def squared_subgradient(self) -> float:
        """Twice what the objective would fall by, if the Hessian were its diagonal."""
        return dot(self.min_norm_subgradient, self.min_norm_subgradient / self.diagonal)

    def rounding_floor(self, objective: Objective) -> float:
        """Return the `squared_subgradient` that the rounding errors of products can make."""
        squared_size = dot(self.x, self.diagonal * self.x) + self.misfit
        return (ROUNDING_ERRORS * objective.eps) ** 2 * squared_size

    def relative_subgradient(self, objective: Objective) -> float:
        """Return the norm of the least subgradient, with each entry over the prior's own slope.

        For a ridge this bounds the relative error of x, and for a lasso half that of the objective.
        A flat prior has no slope, so there the data's takes its place: that for a change of z as
        large as the noise, or as the whole of z if that is less. The error of x, in standard
        errors, is then at most this times the condition number of A.
        """
        if objective.column_width is None:
            offset = self.x - objective.centre
            ridge_slopes = np.sqrt(objective.l2 * dot(offset, objective.l2 * offset))
            units = objective.penalty.l1 + ridge_slopes
        else:
            units = np.abs(self.columns.slope)
        if not units.all():
            if objective.row_width:
                squares = objective.column_squares * self.squared_slopes
            else:
                squares = self.diagonal * min(dot(self.x, self.diagonal * self.x), 1.0)
            units = np.where(units > 0, units, np.sqrt(squares))
        if not units.all():
            return float(self.min_norm_subgradient.any())
        return math.sqrt(squared_norm(self.min_norm_subgradient / units))


class Evaluator:
    """Makes the points of one objective, in as few passes over A as its likelihood allows.

    Its methods take the `damping` of `Derivatives.damped_curvature`.
    """

    def __init__(self, objective: Objective, products: Products) -> None:
        self._objective = objective
        self._products = products
        likelihood = objective.likelihood
        self._y = likelihood.noise().y
        self._is_least_squares = likelihood.traits.gaussian and not objective.row_width

    @functools.cached_property
    def normal(self) -> Normal:
        """The product with ``A^H W A``. Its user sets W, which for least squares never changes."""
        return self._products.normal(stride=self._objective.classes)

    def at(
        self, x: np.ndarray, smoothing: Smoothing, damping: float, z: np.ndarray | None = None
    ) -> Point:
        """Return the point at x. Its `z`, if known, may spare a product with A."""
        objective = self._objective
        if not self._is_least_squares:
            if z is None:
                z = objective.image(self._products, x)
            return self.given_rows(
                x, z, objective.row_derivatives(z, smoothing), smoothing, damping
            )
        weights, data_diagonal = self._constant_curvatures
        z, gradient = self.normal.residual(objective.embed(x, objective.prior_mode), self._y)
        rows = Derivatives(weights * (z - self._y), weights, z)
        data_gradient = gradient[objective.movable]
        return self._point(x, z, rows, weights, data_gradient, data_diagonal, smoothing, damping)

    def given_rows(
        self, x: np.ndarray, z: np.ndarray, rows: Derivatives, smoothing: Smoothing, damping: float
    ) -> Point:
        """Return the point at x, whose z and whose derivatives of F are known."""
        weights = rows.damped_curvature(damping)
        if self._objective.is_smooth_ridge:
            gradient = self._products.adjoint_times(rows.slope)
            diagonal = np.zeros(len(x))
        else:
            gradient, diagonal = self._products.backward(rows.slope, weights)
        data_gradient = gradient[self._objective.movable]
        data_diagonal = diagonal[self._objective.movable]
        return self._point(x, z, rows, weights, data_gradient, data_diagonal, smoothing, damping)

    def _point(
        self,
        x: np.ndarray,
        z: np.ndarray,
        rows: Derivatives,
        weights: np.ndarray,
        data_gradient: np.ndarray,
        data_diagonal: np.ndarray,
        smoothing: Smoothing,
        damping: float,
    ) -> Point:
        """Return the point that adds G's part to these derivatives of ``F(A x)``."""
        objective = self._objective
        columns = objective.column_derivatives(x, smoothing)
        ridge = columns.damped_curvature(damping)
        gradient = data_gradient + columns.slope
        squared_slopes, total_weight = objective.total((squared_norm(rows.slope), weights.sum()))
        misfit = squared_slopes * objective.row_count / total_weight if total_weight else 0.0
        return Point(
            x=x,
            z=z,
            rows=rows,
            columns=columns,
            weights=weights,
            ridge=ridge,
            data_diagonal=data_diagonal,
            diagonal=self._positive_diagonal(data_diagonal, ridge),
            gradient=gradient,
            min_norm_subgradient=objective.min_norm_subgradient(x, gradient),
            squared_slopes=float(squared_slopes),
            misfit=float(misfit),
        )

    def under_new_ridge(self, point: Point, smoothing: Smoothing) -> Point:
        """Return a point again after the objective's `l2` has changed, with no pass over A."""
        objective = self._objective
        columns = objective.column_derivatives(point.x, smoothing)
        data_gradient = point.gradient - point.ridge * (point.x - objective.centre)
        gradient = data_gradient + columns.slope
        return point._replace(
            columns=columns,
            ridge=columns.curvature,
            diagonal=self._positive_diagonal(point.data_diagonal, columns.curvature),
            gradient=gradient,
            min_norm_subgradient=objective.min_norm_subgradient(point.x, gradient),
        )

    def _positive_diagonal(self, data_diagonal: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        diagonal = data_diagonal + ridge
        return np.where(diagonal > 0, diagonal, self._objective.column_squares)

    @collective_property
    def _constant_curvatures(self) -> Pair:
        """The `weights` and the `data_diagonal` of least squares. Equal weights need no pass."""
        objective = self._objective
        weights = objective.reference_derivatives.curvature
        self.normal.weights[:] = weights
        if objective.is_smooth_ridge:
            return weights, np.zeros(len(objective.column_squares))
        mean = objective.total(weights.sum()) / max(objective.row_count, 1)
        differs = np.abs(weights - mean) > EQUAL_WEIGHTS * mean
        if objective.total(np.count_nonzero(differs & objective.occupied)):
            _, diagonal = self._products.backward(0, weights)
            return weights, diagonal[objective.movable]
        return weights, mean * objective.column_squares
