"""The options of a Bayesian fit, and the design that they make of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp import priors
from fastgamp.regression.choice import standardised
from fastgamp.regression.copies import merged
from fastgamp.regression.design import FREE, Design
from fastgamp.regression.families import Family
from fastgamp.regression.ridge import Limits
from fastgamp.regression.table import FeatureMatrix, Table


def _nothing() -> None:
    pass


class Settings(NamedTuple):
    """How to fit. A given `prior` is on the coefficients as they are, so nothing is rescaled.

    `groups` numbers each column's group from 0, and `free` marks those with a flat prior.
    """

    prior: priors.Prior | None = None
    fit_intercept: bool = True
    tol: float = 1e-3
    max_iter: int = 500
    groups: np.ndarray | None = None
    free: np.ndarray | None = None
    on_step: Callable[[], object] = _nothing

    @property
    def limits(self) -> Limits:
        return Limits(self.tol, self.max_iter, self.on_step)

    @property
    def is_flat(self) -> bool:
        return isinstance(self.prior, priors.Uniform) and self.prior.traits.gaussian

    @property
    def is_unitless(self) -> bool:
        return self.prior is None or self.is_flat

    @property
    def keeps_idle(self) -> bool:
        """A prior may tell columns by place, but if improper it leaves an idle one undefined."""
        is_improper = isinstance(self.prior, priors.Uniform) and not self.prior.per_entry
        return self.prior is not None and not is_improper

    def of_columns(self, columns: np.ndarray) -> "Settings":
        groups, free = (own if own is None else own[columns] for own in (self.groups, self.free))
        return self._replace(groups=groups, free=free)


def posed(X: FeatureMatrix, family: Family, settings: Settings) -> tuple[Design, Family]:
    """Of the rows that have weight."""
    design, own = _design(X, family.weights, settings), family.of_rows(family.weights > 0)
    if settings.prior is not None or not design.count:
        return design, own
    if (weights := merged(standardised(design), own)) is None:
        return design, own
    if not np.array_equal(weights, own.weights):
        del design  # before its successor takes room
        (whole := family.weights.copy())[family.weights > 0] = weights
        design, own = _design(X, whole, settings), own.weighted(weights).of_rows(weights > 0)
    design.left = own.weights
    return design, own


def _design(X: FeatureMatrix, weights: np.ndarray, settings: Settings) -> Design:
    labels = np.zeros(X.shape[1], int) if settings.groups is None else settings.groups
    if settings.free is not None:
        labels = np.where(settings.free, FREE, labels)
    rows = np.flatnonzero(weights)
    table = Table(X, settings.fit_intercept, settings.keeps_idle, rows)
    return Design(table, weights[rows], labels[table.kept])
