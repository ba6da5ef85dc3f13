"""The lasso and the elastic net, with their penalties chosen by cross-validation."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from fastgamp.common import Rows, checks
from fastgamp.estimators._base import Features, warn_unless
from fastgamp.estimators._paths import Alphas, Grid, enet_path, lasso_path, weighted_path
from fastgamp.estimators._penalised import Penalised
from fastgamp.regression.folds import errors_along, workers_for
from fastgamp.regression.path import Path


class ElasticNetCV(Penalised):
    """An `ElasticNet` whose `alpha` and `l1_ratio` have the least squared error on left-out folds.

    Parameters
    ----------
    l1_ratio : float or array_like
        Those to try.
    eps, alphas, n_alphas
        As for `lasso_path`. Each `l1_ratio` has its own largest alpha.
    cv : int, splitter or iterable, optional
        As in scikit-learn. By default five folds, in order.
    n_jobs : int, optional
        The threads that share the folds. By default Numba's count, for an X of float64 with 400,000
        entries or more.
    verbose : int
        How much joblib tells of the folds' progress.
    tol : float
        Bounds the folds' duality gaps, over the mean square of the centred y.
    fit_intercept, positive, max_iter, precompute, copy_X, random_state, selection
        As for `ElasticNet`. The last four have no effect.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        Without any axis of length 1.
    coef_, intercept_, dual_gap_, n_iter_
        Of the fit to all rows, as for `ElasticNet`.
    """

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        eps: float = 1e-3,
        n_alphas: int = 100,
        alphas: Alphas = None,
        fit_intercept: bool = True,
        precompute: object = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: object = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio, self.eps, self.n_alphas, self.alphas = l1_ratio, eps, n_alphas, alphas
        self.fit_intercept, self.positive = fit_intercept, positive
        self.max_iter, self.tol = max_iter, tol
        self.cv, self.verbose, self.n_jobs = cv, verbose, n_jobs
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection

    def fit(
        self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Fit to dense or sparse features `X` and one target `y`.

        `sample_weight` weights the rows in the fits and in the errors. The `params`, such as
        `groups`, go to the splitter.
        """
        ratios = np.atleast_1d(checks.probability("l1_ratio", self.l1_ratio))
        grid = Grid(self.eps, self.alphas, self.n_alphas)
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        y = y.astype(float)
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            params = routed.splitter.split
        folds = list(check_cv(self.cv).split(X, y, **params))

        def whole() -> Path:  # made twice, so that its copy of X does not lie beside the folds'
            path = weighted_path(X, weights, self.fit_intercept, self.positive)
            path.aim(y[weights > 0])
            return path

        largest = whole().largest_penalty if grid.given is None else 0.0
        alphas = np.array([grid.below(largest, ratio) for ratio in ratios])
        penalties = np.stack([alphas * ratios[:, None], alphas * (1 - ratios[:, None])], axis=-1)
        errors, converged = self._errors(X, y, weights, folds, penalties)
        best = np.unravel_index(errors.mean(axis=-1).argmin(), alphas.shape)
        l1, l2 = penalties[best]
        found = whole().finish(l1, l2, self.tol, self.max_iter)

        self.alpha_, self.mse_path_ = alphas[best], errors.squeeze()
        self.alphas_ = alphas if grid.given is None and len(alphas) > 1 else alphas[0]
        if "l1_ratio" in self.get_params(deep=False):
            self.l1_ratio_ = ratios[best[0]]
        self.coef_, self.intercept_, self.dual_gap_ = found[:3]
        self.n_iter_ = max(found.n_iter, 1)
        warn_unless(converged and found.converged, type(self).__name__, self.tol)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """`fit` passes on what the splitter asks for."""
        router = MetadataRouter(type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _errors(
        self, X: Rows, y: np.ndarray, weights: np.ndarray, folds: list[Any], penalties: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        workers = self.n_jobs or workers_for(X)
        options = self.fit_intercept, self.positive, self.tol, self.max_iter, int(workers != 1)
        jobs = (delayed(errors_along)(X, y, weights, fold, penalties, *options) for fold in folds)
        found = Parallel(workers, verbose=self.verbose, prefer="threads")(jobs)
        errors, converged = zip(*found, strict=True)
        return np.stack(errors, axis=-1), all(converged)


class LassoCV(ElasticNetCV):
    """A `Lasso` whose `alpha` has the least squared error on left-out folds.

    Its parameters and attributes are those of `ElasticNetCV`, without `l1_ratio`.
    """

    path = staticmethod(lasso_path)

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        n_alphas: int = 100,
        alphas: Alphas = None,
        fit_intercept: bool = True,
        precompute: object = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: object = None,
        verbose: int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(l1_ratio=1.0, eps=eps, n_alphas=n_alphas, alphas=alphas, cv=cv, tol=tol)
        self.fit_intercept, self.positive, self.max_iter = fit_intercept, positive, max_iter
        self.verbose, self.n_jobs = verbose, n_jobs
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection
