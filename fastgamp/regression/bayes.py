"""Bayesian regression and classification with nothing to tune.

A Gaussian and a spike-and-slab prior each learn their parameters, on standardised columns. They are
then mixed by how well they predict rows that are left out.
"""

import functools
import math

import numpy as np

from fastgamp.linalg import blas
from fastgamp.regression import choice
from fastgamp.regression.calibration import stacked
from fastgamp.regression.candidates import Candidate, GaussianPrior, SparsePrior
from fastgamp.regression.design import Design
from fastgamp.regression.disclosure import safe_covariance
from fastgamp.regression.families import Family
from fastgamp.regression.given import GivenPrior
from fastgamp.regression.mixture import Mixture, Units
from fastgamp.regression.model import Model
from fastgamp.regression.predictor import Predictor
from fastgamp.regression.settings import Settings, posed
from fastgamp.regression.table import FeatureMatrix

# Rows, below which leave-one-out at a tuned prior flatters it.
FEW_TO_REFIT = 500
# So many left-out rows give an accuracy within 0.01.
LEAST_FOLDS = 10
REFIT_ROWS = 2500


class Fit:
    """A `predictor`. Its uncertainty is found when first asked for, from a copy of the data."""

    def __init__(self, X: FeatureMatrix, family: Family, units: Units, settings: Settings) -> None:
        if settings.is_flat:
            settings = settings._replace(prior=None, free=np.ones(X.shape[1], bool))
        design, family = posed(X, family, settings)
        with blas.within_quota():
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
    def stored(self) -> Model:
        """All its figures, in a form that gives no training row away."""
        predictor = self.predictor
        if self.family.has_noise:
            (whole,) = self.with_covariance.covariances
            with blas.within_quota():
                safe = safe_covariance(whole, self._design, self._mixture.left_out_var)
            predictor = predictor._replace(covariances=(safe,))
        figures = self.coef_var, self.intercept_var, self.inclusion_prob
        return Model(predictor, *figures, self.dof, self.loo_score)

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
            row[table.kept] = ~table.is_constant * (judge.included(output)[:-1] if judge else 1)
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
        family, m = self.family, len(self.family.y)
        if m > FEW_TO_REFIT and all(own.can_score for _, own in self._mixture.parts):
            return family.score(self._mixture.left_out)
        if m < 3:
            return math.nan
        count = min(m, max(LEAST_FOLDS, REFIT_ROWS // m))
        folds = np.array_split(np.random.default_rng(0).permutation(m), count)
        folds = folds[: math.ceil(REFIT_ROWS * count / m)]
        z = np.vstack([self._predicted_without(rows) for rows in folds])
        return family.of_rows(np.concatenate(folds)).score(z.T)

    @functools.cached_property
    def _sparse(self) -> SparsePrior | None:
        is_plain = self._settings.groups is None and self._design.count > 0
        if not (is_plain and isinstance(self._first, GaussianPrior)):
            return None
        with blas.within_quota():
            return SparsePrior(self._first, self._settings.on_step)

    def _parts(self) -> list[tuple[float, Candidate]]:
        first = self._first
        if not (isinstance(first, GaussianPrior) and first.prior_matters and self._sparse):
            return [(1.0, first)]
        pair = first, self._sparse
        share = stacked(self.family, *(own.calibration.of(own.left_out) for own in pair))
        return [part for part in zip((1 - share, share), pair, strict=True) if part[0]]

    def _predicted_without(self, rows: np.ndarray) -> np.ndarray:
        table, weights = self._design.table, self.family.weights.copy()
        weights[rows] = 0
        fit = Fit(
            table, self.family.weighted(weights), Units(), self._settings.of_columns(table.kept)
        )
        return fit.predictor.mean(table[rows])


def _first(design: Design, family: Family, settings: Settings) -> Candidate:
    if settings.prior is not None:
        return GivenPrior(choice.as_given(design), family, settings.limits, settings.prior)
    return choice.best_gaussian(design, family, settings.limits, settings.groups is not None)
