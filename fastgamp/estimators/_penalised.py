"""The lasso and the elastic net."""

from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from fastgamp.common import checks
from fastgamp.estimators._base import Estimator, Features, warn_unless
from fastgamp.estimators._paths import enet_path, weighted_path
from fastgamp.matrices import as_dense
from fastgamp.regression.predictor import Predictor


class Penalised(RegressorMixin, Estimator):
    coef_: np.ndarray
    intercept_: float | np.ndarray

    def predict(self, X: Features) -> np.ndarray:
        """``X coef + intercept``"""
        check_is_fitted(self)
        coef, level = np.atleast_2d(self.coef_), np.asarray(self.intercept_)
        plain = Predictor(np.zeros(coef.shape[1]), coef, level, np.zeros(len(coef)), "identity")
        predictor, X = self._for_prediction(X, plain)
        found = predictor.mean(X)
        return found if self.coef_.ndim > 1 else found[:, 0]


class ElasticNet(MultiOutputMixin, Penalised):
    """Linear regression with an l1 and an l2 penalty, as in scikit-learn.

    For m samples, and for each target by itself, it minimises::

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
        Bounds the duality gap over the mean square of the centred y. The fit aims 100 times lower.
    max_iter : int
        Of the steps, each of which checks all columns and then solves for a working set.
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
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.positive, self.warm_start = positive, warm_start
        self.tol, self.max_iter = tol, max_iter
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection

    def fit(
        self,
        X: Features,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Self:
        """Fit to dense or sparse features `X` and targets `y`, which are always checked.

        `sample_weight` weights the rows' squared errors, and is scaled to have the mean 1.
        """
        alpha = checks.number("alpha", self.alpha, checks.non_negative)
        ratio = checks.number("l1_ratio", self.l1_ratio, checks.probability)
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True, multi_output=True)
        targets = as_dense(y).reshape(X.shape[0], -1)[weights > 0].T.astype(float)
        starts, shape = np.atleast_2d(getattr(self, "coef_", ())), (len(targets), X.shape[1])
        if not (checks.flag("warm_start", self.warm_start) and starts.shape == shape):
            starts = np.zeros(shape)

        path, found = weighted_path(X, weights, self.fit_intercept, self.positive), []
        for target, start in zip(targets, starts, strict=True):
            path.aim(target, start)
            found.append(path.finish(alpha * ratio, alpha * (1 - ratio), self.tol, self.max_iter))
        *fields, n_iters, converged = zip(*found, strict=True)
        outputs = slice(None) if len(found) > 1 else 0
        self.coef_, intercept, self.dual_gap_ = (np.array(own)[outputs] for own in fields)
        self.intercept_ = np.reshape(intercept, y.shape[1:])[()] if self.fit_intercept else 0.0
        self.n_iter_ = [max(own, 1) for own in n_iters][outputs]
        warn_unless(all(converged), type(self).__name__, self.tol)
        return self

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_array:
        """`coef_`, with a row for each target."""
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
        super().__init__(alpha, l1_ratio=1.0, fit_intercept=fit_intercept, tol=tol)
        self.positive, self.warm_start, self.max_iter = positive, warm_start, max_iter
        self.precompute, self.copy_X = precompute, copy_X
        self.random_state, self.selection = random_state, selection
