"""Which prior a model is first fitted with: on what scale, and at what dispersion."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.priors import Prior
from fastgamp.regression.bases import is_worth_whitening
from fastgamp.regression.candidates import GaussianPrior, GivenPrior
from fastgamp.regression.design import FLAT_GROUP, Design
from fastgamp.regression.families import Family
from fastgamp.regression.ridge import CLEAR_LEAD, Limits

# The columns of one instrument are at least so many for each row.
VERY_WIDE = 10.0
# They are full: a typical one's variance is this share of its squared size. A normal one has 0.64.
FULL_COLUMN = 0.4
# The quartiles of their log sizes are further apart than by chance, which is the first number over
# the root of the count of rows, and closer than the second, beyond which their units differ.
CHANCE_DISTANCE = 1.8
ONE_UNIT_DISTANCE = 0.8
# The dispersion of counts is sought by at most so many fits.
MAX_DISPERSION_FITS = 4


class _Option(NamedTuple):
    """A scaled design, and the groups in it to whiten."""

    design: Design
    whitened: frozenset[int]


def best_gaussian(
    design: Design, family: Family, limits: Limits, has_groups: bool
) -> GaussianPrior:
    """Return the fit to standardised columns or groups, unless another predicts clearly better."""
    options = _options(design, has_groups)
    for _ in range(MAX_DISPERSION_FITS):
        best, *others = (
            GaussianPrior(each.design, family, limits, each.whitened) for each in options
        )
        for other in others:
            if other.calibration.log_score > best.calibration.log_score + CLEAR_LEAD:
                best = other
        family = family.redispersed(best.z, best.effective_dof)
        if family is best.family:
            break
    return best


def given_prior(design: Design, family: Family, limits: Limits, prior: Prior) -> GivenPrior:
    """Return the fit under a user's prior. Whole counts are taken to be Poisson's."""
    for _ in range(MAX_DISPERSION_FITS):
        fit = GivenPrior(design, family, limits, prior)
        if not family.has_unknown_unit:
            break
        family = family.redispersed(design.times(fit.x), fit.effective_dof)
        if family is fit.family:
            break
    return fit


def _options(design: Design, has_groups: bool) -> list[_Option]:
    """Return the priors to try, with the usual one first. They depend on the data alone."""
    flat = frozenset([FLAT_GROUP] if is_worth_whitening(design, FLAT_GROUP) else [])
    if has_groups:
        return [_Option(design.scaled_by_group(), flat)]
    standardised = design.scaled_by_column()
    options = [_Option(standardised, flat)]
    if is_worth_whitening(design, 0):
        options.append(_Option(standardised, flat | {0}))
    if _is_one_instrument(design):
        options.append(_Option(design.scaled_by_group(), flat))
    return options


def _is_one_instrument(design: Design) -> bool:
    """Return True if very many full columns differ in size more than by chance, but not by units.

    The genes of an array do. Few rows then say little of each column, and its size says more.
    """
    columns = design.columns_of(0)
    rows = design.weights.sum()
    if len(columns) < VERY_WIDE * rows:
        return False
    sizes = design.column_sizes[columns]
    low, high = np.quantile(np.log(sizes), [0.25, 0.75])
    is_full = np.median(design.column_var[columns] / sizes**2) > FULL_COLUMN
    return bool(is_full and CHANCE_DISTANCE / math.sqrt(rows) < high - low < ONE_UNIT_DISTANCE)
