"""An x with the objective's derivatives there, and how near they show the optimum to be."""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from fastgamp.common import ROUNDING_ERRORS, Index, Pair
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import dot, squared_norm, weighted_squares
from fastgamp.matrices import Normal, Products, collective_property
from fastgamp.methods.convex.columns import ColumnSource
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
    active : ndarray or slice
        The entries at which x or the objective's least subgradient may differ from 0. Most work on
        a sparse x keeps to them.
    subgradient : ndarray
        That least subgradient, on the active entries. It is 0 at the optimum.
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
    active: Index
    subgradient: np.ndarray
    squared_slopes: float
    misfit: float

    def moved(self, x: np.ndarray, gradient: np.ndarray, objective: Objective) -> Self:
        """Return the point with another x and gradient. Its z, `rows` and `columns` are stale."""
        active, subgradient = objective.least_subgradient(x, gradient)
        return self._replace(x=x, gradient=gradient, active=active, subgradient=subgradient)

    @property
    def squared_subgradient(self) -> float:
        """Twice what the objective would fall by, if the Hessian were its diagonal."""
        return dot(self.subgradient, self.subgradient / self.diagonal[self.active])

    @property
    def squared_size(self) -> float:
        """``sum(diagonal |x|^2)``."""
        return weighted_squares(self.x[self.active], self.diagonal[self.active])

    def rounding_floor(self, objective: Objective) -> float:
        """Return the `squared_subgradient` that the rounding errors of products can make."""
        return (ROUNDING_ERRORS * objective.eps) ** 2 * (self.squared_size + self.misfit)

    def relative_subgradient(self, objective: Objective) -> float:
        """Return the norm of the least subgradient, with each entry over the prior's own slope.

        For a ridge this bounds the relative error of x, and for a lasso half that of the objective.
        A flat prior has no slope, so there the data's takes its place: that for a change of z as
        large as the noise, or as the whole of z if that is less. The error of x, in standard
        errors, is then at most this times the condition number of A.
        """
        active = self.active
        if objective.column_width is not None:
            units = np.abs(self.columns.slope[active])
        else:
            units = objective.penalty.l1[active]
            if objective.has_ridge:
                squared_offset = weighted_squares(self.x - objective.centre, objective.l2)
                units = units + np.sqrt(objective.l2[active] * squared_offset)
        if not units.all():
            if objective.row_width:
                squares = objective.column_squares[active] * self.squared_slopes
            else:
                squares = self.diagonal[active] * min(self.squared_size, 1.0)
            units = np.where(units > 0, units, np.sqrt(squares))
        if not units.all():
            return float(self.subgradient.any())
        return math.sqrt(squared_norm(self.subgradient / units))


class DataTerm(NamedTuple):
    """The derivatives of ``F(A x)`` at one x, which hold under any prior.

    Attributes
    ----------
    z, rows, weights
        As in a `Point`.
    gradient, diagonal : ndarray
        For the movable entries.
    """

    z: np.ndarray
    rows: Derivatives
    weights: np.ndarray
    gradient: np.ndarray
    diagonal: np.ndarray


class _LastDataTerm(NamedTuple):
    """A data term, and all that decided it. The next penalty of a path starts from the same."""

    likelihood: Likelihood
    settings: tuple[object, ...]
    x: np.ndarray
    term: DataTerm


class Evaluator:
    """Makes the points of one objective, in as few passes over A as its likelihood allows.

    Its methods take the `damping` of `Derivatives.damped_curvature`.

    Parameters
    ----------
    objective : Objective
    products : Products
    memo : dict
        It keeps the last data term, as `Matrix.memo` does.
    source : ColumnSource, optional
        That of A's columns, if x is sparse and they are. They then give its image.
    """

    def __init__(
        self,
        objective: Objective,
        products: Products,
        memo: dict[object, Any],
        source: ColumnSource | None,
    ) -> None:
        self._objective = objective
        self._products = products
        self._memo = memo
        self._source = source
        self._y = objective.likelihood.noise().y

    @functools.cached_property
    def normal(self) -> Normal:
        """The product with ``A^H W A``. Its user sets W, which for least squares never changes."""
        return self._products.normal(stride=self._objective.classes)

    def image(self, whole: np.ndarray) -> np.ndarray:
        """Return the product of A and a vector that has all of x's entries."""
        support = np.flatnonzero(whole != 0)
        if not len(support):
            return np.zeros(self._products.shape[0], whole.dtype)
        if self._source:
            return self._source.take(support).times(whole[support])
        return self._products.times(whole)

    def at(
        self, x: np.ndarray, smoothing: Smoothing, damping: float, z: np.ndarray | None = None
    ) -> Point:
        """Return the point at x. Its `z`, if known, may spare a product with A."""
        objective = self._objective
        whole = objective.embed(x, objective.prior_mode)
        products = self._products
        is_remembered = z is None and objective.has_kinks and not objective.is_smoothed
        if not is_remembered or products.matrix.team.size > 1:
            return self._point(x, self._data_term(whole, z, smoothing, damping), smoothing, damping)

        movable = b"" if isinstance(objective.movable, slice) else objective.movable.tobytes()
        settings = products.threads, products.eps, products.dtype, movable
        last = self._memo.get(_LastDataTerm)
        is_same = last and last.likelihood is objective.likelihood and last.settings == settings
        if not (last and is_same and np.array_equal(last.x, whole)):
            term = self._data_term(whole, None, smoothing, damping)
            last = _LastDataTerm(objective.likelihood, settings, whole, term)
            self._memo[_LastDataTerm] = last
        return self._point(x, last.term, smoothing, damping)

    def given_rows(
        self, x: np.ndarray, z: np.ndarray, rows: Derivatives, smoothing: Smoothing, damping: float
    ) -> Point:
        """Return the point at x, whose z and whose derivatives of F are known."""
        return self._point(x, self._pulled_back(z, rows, damping), smoothing, damping)

    def _data_term(
        self, whole: np.ndarray, z: np.ndarray | None, smoothing: Smoothing, damping: float
    ) -> DataTerm:
        objective = self._objective
        if not objective.is_least_squares:
            z = self.image(whole) if z is None else z
            return self._pulled_back(z, objective.row_derivatives(z, smoothing), damping)
        weights, diagonal = self._constant_curvatures
        if self._source:
            z = self.image(whole)
            slope = weights * (z - self._y)
            gradient = self._products.adjoint_times(slope)
        else:
            self.normal.weights[:] = weights
            z, gradient = self.normal.residual(whole, self._y)
            slope = weights * (z - self._y)
        rows = Derivatives(slope, weights, z)
        return DataTerm(z, rows, weights, gradient[objective.movable], diagonal)

    def _pulled_back(self, z: np.ndarray, rows: Derivatives, damping: float) -> DataTerm:
        """Return the data term that has these derivatives by z."""
        objective = self._objective
        weights = rows.damped_curvature(damping)
        if objective.is_smooth_ridge:
            gradient = self._products.adjoint_times(rows.slope)
            diagonal = np.zeros(len(gradient))
        else:
            gradient, diagonal = self._products.backward(rows.slope, weights)
        return DataTerm(z, rows, weights, gradient[objective.movable], diagonal[objective.movable])

    def _point(self, x: np.ndarray, term: DataTerm, smoothing: Smoothing, damping: float) -> Point:
        """Return the point that adds G's part to these derivatives of ``F(A x)``."""
        objective = self._objective
        z, rows, weights, data_gradient, data_diagonal = term
        columns = objective.column_derivatives(x, smoothing)
        ridge = columns.damped_curvature(damping)
        has_smooth_prior = objective.has_ridge or objective.column_width is not None
        gradient = data_gradient + columns.slope if has_smooth_prior else data_gradient
        active, subgradient = objective.least_subgradient(x, gradient)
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
            active=active,
            subgradient=subgradient,
            squared_slopes=float(squared_slopes),
            misfit=float(misfit),
        )

    def under_new_ridge(self, point: Point, smoothing: Smoothing) -> Point:
        """Return a point again after the objective's `l2` has changed, with no pass over A."""
        objective = self._objective
        columns = objective.column_derivatives(point.x, smoothing)
        data_gradient = point.gradient - point.ridge * (point.x - objective.centre)
        return point.moved(point.x, data_gradient + columns.slope, objective)._replace(
            columns=columns,
            ridge=columns.curvature,
            diagonal=self._positive_diagonal(point.data_diagonal, columns.curvature),
        )

    def _positive_diagonal(self, data_diagonal: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        diagonal = data_diagonal + ridge
        if diagonal.min(initial=1) > 0:
            return diagonal
        return np.where(diagonal > 0, diagonal, self._objective.column_squares)

    @collective_property
    def _constant_curvatures(self) -> Pair:
        """The `weights` and the `data_diagonal` of least squares. Equal weights need no pass."""
        objective = self._objective
        weights = objective.reference_derivatives.curvature
        if objective.is_smooth_ridge:
            return weights, np.zeros(len(objective.column_squares))
        mean = objective.total(weights.sum()) / max(objective.row_count, 1)
        differs = np.abs(weights - mean) > EQUAL_WEIGHTS * mean
        if objective.total(np.count_nonzero(differs & objective.occupied)):
            _, diagonal = self._products.backward(0, weights)
            return weights, diagonal[objective.movable]
        return weights, mean * objective.column_squares
