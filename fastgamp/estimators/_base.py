"""Input and warnings in scikit-learn's manner."""

import inspect
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fastgamp.common import Rows, Sparse, checks
from fastgamp.matrices.csr import narrow_csr
from fastgamp.solver import result

Features = ArrayLike | Sparse

# Any other type becomes the first.
TYPES = [float, np.float32, np.float16, bool, *(f"{kind}{size}" for kind in "iu" for size in "124")]


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either package's warning catches this one."""


class Estimator(BaseEstimator):
    """An estimator of dense or sparse features, which keep their type."""

    fit_intercept: bool
    tol: float
    max_iter: int

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the parameters that have been added."""
        parameters = inspect.signature(type(self)).parameters.items()
        super().__setstate__({name: own.default for name, own in parameters} | state)

    def _training_data(self, X: Features, y: ArrayLike, **options: bool) -> tuple[Rows, np.ndarray]:
        checks.flag("fit_intercept", self.fit_intercept)
        checks.count("max_iter", self.max_iter)
        checks.number("tol", self.tol, checks.non_negative)
        checks.unmasked("y", y)
        X, found = validate_data(self, sound(X), y, accept_sparse=True, dtype=TYPES, **options)
        return sound(X), found  # again, for a sparse DataFrame is a matrix only now

    def _features(self, X: Features) -> Rows:
        check_is_fitted(self)
        return sound(validate_data(self, sound(X), accept_sparse=True, dtype=TYPES, reset=False))


def sound(X: Any) -> Any:  # noqa: ANN401
    """X, as canonical CSR if it is sparse. scikit-learn would drop a mask, and trust indices."""
    checks.unmasked("X", X)
    is_sparse = bool(scipy.sparse.issparse(X))
    return narrow_csr(X) if is_sparse and X.ndim == 2 and X.dtype.kind != "c" else X


def warn_unless(converged: bool, name: str, tol: float) -> None:
    if not converged and tol:
        message = f"{name} did not reach tol={tol}, and kept its best iterate."
        warnings.warn(f"{message} Try a larger max_iter or tol.", ConvergenceWarning, stacklevel=3)
