"""Which Gaussian prior a model gets: on what scale, and at what dispersion."""

import math
from collections.abc import Iterator

import numpy as np

from fastgamp.regression.bases import is_collinear
from fastgamp.regression.candidates import GaussianPrior, is_factored
from fastgamp.regression.design import FREE, Design
from fastgamp.regression.families import Family
from fastgamp.regression.ridge import CLEAR_LEAD, Limits

# Columns a row; a variance over a size^2, 0.64 if normal.
VERY_WIDE = 10.0
FULL_COLUMN = 0.4
# Quartiles' distances in log size; the first is over sqrt(rows).
BY_CHANCE = 1.8
ONE_UNIT = 0.8
# Of DISPERSION_TOL, MAX_DISPERSIONS: of its logarithm; and the fits that may find it.
MAX_DISPERSIONS = 4


def standardised(design: Design) -> Design:
    """Each column gets the size 1."""
    return design.scaled(1 / np.where(design.table.is_constant, np.inf, design.sizes))


def by_label(design: Design) -> Design:
    """The columns of a label keep their ratios, and the largest gets the size 1."""
    largest = np.zeros(design.count + 1)
    np.maximum.at(largest, labels := design.labels[:-1], design.sizes)
    return design.scaled(1 / np.where(labels == FREE, design.sizes, largest[labels]))


def as_given(design: Design) -> Design:
    """Columns with a flat prior get the others' size, from which a solver guesses their scale."""
    is_free = design.labels[:-1] == FREE
    size = math.sqrt(design.spreads[~is_free].mean()) if design.scales[~is_free].any() else 1.0
    return design.scaled(np.where(is_free, size * standardised(design).scales, design.scales), size)


def best_gaussian(design: Design, family: Family, limits: Limits, grouped: bool) -> GaussianPrior:
    """That on standardised columns or groups, unless another predicts clearly better."""
    for _ in range(MAX_DISPERSIONS):
        found, *others = (
            GaussianPrior(scaled, family, limits, whitened)
            for scaled, whitened in _options(design, family, grouped)
        )
        for other in others:
            if other.calibration.log_score > found.calibration.log_score + CLEAR_LEAD:
                found = other
        if (family := family.redispersed(found.z, found.freedom)) is found.family:
            break
    return found


def _options(
    design: Design, family: Family, grouped: bool
) -> Iterator[tuple[Design, frozenset[int]]]:
    """Scaled designs, each with the labels to whiten."""
    can_whiten = is_factored(design, family)
    flat = frozenset([FREE] if can_whiten and is_collinear(design, FREE) else [])
    if not grouped:
        yield standardised(design), flat
        if can_whiten and is_collinear(design, 0):
            yield standardised(design), flat | {0}
    if grouped or _is_one_instrument(design):
        yield by_label(design), flat


def _is_one_instrument(design: Design) -> bool:
    """Whether very many full columns differ in size more than by chance, and less than by units.

    So do the genes of an array. Few rows then say little of each, and its size says more.
    """
    own, rows = design.labels[:-1] == 0, design.weights.sum()
    if np.count_nonzero(own) < VERY_WIDE * rows:
        return False
    sizes = design.sizes[own]
    low, high = np.quantile(np.log(sizes), [0.25, 0.75])
    is_full = np.median(design.spreads[own] / sizes**2) > FULL_COLUMN
    return bool(is_full and BY_CHANCE / math.sqrt(rows) < high - low < ONE_UNIT)
