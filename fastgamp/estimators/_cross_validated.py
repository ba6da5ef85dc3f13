"""The lasso and the elastic net, with their penalties chosen by cross-validation."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from fastgamp.common import Pair, checks
from fastgamp.common.floating import entry_points
from fastgamp.estimators._base import Features, warn_unless
from fastgamp.estimators._paths import AlphaGrid, Alphas, enet_path, lasso_path, weighted_path
from fastgamp.estimators._penalised import Penalised
from fastgamp.matrices import Matrix
from fastgamp.regression.folds import FoldErrors, fold_errors, fold_workers
from fastgamp.regression.path import Path
from fastgamp.regression.table import FeatureMatrix


@entry_points
class ElasticNetCV(Penalised):
    """An `ElasticNet` whose `alpha` and `l1_ratio` have the least squared error on left-out folds.

    Parameters
    ----------
    l1_ratio : float or array_like
        The values to try.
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
        The mean squared test errors. An axis of length 1 is left out.
    coef_, intercept_, dual_gap_, n_iter_
        Those of the fit to all rows, as for `ElasticNet`.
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
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.n_alphas = n_alphas
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(
        self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Fit to features `X`, which are dense, sparse or a `Matrix`, and to one target `y`.

        `sample_weight` weights the rows in the fits and in the errors. The `params`, such as
        `groups`, go to the splitter.
        """
        l1_ratios = np.atleast_1d(checks.probability("l1_ratio", self.l1_ratio))
        grid = AlphaGrid(self.eps, self.alphas, self.n_alphas)
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        y = y.astype(float)
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            params = routed.splitter.split
        folds = list(check_cv(self.cv).split(X, y, **params))
        if isinstance(X, Matrix) and not X.has_columns:
            X = X.explicit()  # or each fold would find the entries again

        # The path on all rows is made twice, so that its copy of X does not lie beside the folds'.
        largest_l1 = 0.0
        if grid.given is None:
            largest_l1 = self._path_on_all_rows(X, y, weights).largest_penalty()
        alphas = np.array([grid.values(largest_l1, l1_ratio) for l1_ratio in l1_ratios])
        l1_shares = l1_ratios[:, None]
        penalties = np.stack([alphas * l1_shares, alphas * (1 - l1_shares)], axis=-1)
        results = self._cross_validate(X, y, weights, folds, penalties)
        errors = np.stack([fold.errors for fold in results], axis=-1)
        best = np.unravel_index(errors.mean(axis=-1).argmin(), alphas.shape)
        l1, l2 = penalties[best]
        path = self._path_on_all_rows(X, y, weights)
        solution = path.solve_finely(l1, l2, self.tol, self.max_iter)

        self.alpha_ = alphas[best]
        self.alphas_ = alphas if grid.given is None and len(alphas) > 1 else alphas[0]
        if "l1_ratio" in self.get_params(deep=False):
            self.l1_ratio_ = l1_ratios[best[0]]
        self.mse_path_ = errors.squeeze()
        self.coef_ = solution.coef
        self.intercept_ = solution.intercept
        self.dual_gap_ = solution.gap
        self.n_iter_ = max(solution.n_iter, 1)
        converged = solution.converged and all(fold.converged for fold in results)
        warn_unless(converged, type(self).__name__, self.tol)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router by which `fit` passes on what the splitter asks for."""
        router = MetadataRouter(type(self).__name__).add_self_request(self)
        to_split = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _path_on_all_rows(self, X: FeatureMatrix, y: np.ndarray, weights: np.ndarray) -> Path:
        path = weighted_path(X, weights, self.fit_intercept, self.positive)
        path.set_target(y[weights > 0])
        return path

    def _cross_validate(
        self,
        X: FeatureMatrix,
        y: np.ndarray,
        weights: np.ndarray,
        folds: list[Pair],
        penalties: np.ndarray,
    ) -> list[FoldErrors]:
        """Return each fold's errors. Threads share either the folds or each fold's products."""
        workers = self.n_jobs or fold_workers(X)
        jobs = (
            delayed(fold_errors)(
                X,
                y,
                weights,
                fold,
                penalties,
                has_intercept=self.fit_intercept,
                positive=self.positive,
                tol=self.tol,
                max_iter=self.max_iter,
                threads=None if workers == 1 else 1,
            )
            for fold in folds
        )
        return list(Parallel(workers, verbose=self.verbose, prefer="threads")(jobs))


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
        super().__init__(
            l1_ratio=1.0,
            eps=eps,
            n_alphas=n_alphas,
            alphas=alphas,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            tol=tol,
            copy_X=copy_X,
            cv=cv,
            verbose=verbose,
            n_jobs=n_jobs,
            positive=positive,
            random_state=random_state,
            selection=selection,
        )
