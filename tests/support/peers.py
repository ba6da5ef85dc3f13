"""Peers whose interfaces differ between the versions that the tests run on."""

from inspect import signature

import scipy.io
from sklearn.linear_model import LogisticRegression

_DEFAULTS = LogisticRegression().get_params()


def mmread(path):
    has_option = "spmatrix" in signature(scipy.io.mmread).parameters
    return scipy.io.mmread(path, **{"spmatrix": False} if has_option else {})


def logistic(var, **options):
    """Under a Gaussian prior with this variance."""
    strength = {"alpha": 1 / var} if "alpha" in _DEFAULTS else {"C": var}
    return LogisticRegression(**strength, **options)


def sparse_logistic(**options):
    """Under a Laplace prior with the rate 1."""
    if "alpha" in _DEFAULTS:
        return LogisticRegression(l1_ratio=1, solver="newton-cd", **options)
    penalty = {"penalty": "l1"} if _DEFAULTS["l1_ratio"] is None else {"l1_ratio": 1}
    return LogisticRegression(solver="liblinear", random_state=0, **penalty, **options)
