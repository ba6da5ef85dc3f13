"""An x, the objective's derivatives there, and how near they show the optimum to be."""

import math
from typing import NamedTuple, Self

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.methods.convex.fit import Fit
from fastgamp.methods.convex.objective import Objective, Slopes


class Point(NamedTuple):
    """The Hessian is taken to be ``A^H diag(weights) A + diag(ridge)``."""

    x: np.ndarray
    z: np.ndarray
    rows: Slopes
    columns: Slopes
    weights: np.ndarray
    ridge: np.ndarray
    diagonal: np.ndarray
    gradient: np.ndarray  # of the smooth terms
    imbalance: np.ndarray  # the least subgradient of the whole, which is 0 at the optimum
    slopes: float  # |s|^2
    misfit: float  # that over the mean weight

    @classmethod
    def of(
        cls, x: np.ndarray, fit: Fit, columns: Slopes, objective: Objective, damping: float
    ) -> Self:
        z, rows, weights, gradient, diagonal = fit
        ridge = columns.damped(damping)
        gradient, diagonal = gradient + columns.slope, diagonal + ridge
        diagonal = np.where(diagonal > 0, diagonal, objective.squares)
        slopes, weight = objective.total((squared_norm(rows.slope), weights.sum()))
        misfit = float(slopes * objective.height / weight) if weight else 0.0
        imbalance = objective.imbalance(x, gradient)
        sums = float(slopes), misfit
        return cls(x, z, rows, columns, weights, ridge, diagonal, gradient, imbalance, *sums)

    def moved(self, x: np.ndarray, gradient: np.ndarray, objective: Objective) -> Self:
        """The point at another x, for what depends on that and its `gradient` alone."""
        return self._replace(x=x, gradient=gradient, imbalance=objective.imbalance(x, gradient))

    @property
    def excess(self) -> float:
        """Twice what the objective would fall by, if the Hessian were its diagonal."""
        return dot(self.imbalance, self.imbalance / self.diagonal)

    def rounding(self, objective: Objective) -> float:
        """The `excess` that the errors of products can make."""
        size = dot(self.x, self.diagonal * self.x) + self.misfit
        return (ROUNDING_ERRORS * objective.eps) ** 2 * size

    def unbalanced_share(self, objective: Objective) -> float:
        """The imbalance over the prior's own pull, which bounds the distance from the optimum.

        For a ridge this bounds the relative error of x, and for a lasso half that of the objective.
        A flat prior has no pull, so there the data's takes its place.
        """
        offset = self.x - objective.centre
        pull = objective.kinks.l1 + np.sqrt(objective.l2 * dot(offset, objective.l2 * offset))
        if objective.column_width is not None:
            pull = np.abs(self.columns.slope)
        if not pull.all():
            if objective.row_width:
                squares = objective.squares * self.slopes
            else:
                squares = self.diagonal * dot(self.x, self.diagonal * self.x)
            pull = np.where(pull > 0, pull, np.sqrt(squares))
        if not pull.all():
            return float(self.imbalance.any())
        return math.sqrt(squared_norm(self.imbalance / pull))
