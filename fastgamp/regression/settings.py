"""The options of a Bayesian fit, and the design that they make of the data."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import numpy as np

from fastgamp import priors
from fastgamp.regression.copies import merged_weights
from fastgamp.regression.design import FLAT_GROUP, Design
from fastgamp.regression.families import Family
from fastgamp.regression.ridge import Limits
from fastgamp.regression.table import DOUBLE_ROUNDING, FeatureMatrix, FeatureTable

Weighting = Literal["relative", "frequency"]


def _do_nothing() -> None:
    pass


class Settings(NamedTuple):
    """How to fit.

    Attributes
    ----------
    prior : Prior, optional
        It is on the coefficients as they are, so that nothing is rescaled.
    fit_intercept, tol, max_iter
        As for the estimators.
    groups : ndarray, optional
        The number from 0 of each column's group.
    is_unpenalized : ndarray, optional
        A mask of the columns with a flat prior.
    weighting : {"relative", "frequency"}
        Whether a row is one observation whatever its weight, or as many as its weight.
    averages_prior : bool
        Whether deviations allow for the error of the learned spike-and-slab prior, and the noise.
    on_step : callable
        It is called after each step.
    """

    prior: priors.Prior | None = None
    fit_intercept: bool = True
    tol: float = 1e-3
    max_iter: int = 500
    groups: np.ndarray | None = None
    is_unpenalized: np.ndarray | None = None
    weighting: Weighting = "relative"
    averages_prior: bool = True
    on_step: Callable[[], object] = _do_nothing

    @property
    def limits(self) -> Limits:
        """What a search needs to know of these."""
        return Limits(self.tol, self.max_iter, self.on_step)

    @property
    def has_flat_prior(self) -> bool:
        """Whether the given prior is uniform and has no bounds."""
        return isinstance(self.prior, priors.Uniform) and self.prior.traits.gaussian

    @property
    def is_unitless(self) -> bool:
        """Whether the units of X and y change no prediction."""
        return self.prior is None or self.has_flat_prior

    @property
    def keeps_constant_columns(self) -> bool:
        """Whether a prior may know columns by their places, and gives a constant one a value."""
        is_improper = isinstance(self.prior, priors.Uniform) and not self.prior.per_entry
        return self.prior is not None and not is_improper

    def for_columns(self, columns: np.ndarray) -> Self:
        """Return the settings of a fit to some of the columns."""
        groups = None if self.groups is None else self.groups[columns]
        is_unpenalized = None if self.is_unpenalized is None else self.is_unpenalized[columns]
        return self._replace(groups=groups, is_unpenalized=is_unpenalized)


def design_for(X: FeatureMatrix, family: Family, settings: Settings) -> tuple[Design, Family]:
    """Return the design and the response of the rows that have weight, with any copies merged."""
    has_weight = family.weights > 0
    design = _design(X, family.weights, settings)
    response = family if has_weight.all() else family.subset(has_weight)
    if settings.prior is not None or not design.group_count:
        return design, response
    merged = merged_weights(design, response)
    if merged is None:
        return design, response
    if not np.allclose(merged, response.weights, rtol=DOUBLE_ROUNDING, atol=0):
        del design  # before its successor takes room
        weights = np.zeros(len(has_weight))
        weights[has_weight] = merged
        design = _design(X, weights, settings)
        response = response.with_weights(merged).subset(merged > 0)
    design.loo_weights = response.weights  # a row is left out with all its copies
    return design, response


def _design(X: FeatureMatrix, weights: np.ndarray, settings: Settings) -> Design:
    groups = np.zeros(X.shape[1], int) if settings.groups is None else settings.groups
    if settings.is_unpenalized is not None:
        groups = np.where(settings.is_unpenalized, FLAT_GROUP, groups)
    rows = np.flatnonzero(weights)
    table = FeatureTable(X, settings.fit_intercept, settings.keeps_constant_columns, rows)
    design = Design(table, weights[rows], groups[table.kept])
    if settings.weighting == "frequency":
        design.loo_weights = np.minimum(design.weights, 1)  # that of one copy
    return design
