"""Input and warnings in scikit-learn's manner."""

import inspect
import json
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length, check_X_y, validate_data

from fastgamp.common import Sparse, checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_point
from fastgamp.estimators import _frames
from fastgamp.matrices import Matrix
from fastgamp.matrices.csr import narrow_csr
from fastgamp.regression import encoding
from fastgamp.regression.encoding import Rule
from fastgamp.regression.migration import current_state
from fastgamp.regression.model import VERSION, Model
from fastgamp.regression.predictor import Predictor
from fastgamp.regression.responses import row_weights
from fastgamp.solver import result

Features = ArrayLike | Sparse | Matrix

# Features keep these types. Any other becomes the first.
KEPT_DTYPES = [
    float,
    np.float32,
    np.float16,
    bool,
    *(f"{kind}{size}" for kind in "iu" for size in "124"),
]


class ConvergenceWarning(result.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either package's warning catches this one."""


class Estimator(BaseEstimator):
    """An estimator whose features are an array, a frame, a sparse matrix or a `Matrix`."""

    fit_intercept: bool
    tol: float
    max_iter: int
    _rules: list[Rule] | None = None  # for a frame that declares categories or dates

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @entry_point
    def __getstate__(self) -> dict[str, Any]:
        """Store the documented arrays under "model", in place of private objects."""
        state = dict(super().__getstate__())
        arrays = state.pop("_fit").stored.to_arrays() if "_fit" in state else {}
        rules = state.pop("_rules", None)
        if rules:
            arrays["table"] = json.dumps({"columns": [rule.to_record() for rule in rules]})
        if arrays:
            state["model"] = arrays | {"version": VERSION}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle of any release. The parameters that it lacks get their defaults."""
        state = current_state(state)
        arrays = state.pop("model", {})
        if "coef" in arrays:
            state["_fit"] = Model.from_arrays(arrays)
        if "table" in arrays:
            state["_rules"] = [
                Rule.from_record(rule) for rule in json.loads(arrays["table"])["columns"]
            ]
        parameters = inspect.signature(type(self)).parameters.items()
        defaults = {name: parameter.default for name, parameter in parameters}
        super().__setstate__(defaults | state)

    def _training_data(
        self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None, **options: bool
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return the checked features, targets and weights."""
        checks.flag("fit_intercept", self.fit_intercept)
        checks.count("max_iter", self.max_iter)
        checks.number("tol", self.tol, checks.non_negative)
        checks.unmasked("y", y)
        self._rules = None
        formats = {"accept_sparse": True, "dtype": KEPT_DTYPES}
        if isinstance(X, Matrix):
            targets = validate_data(self, y=y, **options)
            validate_data(self, checked_features(X), skip_check_array=True)
            check_consistent_length(X, targets)
        elif _frames.has_declared_columns(X):
            validate_data(self, X, y, skip_check_array=True)
            weights = row_weights("sample_weight", sample_weight, X.shape[0])  # type: ignore[union-attr]
            features, self._rules = _frames.learn(X, weights)
            X, targets = check_X_y(features, y, estimator=self, **formats, **options)
        else:
            X, targets = validate_data(self, checked_features(X), y, **formats, **options)
        rows = checked_features(X)  # again, for a sparse DataFrame is a matrix only now
        return rows, targets, row_weights("sample_weight", sample_weight, rows.shape[0])

    def _for_prediction(self, X: Features, predictor: Predictor) -> tuple[Predictor, Any]:
        """Return the checked features of new rows, and the predictor in a form that takes them."""
        if isinstance(X, Matrix):
            if self._rules is not None:
                raise TypeError("the fit was to a frame of categories or dates, and X is a Matrix")
            validate_data(self, checked_features(X), skip_check_array=True, reset=False)
            return predictor, X
        if self._rules is None:
            X = validate_data(
                self, checked_features(X), accept_sparse=True, dtype=KEPT_DTYPES, reset=False
            )
            return predictor, checked_features(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        return encoding.for_prediction(predictor, self._rules, _frames.columns_for(X))


def checked_features(X: Any) -> Any:  # noqa: ANN401
    """Return X after the checks that scikit-learn lacks, as canonical CSR if it is sparse.

    scikit-learn would drop a mask and trust a sparse matrix's indices, and it knows no `Matrix`.
    """
    if isinstance(X, Matrix):
        if X.dtype.kind == "c":
            raise ValueError(f"X must be real; got a Matrix of {X.dtype}")
        if X.team.size > 1:
            raise TypeError("X is distributed, and an estimator needs all of it in one process")
        return X
    checks.unmasked("X", X)
    is_sparse = bool(scipy.sparse.issparse(X))
    return narrow_csr(X) if is_sparse and X.ndim == 2 and X.dtype.kind != "c" else X


def warn_unless(converged: bool, name: str, tol: float) -> None:
    """Warn that a fit has not converged, unless its `tol` of 0 asked for all the steps."""
    if not converged and tol:
        message = f"{name} did not reach tol={tol}, and kept its best iterate."
        warn_caller(f"{message} Try a larger max_iter or tol.", ConvergenceWarning)
