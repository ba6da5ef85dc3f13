"""Fits to each kind of response, from checked features and weights."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.regression.bayes import BayesianFit
from fastgamp.regression.families import Counts, Family, Normal, Probit, Softmax
from fastgamp.regression.mixture import Units
from fastgamp.regression.settings import Settings
from fastgamp.regression.table import DOUBLE_ROUNDING, MAX_UNIT, FeatureMatrix

# A rate times its weight is a count if it is so near to a whole number, for its size.
COUNT_ROUNDING = 1e-6


def fit_regression(
    X: FeatureMatrix, y: np.ndarray, weights: np.ndarray, settings: Settings
) -> BayesianFit:
    """Fit ``y = X coef + intercept + Gaussian noise``."""
    weights = _as_counts(weights, settings)
    reference = y[weights.argmax()]  # from which the mean of a constant y is exact
    y = np.where(weights > 0, y, reference).astype(float)
    level = 0.0
    if settings.fit_intercept:
        level = float(reference + np.average(y - reference, weights=weights))
    centred = y - level
    largest = abs(centred).max()
    if largest <= DOUBLE_ROUNDING * abs(level):
        return BayesianFit(X, Normal(np.zeros(len(y)), weights), Units(level, 0.0), settings)
    if not 1 / MAX_UNIT < largest < MAX_UNIT:
        raise ValueError("y is too large or too small to square; change its unit")
    size = math.sqrt(np.average(centred**2, weights=weights)) if settings.is_unitless else 1.0
    return BayesianFit(X, Normal(centred / size, weights), Units(level, size), settings)


def fit_classification(
    X: FeatureMatrix, codes: np.ndarray, weights: np.ndarray, settings: Settings
) -> BayesianFit:
    """Fit a probit to two classes, or a softmax to more. They are numbered from 0."""
    weights = _as_counts(weights, settings)
    if len(np.unique(codes[weights > 0])) < 2:
        raise ValueError("the rows with a positive weight must have at least two classes")
    count = int(codes.max()) + 1
    family = Softmax(codes, weights, count) if count > 2 else Probit(2.0 * codes - 1, weights)
    return BayesianFit(X, family, Units(), settings)


def fit_counts(
    X: FeatureMatrix, y: np.ndarray, exposure: np.ndarray, weights: np.ndarray, settings: Settings
) -> BayesianFit:
    """Fit ``y ~ Poisson(exposure exp(X coef + intercept))``."""
    y = checks.sizes("y", y)
    weights = _as_counts(weights, settings)
    if settings.weighting == "frequency" and _are_means_of_counts(y, weights):
        has_weight = weights > 0
        y = np.round(y * weights)
        exposure = exposure * np.where(has_weight, weights, 1)
        weights = 1.0 * has_weight
    family: Family = Counts(y, weights, exposure)
    if family.has_unknown_unit:
        family = family.redispersed(family.null_intercepts()[:, None], effective_dof=1)
    return BayesianFit(X, family, Units(), settings)


def row_weights(name: str, weights: ArrayLike | None, count: int) -> np.ndarray:
    """Return a weight for each row, none negative and not all 0. One number stands for all."""
    checked = _for_each_row(name, checks.non_negative, weights, count)
    if not checked.any():
        raise ValueError(f"{name} must not be all zero")
    return checked


def exposures(name: str, exposure: ArrayLike | None, count: int) -> np.ndarray:
    """Return an exposure above 0 for each row. One number stands for all."""
    return _for_each_row(name, checks.positive, exposure, count)


def balancing(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the factors that make all classes count the same, and together as much as before."""
    totals = np.bincount(codes, weights)
    return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)


def _for_each_row(name: str, rule: checks.Rule, values: ArrayLike | None, count: int) -> np.ndarray:
    if values is None:
        return np.ones(count)
    array = checks.numeric_array(name, values)
    if array.shape not in [(), (count,)]:
        raise ValueError(f"{name} must have one entry for each of {count} rows; got {array.shape}")
    return rule(name, array) + np.zeros(count)


def _as_counts(weights: np.ndarray, settings: Settings) -> np.ndarray:
    """Return how many times each row counts. Relative weights add up to the count of their rows."""
    if settings.weighting == "frequency":
        return weights
    shares = weights / weights.max()  # whose sum cannot overflow
    return shares / shares[shares > 0].mean()


def _are_means_of_counts(y: np.ndarray, weights: np.ndarray) -> bool:
    """Return True if y has fractions, but is a whole number over its weight in every row.

    Such a row is the mean of its copies, which were not all the same. Their sum is what was seen.
    """
    totals = y * weights
    is_whole = abs(totals - np.round(totals)) <= np.minimum(COUNT_ROUNDING * totals, 0.01)
    return bool(np.any(y[weights > 0] % 1) and is_whole.all())
