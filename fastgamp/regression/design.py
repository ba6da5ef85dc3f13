"""The matrix of a linear model: centred and scaled columns in groups, and weighted rows."""

import copy
import functools
import math
from typing import Self

import numpy as np

from fastgamp.matrices import Matrix, Standardised
from fastgamp.regression.table import FeatureTable

# The group of the columns with a flat prior, to which the intercept belongs.
FLAT_GROUP = -1
# Without groups from the user, these are those of all other columns and of the collinear ones.
MAIN_GROUP = 0
COLLINEAR_GROUP = 1
# This prior precision stands for 0. It ends the search for a mode on classes that are separated.
FLAT_PRECISION = 1e-10
# Beyond this logarithm of the signal's variance over the noise's, the noise is rounding error.
MAX_LOG_SIGNAL = 30.0
# For a response of size 1, that is about this variance.
LEAST_NOISE_VAR = 1e-26
# A column is rare if fewer entries than this, and than this share of the rows, make its variance.
FEW_ENTRIES = 10
RARE_SHARE = 0.05
# Columns share a unit if the quartiles of their log sizes are within this distance. One that is
# smaller by the second factor has another.
ONE_UNIT_DISTANCE = 0.8
OTHER_UNIT = 30.0


class Regressors(Standardised):
    """The matrix ``[(source - centres) scales, intercept]``, with what a prior needs to know of it.

    In a model without an intercept, the centres and the last column are 0.

    Attributes
    ----------
    groups : ndarray
        For each column, the last included, the number of its prior's variance, or `FLAT_GROUP`.
    column_var : ndarray
        The weighted mean square of each of the source's columns about its centre.
    weights : ndarray
        How many times each row counts.
    loo_weights : ndarray
        The weight that a row loses when it is left out.
    """

    intercept: float

    def __init__(
        self,
        source: Matrix,
        centres: np.ndarray,
        scales: np.ndarray,
        intercept: float,
        *,
        groups: np.ndarray,
        column_var: np.ndarray,
        weights: np.ndarray,
        loo_weights: np.ndarray,
    ) -> None:
        super().__init__(source, centres, scales, intercept)
        self.groups = np.append(groups, FLAT_GROUP)
        self.column_var = column_var
        self.weights = weights
        self.loo_weights = loo_weights

    @functools.cached_property
    def group_count(self) -> int:
        """How many groups have a prior."""
        return int(self.groups.max()) + 1

    @property
    def group_sizes(self) -> np.ndarray:
        """The count of each group's columns."""
        return self.sum_by_group(np.ones(self.shape[1]))

    @property
    def group_powers(self) -> np.ndarray:
        """The variance of each group's part of z, if its coefficients have the variance 1."""
        return self.sum_by_group(self.column_var * self.scales**2)

    @property
    def flat_count(self) -> int:
        """How many coefficients have a flat prior, the intercept included."""
        scales = np.append(self.scales, self.intercept)
        return int(np.count_nonzero(scales[self.groups == FLAT_GROUP]))

    @property
    def means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # nothing is left for a solver to centre

    def columns_of(self, group: int) -> np.ndarray:
        """Return the indices of a group's columns, without the intercept's."""
        return np.flatnonzero(self.groups[:-1] == group)

    def sum_by_group(self, values: np.ndarray) -> np.ndarray:
        """Return each group's sum of the columns' `values`, which may lack the intercept's."""
        return np.bincount(self.groups[: len(values)] + 1, values, self.group_count + 1)[1:]


class Design(Regressors):
    """The regressors of a `table`. At first its columns keep their units.

    Attributes
    ----------
    table : Table
    column_sizes : ndarray
        Each column's variance over its mean absolute deviation. That is 1.25 standard deviations of
        a normal column, but 1/2 for any column of 0 and 1, so scaling by it does not inflate a rare
        word or level.
    collinear : ndarray
        The indices of the columns that a fit whitens.
    """

    def __init__(self, table: FeatureTable, weights: np.ndarray, groups: np.ndarray) -> None:
        centres = np.zeros(table.shape[1])
        if table.has_intercept:
            centres = table.adjoint_times(weights / weights.sum())
        absolute_deviations, column_var = table.deviations(weights, centres)
        super().__init__(
            table,
            centres,
            scales=np.where(table.is_constant, 0.0, 1.0),
            intercept=float(table.has_intercept),
            groups=groups,
            column_var=column_var,
            weights=weights,
            loo_weights=weights,
        )
        self.table = table
        self.collinear = np.zeros(0, int)
        self.column_sizes = column_var / np.where(absolute_deviations > 0, absolute_deviations, 1)

    def divided_by(self, sizes: np.ndarray, intercept: float = 1.0) -> Self:
        """Return the design of the table's columns over these `sizes`. A constant one stays 0."""
        other = copy.copy(self)
        other.scales = 1 / np.where(self.table.is_constant, np.inf, sizes)
        other.intercept = intercept if self.table.has_intercept else 0.0
        vars(other).pop("_survey", None)
        return other

    def with_collinear(self, columns: np.ndarray) -> Self:
        """Return the design that whitens these columns too. Those with a prior share a new one."""
        other = copy.copy(self)
        other.collinear = np.union1d(self.collinear, columns)
        other.groups = self.groups.copy()
        other.groups[columns[self.groups[columns] != FLAT_GROUP]] = COLLINEAR_GROUP
        vars(other).pop("group_count", None)
        return other

    def scaled_by_column(self) -> Self:
        """Return the design in which each column has the size 1, or less if it is rare and small.

        A few entries that happen to be small say little of a new row's. So if the rare columns
        plainly share a unit, none is scaled up further than their lower quartile.
        """
        sizes = self.column_sizes
        rows = self.weights.sum()
        entries = rows / 4 * self.column_var / np.where(sizes > 0, sizes, np.inf) ** 2
        is_rare = (entries > 0) & (entries < min(FEW_ENTRIES, RARE_SHARE * rows))
        if np.count_nonzero(is_rare) >= FEW_ENTRIES:
            low, high = np.quantile(sizes[is_rare], [0.25, 0.75])
            if math.log(high / low) < ONE_UNIT_DISTANCE:
                is_small = is_rare & (low / OTHER_UNIT < sizes) & (sizes < low)
                sizes = np.where(is_small, low, sizes)
        return self.divided_by(sizes)

    def scaled_by_group(self) -> Self:
        """Return the design in which a group keeps its ratios, and its largest has the size 1."""
        groups = self.groups[:-1]
        largest = np.zeros(self.group_count + 1)
        np.maximum.at(largest, groups, self.column_sizes)
        return self.divided_by(np.where(groups == FLAT_GROUP, self.column_sizes, largest[groups]))

    def in_given_units(self) -> Self:
        """Return the design in which the columns with a prior keep their units.

        The others get the same size, from which a solver guesses the scale of their coefficients.
        """
        is_flat = self.groups[:-1] == FLAT_GROUP
        size = 1.0
        if self.scales[~is_flat].any():
            size = math.sqrt(self.column_var[~is_flat].mean())
        return self.divided_by(np.where(is_flat, self.column_sizes / size, 1.0), intercept=size)
