"""The lasso and the elastic net."""

from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from fastgamp.common import checks
from fastgamp.common.floating import entry_points
from fastgamp.estimators._base import Estimator, Features, warn_unless
from fastgamp.estimators._paths import enet_path, weighted_path
from fastgamp.matrices import as_dense
from fastgamp.regression.folds import linear_predictor


@entry_points
class Penalised(RegressorMixin, Estimator):
    """A linear regression that predicts from its `coef_` and `intercept_` alone."""

    coef_: np.ndarray
    intercept_: float | np.ndarray

    def predict(self, X: Features) -> np.ndarray:
        """Return ``X coef + intercept``, with a column for each target if there are several."""
        check_is_fitted(self)
        predictor = linear_predictor(np.atleast_2d(self.coef_), np.asarray(self.intercept_))
        predictor, X = self._for_prediction(X, predictor)
        predictions = predictor.mean(X)
        return predictions if self.coef_.ndim > 1 else predictions[:, 0]


@entry_points
class ElasticNet(MultiOutputMixin, Penalised):
    """Linear regression with an l1 and an l2 penalty, as in scikit-learn.

    For m samples, and for each target by itself, it minimises::

        |y - X coef - intercept|^2 / (2 m)
            + alpha l1_ratio |coef|_1 + alpha (1 - l1_ratio) |coef|^2 / 2

    Parameters
    ----------
    alpha : float
        The size of the penalty, which is at least 0.
    l1_ratio : float
        The l1 penalty's share of it, from 0 to 1.
    fit_intercept : bool
    positive : bool
        Whether the coefficients are confined to ``coef >= 0``.
    warm_start : bool
        Whether to start from the last fit's coefficients.
    tol : float
        Bounds the duality gap over the mean square of the centred y. The fit aims 100 times lower.
    max_iter : int
        The most steps. Each checks all columns, and then solves for a working set.
    precompute, copy_X, random_state, selection
        They have no effect. The working set's Gram matrix is kept where that pays, X is never
        changed, and nothing is random.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    sparse_coef_ : csr_array of shape (n_targets, n_features)
    intercept_, dual_gap_ : float or ndarray of shape (n_targets,)
    n_iter_ : int or list of int
    """

    __metadata_request__fit = {"check_input": UNUSED}
    path = staticmethod(enet_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: object = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection

    def fit(
        self,
        X: Features,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Self:
        """Fit to features `X`, which are dense, sparse or a `Matrix`, and to targets `y`.

        `sample_weight` weights the rows' squared errors, and is scaled to have the mean 1. The
        input is checked whatever `check_input` says.
        """
        alpha = checks.number("alpha", self.alpha, checks.non_negative)
        l1_ratio = checks.number("l1_ratio", self.l1_ratio, checks.probability)
        l1 = alpha * l1_ratio
        l2 = alpha * (1 - l1_ratio)
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True, multi_output=True)
        targets = as_dense(y).reshape(X.shape[0], -1)[weights > 0].T.astype(float)
        starts = self._starts((len(targets), X.shape[1]))

        path = weighted_path(X, weights, self.fit_intercept, self.positive)
        solutions = []
        for target, start in zip(targets, starts, strict=True):
            path.set_target(target, start)
            solutions.append(path.solve_finely(l1, l2, self.tol, self.max_iter))

        # As in scikit-learn, one target has no axis, except in an intercept if y had that axis.
        coefs, intercepts, gaps, n_iters, converged = zip(*solutions, strict=True)
        outputs = slice(None) if len(solutions) > 1 else 0
        self.coef_ = np.array(coefs)[outputs]
        self.intercept_ = np.reshape(intercepts, y.shape[1:])[()] if self.fit_intercept else 0.0
        self.dual_gap_ = np.array(gaps)[outputs]
        self.n_iter_ = [max(n_iter, 1) for n_iter in n_iters][outputs]
        warn_unless(all(converged), type(self).__name__, self.tol)
        return self

    def _starts(self, shape: tuple[int, int]) -> np.ndarray:
        """Return the coefficients to start from, with a row for each target."""
        last_coefs = np.atleast_2d(getattr(self, "coef_", ()))
        is_warm = checks.flag("warm_start", self.warm_start) and last_coefs.shape == shape
        return last_coefs if is_warm else np.zeros(shape)

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_array:
        """The coefficients as a sparse array, with a row for each target."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))


class Lasso(ElasticNet):
    """Minimises ``|y - X coef - intercept|^2 / (2 m) + alpha |coef|_1``, as scikit-learn does.

    Its parameters and attributes are those of `ElasticNet`, without `l1_ratio`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: object = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: object = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(
            l1_ratio=1.0,
            alpha=alpha,
            fit_intercept=fit_intercept,
            precompute=precompute,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
        )
