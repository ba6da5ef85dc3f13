"""Fits to each kind of response, from checked features. A row counts `weights` times."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.regression.bayes import Fit
from fastgamp.regression.families import Counts, Family, Normal, Probit, Softmax
from fastgamp.regression.mixture import Units
from fastgamp.regression.settings import Settings
from fastgamp.regression.table import DOUBLE_ROUNDING, MAX_UNIT, FeatureMatrix

# Fractional weights whose mean is further from 1 than this factor are only relative.
COUNTS = 4.0


def fit_regression(X: FeatureMatrix, y: np.ndarray, weights: np.ndarray, settings: Settings) -> Fit:
    """``y = X coef + intercept + Gaussian noise``"""
    weights = _as_counts(weights)
    y = np.where(weights > 0, y, first := y[weights.argmax()]).astype(float)
    level = float(first + np.average(y - first, weights=weights)) * settings.fit_intercept
    if (reach := abs(y - level).max()) <= DOUBLE_ROUNDING * abs(level):
        return Fit(X, Normal(0 * y, weights), Units(level, 0.0), settings)
    if not 1 / MAX_UNIT < reach < MAX_UNIT:
        raise ValueError("y is too large or too small to square; change its unit")
    size = math.sqrt(np.average((y - level) ** 2, weights=weights))
    size = size if settings.is_unitless else 1.0
    return Fit(X, Normal((y - level) / size, weights), Units(level, size), settings)


def fit_classification(
    X: FeatureMatrix, codes: np.ndarray, weights: np.ndarray, settings: Settings
) -> Fit:
    """A probit for two classes and a softmax for more, which are numbered from 0."""
    weights, count = _as_counts(weights), int(codes.max()) + 1
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError("the rows with a positive weight must have at least two classes")
    family = Softmax(codes, weights, count) if count > 2 else Probit(2.0 * codes - 1, weights)
    return Fit(X, family, Units(), settings)


def fit_counts(
    X: FeatureMatrix, y: np.ndarray, exposure: np.ndarray, weights: np.ndarray, settings: Settings
) -> Fit:
    """``y ~ Poisson(exposure exp(X coef + intercept))``"""
    family: Family = Counts(checks.sizes("y", y), _as_counts(weights), exposure)
    if settings.is_unitless and np.any(y % 1):  # which may be in any unit
        family = family.redispersed(family.intercepts()[:, None], 1)
    return Fit(X, family, Units(), settings)


def row_weights(name: str, weights: ArrayLike | None, count: int) -> np.ndarray:
    """One for each row, not negative and not all 0. A number stands for all."""
    found = _for_each_row(name, checks.non_negative, weights, count)
    if not found.any():
        raise ValueError(f"{name} must not be all zero")
    return found


def exposures(name: str, exposure: ArrayLike | None, count: int) -> np.ndarray:
    """One for each row, above 0. A number stands for all."""
    return _for_each_row(name, checks.positive, exposure, count)


def balancing(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The factor for each class that makes all count the same, and together as much as before."""
    totals = np.bincount(codes, weights)
    return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)


def _for_each_row(name: str, rule: checks.Rule, values: ArrayLike | None, count: int) -> np.ndarray:
    if values is None:
        return np.ones(count)
    if (array := checks.numeric_array(name, values)).shape not in [(), (count,)]:
        raise ValueError(f"{name} must have one entry for each of {count} rows; got {array.shape}")
    return rule(name, array) + np.zeros(count)


def _as_counts(weights: np.ndarray) -> np.ndarray:
    if not np.any(weights % 1):
        return weights
    mean = weights[weights > 0].mean()
    return weights if 1 / COUNTS <= mean <= COUNTS else weights / mean
