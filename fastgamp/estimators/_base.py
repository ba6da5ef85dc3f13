"""Input and warnings in scikit-learn's manner."""

import warnings

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fastgamp.common import Rows, Sparse, checks
from fastgamp.matrices.csr import canonical_csr
from fastgamp.solver import result

Features = ArrayLike | Sparse


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either package's warning catches this one."""


class Estimator(BaseEstimator):
    """An estimator of dense or sparse features."""

    fit_intercept: bool
    tol: float
    max_iter: int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training_data(self, X: Features, y: ArrayLike, **options: bool) -> tuple[Rows, np.ndarray]:
        checks.flag("fit_intercept", self.fit_intercept)
        checks.count("max_iter", self.max_iter)
        return validate_data(self, _canonical(X), y, accept_sparse=True, dtype=float, **options)

    def _features(self, X: Features) -> Rows:
        check_is_fitted(self)
        return validate_data(self, _canonical(X), accept_sparse=True, dtype=float, reset=False)

    def _warn_unless(self, converged: bool) -> None:
        if not converged and self.tol:
            trouble = f"{type(self).__name__} did not reach tol={self.tol}"
            message = f"{trouble}, and kept its best iterate. Try a larger max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _canonical(X: Features) -> Features:
    is_real_matrix = scipy.sparse.issparse(X) and len(X.shape) == 2 and X.dtype.kind != "c"
    return canonical_csr(X, np.dtype(float)) if is_real_matrix else X
