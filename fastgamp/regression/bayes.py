"""Bayesian regression and classification with nothing to tune.

A Gaussian and a spike-and-slab prior each learn their parameters, on standardised columns. They are
then mixed by how well they predict rows that are left out.
"""

import functools
import math

import numpy as np

from fastgamp.linalg import blas
from fastgamp.regression.choice import candidates_for
from fastgamp.regression.disclosure import safe_covariance
from fastgamp.regression.families import Family
from fastgamp.regression.mixture import Mixture, Units
from fastgamp.regression.model import Model
from fastgamp.regression.predictor import Predictor
from fastgamp.regression.settings import Settings, design_for
from fastgamp.regression.table import FeatureMatrix

# With up to so many rows, leaving one out under a prior that was tuned on all flatters the fit.
FEW_ROWS = 500
# A refit leaves out at most one of so many folds.
LEAST_FOLDS = 10
# Refitting ends once so many rows have been left out, which give an accuracy to within 0.01.
REFIT_ROWS = 2500


class BayesianFit:
    """A `predictor`, whose uncertainty is found when first asked for, from a copy of the data.

    Attributes
    ----------
    predictor : Predictor
    family : Family
        That of the rows which were fitted, with its final dispersion.
    noise_var, dof : float
        As in `Mixture`.
    residuals, converged
        As in `Candidate`.
    """

    def __init__(self, X: FeatureMatrix, family: Family, units: Units, settings: Settings) -> None:
        if settings.has_flat_prior:
            settings = settings._replace(prior=None, is_unpenalized=np.ones(X.shape[1], bool))
        self._settings = settings
        design, family = design_for(X, family, settings)
        with blas.within_quota():
            self._candidates = candidates_for(design, family, settings)
            self._first = self._candidates.first
            self._design = self._first.design
            self.family = self._first.family
            self._mixture = Mixture(self._candidates.components, units)
        self.predictor = self._mixture.predictor
        self.noise_var = self._mixture.noise_var
        self.dof = self._mixture.dof
        self.residuals = self._first.residuals
        self.converged = self._first.converged

    @property
    def coef_var(self) -> np.ndarray:
        """The coefficients' posterior variances, with a row for each output."""
        return self._mixture.coef_var

    @functools.cached_property
    def with_covariance(self) -> Predictor:
        """A regression's predictor, whose variances include the coefficients' uncertainty."""
        covariance = self._mixture.covariance(0)
        return self.predictor._replace(noise_var=self._mixture.added_var, covariances=(covariance,))

    @functools.cached_property
    def stored(self) -> Model:
        """All its figures, in a form that gives no training row away."""
        predictor = self.predictor
        if self.family.has_noise:
            (whole,) = self.with_covariance.covariances
            with blas.within_quota():
                safe = safe_covariance(whole, self._design, self._mixture.left_out_var)
            predictor = self.with_covariance._replace(covariances=(safe,))
        return Model(
            predictor=predictor,
            coef_var=self.coef_var,
            intercept_var=self.intercept_var,
            inclusion_prob=self.inclusion_prob,
            dof=self.dof,
            loo_score=self.loo_score,
        )

    @functools.cached_property
    def intercept_var(self) -> np.ndarray:
        """The variance of each output's z where x is 0."""
        origin = np.append(-self.predictor.means, 1)
        variances = []
        for output in range(len(self.predictor.coef)):
            independent, factor, signs = self._mixture.covariance(output)
            variances.append(independent @ origin**2 + signs @ (factor @ origin) ** 2)
        return np.maximum(variances, 0)

    @functools.cached_property
    def inclusion_prob(self) -> np.ndarray:
        """The probability that each coefficient is not zero.

        By default it is that under the spike-and-slab prior, whatever its share in the predictor.
        """
        table = self._design.table
        candidate = self._candidates.sparse if self._settings.prior is None else self._first
        probabilities = np.zeros_like(self.predictor.coef)
        for output, row in enumerate(probabilities):
            row[table.kept] = candidate.inclusion_prob(output)[:-1] if candidate else 1
        probabilities[:, table.kept] *= self._candidates.need
        probabilities[:, table.kept[table.is_constant]] = 0
        return probabilities

    @property
    def group_var(self) -> np.ndarray:
        """Each group's prior variance, or 0 if it has no penalised column that varies."""
        groups = self._settings.groups
        assert groups is not None
        variances = np.zeros(groups.max() + 1)
        np.maximum.at(variances, groups, self._mixture.prior_var)
        return variances

    @functools.cached_property
    def loo_score(self) -> float:
        """The score on left-out rows: in closed form if that is near enough, else by refitting."""
        m = len(self.family.y)
        if m > FEW_ROWS and all(each.candidate.can_score for each in self._mixture.components):
            return self.family.score(self._mixture.left_out)
        if m < 3:
            return math.nan
        count = min(m, max(LEAST_FOLDS, REFIT_ROWS // m))
        folds = np.array_split(np.random.default_rng(0).permutation(m), count)
        folds = folds[: math.ceil(REFIT_ROWS * count / m)]
        z = np.vstack([self._predict_left_out(rows) for rows in folds])
        return self.family.subset(np.concatenate(folds)).score(z.T)

    def _predict_left_out(self, rows: np.ndarray) -> np.ndarray:
        """Return the z of some rows under a whole new fit to the others."""
        table = self._design.table
        weights = self.family.weights.copy()
        weights[rows] = 0
        settings = self._settings.for_columns(table.kept)
        fit = BayesianFit(table, self.family.with_weights(weights), Units(), settings)
        return fit.predictor.mean(table[rows])
