"""A table as the matrix of a linear model: centred and scaled, but never written out."""

import copy
import functools

import numpy as np

from fastgamp.matrices import Standardised
from fastgamp.regression.table import Table

# The precision that stands for none, and ends a run on classes that are separated.
FLAT = 1e-10
# Of the signal over the noise, beyond which the noise is rounding.
MAX_LOG_SIGNAL = 30.0
# And about there its variance ends.
LEAST_NOISE_VAR = 1e-26

FREE = -1  # the label of a column with a flat prior


class Design(Standardised):
    """``[(table - centres) scales, one]``. Without an intercept the centres and `one` are 0.

    Several vectors are the rows of an array.

    Attributes
    ----------
    labels : ndarray
        For each column, the ones included, `FREE` or the number of its prior's variance.
    left : ndarray
        The weight that a row loses when it is left out: by default, that of one copy.
    spreads, sizes : ndarray
        Of the table's columns: the variance, and that over the mean absolute deviation. The size is
        1.25 standard deviations of a normal column, but 1/2 for any column of 0 and 1, so scaling
        by it does not inflate a rare word or level.
    """

    intercept: float

    def __init__(self, table: Table, weights: np.ndarray, labels: np.ndarray) -> None:
        centres = table.adjoint_times(weights / weights.sum()) * table.has_intercept
        super().__init__(table, centres, 1.0 * ~table.is_constant, float(table.has_intercept))
        self.table = table
        self.weights = weights
        self.labels = np.append(labels, FREE)
        self.left = np.minimum(weights, 1)
        absolute, self.spreads = table.deviations(weights, centres)
        self.sizes = self.spreads / np.where(absolute > 0, absolute, 1)

    @property
    def one(self) -> float:
        return self.intercept

    def scaled(self, scales: np.ndarray, one: float = 1.0) -> "Design":
        """The same table with other scales."""
        other = copy.copy(self)
        other.scales, other.intercept = scales, one * self.table.has_intercept
        vars(other).pop("_survey", None)
        return other

    @functools.cached_property
    def count(self) -> int:
        """How many labels there are, but for `FREE`."""
        return int(self.labels.max()) + 1

    @property
    def free_count(self) -> int:
        """How many coefficients have a flat prior, the intercept included."""
        return (
            int(np.count_nonzero(self.scales[self.labels[:-1] == FREE])) + self.table.has_intercept
        )

    def by_label(self, values: np.ndarray) -> np.ndarray:
        """Sums over each label's columns, of values that may lack one for the ones."""
        return np.bincount(self.labels[: len(values)] + 1, values, self.count + 1)[1:]

    @property
    def means(self) -> np.ndarray:
        return np.zeros(self.shape[1])  # nothing is left for a solver to centre

    def row_squares(self, var: np.ndarray) -> np.ndarray:
        return self.times(var, squared=True)
