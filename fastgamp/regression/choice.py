"""Which priors a model gets: on what scale, at what dispersion, and in what shares."""

import functools
import math

import numpy as np

from fastgamp.linalg import blas
from fastgamp.priors import Prior
from fastgamp.regression.bases import collinear_flat_columns
from fastgamp.regression.calibration import stacking_share
from fastgamp.regression.candidates import Candidate, GaussianPrior, GivenPrior, SparsePrior
from fastgamp.regression.collinear import missed_columns
from fastgamp.regression.design import FLAT_GROUP, MAIN_GROUP, ONE_UNIT_DISTANCE, Design
from fastgamp.regression.families import Family
from fastgamp.regression.mixture import Component, mixed_left_out
from fastgamp.regression.mode import should_factorise
from fastgamp.regression.ridge import CLEAR_LEAD, Limits
from fastgamp.regression.settings import Settings

# The columns of one instrument are at least so many for each row.
VERY_WIDE = 10.0
# They are full: a typical one's variance is this share of its squared size. A normal one has 0.64.
FULL_COLUMN = 0.4
# The quartiles of their log sizes are further apart than by chance, which is this number over
# the root of the count of rows.
CHANCE_DISTANCE = 1.8
# The dispersion of counts is sought by at most so many fits.
MAX_DISPERSION_FITS = 4
# Collinear columns are sought at most so many times, each of which finds several sets.
MAX_SEARCHES = 6


class Candidates:
    """The fits of one design, of which the `first` is under a Gaussian prior or the user's.

    Attributes
    ----------
    components : list of Component
        Those that the predictions mix.
    need : ndarray
        For each collinear column that was found, the probability that its set is needed; else 1.
    """

    def __init__(self, first: Candidate, settings: Settings) -> None:
        self.first = first
        self._settings = settings
        self.components = self._stacked()
        self.need = np.ones(first.design.shape[1] - 1)

    @property
    def left_out(self) -> np.ndarray:
        """The mixture's prediction of each z without its row."""
        return mixed_left_out(self.components)

    @functools.cached_property
    def sparse(self) -> SparsePrior | None:
        """The fit under the spike-and-slab prior, unless there are groups or a given prior."""
        first = self.first
        has_one_group = self._settings.groups is None and len(first.design.columns_of(MAIN_GROUP))
        if not (has_one_group and isinstance(first, GaussianPrior)):
            return None
        with blas.within_quota():
            return SparsePrior(first, self._settings.averages_prior, self._settings.on_step)

    def _stacked(self) -> list[Component]:
        first = self.first
        if not (isinstance(first, GaussianPrior) and first.prior_matters and self.sparse):
            return [Component(1.0, first)]
        sparse = self.sparse
        share = stacking_share(
            first.family,
            first.calibration.apply(first.left_out),
            sparse.calibration.apply(sparse.left_out),
        )
        components = Component(1 - share, first), Component(share, sparse)
        return [component for component in components if component.share]


def candidates_for(design: Design, family: Family, settings: Settings) -> Candidates:
    """Return the fits that the settings ask for.

    By default, collinear columns that those have missed get a prior of their own, for as long as
    that predicts left-out rows better by more than their choice cost.
    """
    limits = settings.limits
    if settings.prior is not None:
        first = _given_prior(design.in_given_units(), family, limits, settings.prior)
        return Candidates(first, settings)
    has_groups = settings.groups is not None
    design = design.with_collinear(collinear_flat_columns(design))
    best = Candidates(_best_gaussian(design, family, limits, has_groups), settings)
    for _ in range(0 if has_groups else MAX_SEARCHES):
        family = best.first.family
        factorise = should_factorise(design, family)
        missed = missed_columns(best.first.design, family, best.left_out, factorise)
        added = np.setdiff1d(missed.columns, design.collinear)
        if not 0 < len(added) <= design.shape[0] / 2 - len(design.collinear):
            break
        design = design.with_collinear(added)
        trial = Candidates(_best_gaussian(design, family, limits, has_groups), settings)
        log_score = trial.first.family.log_score
        lead = log_score(trial.left_out) - log_score(best.left_out)
        log_odds = lead - CLEAR_LEAD - len(added) * missed.member_cost
        if not log_odds > 0:
            break
        trial.need = best.need.copy()
        trial.need[added[design.groups[added] != FLAT_GROUP]] = 1 / (1 + math.exp(-log_odds))
        best = trial
    return best


def _best_gaussian(
    design: Design, family: Family, limits: Limits, has_groups: bool
) -> GaussianPrior:
    """Return the fit to standardised columns or groups, unless another predicts clearly better."""
    options = _options(design, has_groups)
    for _ in range(MAX_DISPERSION_FITS):
        best, *others = (GaussianPrior(each, family, limits) for each in options)
        for other in others:
            if other.calibration.log_score > best.calibration.log_score + CLEAR_LEAD:
                best = other
        family = family.redispersed(best.z, best.effective_dof)
        if family is best.family:
            break
    return best


def _given_prior(design: Design, family: Family, limits: Limits, prior: Prior) -> GivenPrior:
    """Return the fit under a user's prior. Whole counts are taken to be Poisson's."""
    for _ in range(MAX_DISPERSION_FITS):
        fit = GivenPrior(design, family, limits, prior)
        if not family.has_unknown_unit:
            break
        family = family.redispersed(design.times(fit.x), fit.effective_dof)
        if family is fit.family:
            break
    return fit


def _options(design: Design, has_groups: bool) -> list[Design]:
    """Return the scalings to try, with the usual one first. They depend on the data alone."""
    if has_groups:
        return [design.scaled_by_group()]
    if _is_one_instrument(design):
        return [design.scaled_by_column(), design.scaled_by_group()]
    return [design.scaled_by_column()]


def _is_one_instrument(design: Design) -> bool:
    """Return True if very many full columns differ in size more than by chance, but not by units.

    The genes of an array do. Few rows then say little of each column, and its size says more.
    """
    columns = design.columns_of(MAIN_GROUP)
    rows = design.weights.sum()
    if len(columns) < VERY_WIDE * rows:
        return False
    sizes = design.column_sizes[columns]
    low, high = np.quantile(np.log(sizes), [0.25, 0.75])
    is_full = np.median(design.column_var[columns] / sizes**2) > FULL_COLUMN
    return bool(is_full and CHANCE_DISTANCE / math.sqrt(rows) < high - low < ONE_UNIT_DISTANCE)
