"""Bayesian regression and classification with nothing to tune.

A Gaussian and a spike-and-slab prior each learn their parameters, on standardised columns. They are
then mixed by how well they predict rows that are left out.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp import priors
from fastgamp.common import Rows
from fastgamp.control import tuning
from fastgamp.linear import choice
from fastgamp.linear.calibration import stacked
from fastgamp.linear.candidates import (
    Candidate,
    GaussianPrior,
    GivenPrior,
    SparsePrior,
)
from fastgamp.linear.copies import merged
from fastgamp.linear.design import FREE, Design
from fastgamp.linear.families import Family
from fastgamp.linear.mixture import Mixture, Units
from fastgamp.linear.predictor import Predictor
from fastgamp.linear.ridge import Limits
from fastgamp.linear.table import Table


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


class Fit:
    """A `predictor`. Its uncertainty is found when first asked for, from a copy of the data."""

    def __init__(self, X: Rows, family: Family, units: Units, settings: Settings) -> None:
        if settings.is_flat:
            settings = settings._replace(prior=None, free=np.ones(X.shape[1], bool))
        design, family = _posed(X, family, settings)
        self._settings, self._first = settings, _first(design, family, settings)
        self._design, self.family = self._first.design, self._first.family
        self._mixture = mixture = Mixture(self._parts(), units)
        self.predictor, self.noise_var, self.dof = mixture.predictor, mixture.noise_var, mixture.dof
        self.residuals, self.converged = self._first.residuals, self._first.converged

    @property
    def coef_var(self) -> np.ndarray:
        """With a row for each output."""
        return self._mixture.coef_var

    @functools.cached_property
    def with_covariance(self) -> Predictor:
        """A regression's predictor, whose variances include the coefficients'."""
        return self.predictor._replace(covariances=(self._mixture.covariance(0),))

    @functools.cached_property
    def intercept_var(self) -> np.ndarray:
        origin, found = np.append(-self.predictor.means, 1), []
        for own, factor, signs in map(self._mixture.covariance, range(len(self.predictor.coef))):
            found.append(own @ origin**2 + signs @ (factor @ origin) ** 2)
        return np.maximum(found, 0)

    @functools.cached_property
    def inclusion_prob(self) -> np.ndarray:
        """By default under the spike-and-slab prior, whatever its share in the predictor."""
        table, found = self._design.table, np.zeros_like(self.predictor.coef)
        judge = self._sparse if self._settings.prior is None else self._first
        for output, row in enumerate(found):
            row[table.kept] = ~table.idle * (judge.included(output)[:-1] if judge else 1)
        return found

    @property
    def group_var(self) -> np.ndarray:
        """0 for a group without a penalised column that varies."""
        groups = self._settings.groups
        assert groups is not None
        found = np.zeros(groups.max() + 1)
        np.maximum.at(found, groups, self._mixture.variances)
        return found

    @functools.cached_property
    def loo_score(self) -> float:
        """In closed form where that is near enough. Else the whole fit is repeated on folds."""
        family, first, m = self.family, self._first, len(self.family.y)
        is_near = isinstance(first, GaussianPrior) and (family.has_noise or not first.prior_matters)
        if is_near and m > tuning.FEW_TO_REFIT:
            return family.score(self._mixture.left_out)
        if m < 3:
            return math.nan
        count = min(m, max(tuning.LEAST_FOLDS, tuning.REFIT_ROWS // m))
        folds = np.array_split(np.random.default_rng(0).permutation(m), count)
        folds = folds[: math.ceil(tuning.REFIT_ROWS * count / m)]
        z = np.vstack([self._predicted_without(rows) for rows in folds])
        return family.of_rows(np.concatenate(folds)).score(z.T)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_settings": self._settings._replace(on_step=_nothing)}

    @functools.cached_property
    def _sparse(self) -> SparsePrior | None:
        is_plain = self._settings.groups is None and self._design.count > 0
        if not (is_plain and isinstance(self._first, GaussianPrior)):
            return None
        return SparsePrior(self._first, self._settings.on_step)

    def _parts(self) -> list[tuple[float, Candidate]]:
        first = self._first
        if not (isinstance(first, GaussianPrior) and first.prior_matters and self._sparse):
            return [(1.0, first)]
        pair = first, self._sparse
        share = stacked(self.family, *(own.calibration.of(own.left_out) for own in pair))
        return [part for part in zip((1 - share, share), pair, strict=True) if part[0]]

    def _predicted_without(self, rows: np.ndarray) -> np.ndarray:
        table, settings, weights = self._design.table, self._settings, self.family.weights.copy()
        X, weights[rows] = table.by_row(), 0
        groups, free = (
            own if own is None else own[table.kept] for own in (settings.groups, settings.free)
        )
        family = self.family.weighted(weights)
        fit = Fit(X, family, Units(), settings._replace(groups=groups, free=free))
        return fit.predictor.mean(X[rows])


def _posed(X: Rows, family: Family, settings: Settings) -> tuple[Design, Family]:
    """Of the rows that have weight."""
    design, own = _design(X, family.weights, settings), family.of_rows(family.weights > 0)
    if settings.prior is not None or not design.count:
        return design, own
    if (weights := merged(choice.standardised(design), own)) is None:
        return design, own
    if not np.array_equal(weights, own.weights):
        del design  # before its successor takes room
        (whole := family.weights.copy())[family.weights > 0] = weights
        design, own = _design(X, whole, settings), own.weighted(weights).of_rows(weights > 0)
    design.left = own.weights
    return design, own


def _design(X: Rows, weights: np.ndarray, settings: Settings) -> Design:
    labels = np.zeros(X.shape[1], int) if settings.groups is None else settings.groups
    if settings.free is not None:
        labels = np.where(settings.free, FREE, labels)
    rows = np.flatnonzero(weights)
    # A prior may tell the columns by place, but one that is improper leaves an idle one undefined.
    prior = settings.prior
    keeps_idle = prior is not None and (
        bool(prior.per_entry) or not isinstance(prior, priors.Uniform)
    )
    table = Table(X, settings.fit_intercept, keeps_idle, rows)
    return Design(table, weights[rows], labels[table.kept])


def _first(design: Design, family: Family, settings: Settings) -> Candidate:
    if settings.prior is not None:
        return GivenPrior(choice.as_given(design), family, settings.limits, settings.prior)
    return choice.best_gaussian(design, family, settings.limits, settings.groups is not None)
