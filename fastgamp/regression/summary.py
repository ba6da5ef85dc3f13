"""A fit's table of coefficients."""

import math
from typing import Protocol

import numpy as np

from fastgamp.regression.predictor import Predictor


class Estimates(Protocol):
    """What a `Fit` knows of its coefficients."""

    @property
    def predictor(self) -> Predictor: ...
    @property
    def coef_var(self) -> np.ndarray: ...
    @property
    def intercept_var(self) -> np.ndarray: ...
    @property
    def inclusion_prob(self) -> np.ndarray: ...
    @property
    def dof(self) -> float: ...


def summary(fit: Estimates, level: float) -> dict[str, np.ndarray]:
    """Arrays with a row for each output, and a last column for the intercept.

    The intervals are Student's with the posterior's mean and variance.
    """
    from scipy.special import stdtrit

    mean = np.column_stack([fit.predictor.coef, fit.predictor.intercept])
    std = np.sqrt(np.column_stack([fit.coef_var, fit.intercept_var]))
    reach = std * stdtrit(fit.dof, (1 + level) / 2) * math.sqrt(1 - 2 / fit.dof)
    included = np.column_stack([fit.inclusion_prob, (std[:, -1] > 0) | (mean[:, -1] != 0)])
    bounds = {"low": mean - reach, "high": mean + reach}
    return {"mean": mean, "std": std, **bounds, "inclusion_prob": included}
