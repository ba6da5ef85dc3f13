"""The lasso and the elastic net."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from fastgamp import likelihoods, priors
from fastgamp.common import checks
from fastgamp.estimators._base import Estimator, Features
from fastgamp.linear.design import Design
from fastgamp.solver.result import State
from fastgamp.solver.solver import Solver


class ElasticNet(RegressorMixin, Estimator):
    """Minimises scikit-learn's objective for m samples::

        |y - X coef - intercept|^2 / (2 m)
            + alpha l1_ratio |coef|_1 + alpha (1 - l1_ratio) |coef|^2 / 2

    Parameters
    ----------
    alpha : float
        At least 0.
    l1_ratio : float
        From 0 to 1.
    fit_intercept : bool
    positive : bool
        Whether the coefficients are confined to ``coef >= 0``.
    warm_start : bool
        Whether to start from the last fit's coefficients.
    tol : float
        Bounds the relative fixed-point residual, as in `fastgamp.solve`; not the duality gap.
    max_iter : int

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int
    """

    coef_: np.ndarray

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float = 1e-4,
        max_iter: int = 1000,
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.positive, self.warm_start = positive, warm_start
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Features, y: ArrayLike) -> Self:
        """Fit to dense or sparse features `X` and targets `y`."""
        X, y = self._training_data(X, y, y_numeric=True)
        (m, n), level = X.shape, float(y.mean(dtype=float)) * self.fit_intercept
        # The intercept is solved by centring, so the design's own is held at 0.
        prior = priors.Blocks([(n, self._penalty(m)), (1, priors.Gaussian(var=0))])
        design, noise = Design(X, self.fit_intercept, False), likelihoods.Gaussian(y - level, var=1)

        warm = checks.flag("warm_start", self.warm_start) and len(getattr(self, "coef_", ())) == n
        start = State(x=np.append(self.coef_, 0) if warm else None, x_var=0)
        tol, max_iter = self.tol, self.max_iter
        solver = Solver(design.A, prior, noise, mode="map", tol=tol, max_iter=max_iter, init=start)
        while solver.status is None:
            solver.step()
        result = solver.result()
        self.coef_, self.n_iter_ = result.x[:n], result.n_iter
        self.intercept_ = level - float(design.means @ self.coef_)
        self._warn_unless(result.converged)
        return self

    def predict(self, X: Features) -> np.ndarray:
        """``X coef + intercept``"""
        return self._features(X) @ self.coef_ + self.intercept_

    def _penalty(self, samples: int) -> priors.Prior:
        weight = samples * checks.number("alpha", self.alpha, checks.non_negative)
        ratio = checks.number("l1_ratio", self.l1_ratio, checks.probability)
        positive = checks.flag("positive", self.positive)
        if not weight:
            return priors.Uniform(low=0 if positive else -np.inf)
        return priors.ElasticNet(l1=weight * ratio, l2=weight * (1 - ratio), positive=positive)


class Lasso(ElasticNet):
    """Minimises ``|y - X coef - intercept|^2 / (2 m) + alpha |coef|_1``, as scikit-learn does.

    Its parameters and attributes are those of `ElasticNet`, without `l1_ratio`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float = 1e-4,
        max_iter: int = 1000,
    ) -> None:
        options = {"fit_intercept": fit_intercept, "positive": positive, "warm_start": warm_start}
        super().__init__(alpha, l1_ratio=1.0, tol=tol, max_iter=max_iter, **options)
