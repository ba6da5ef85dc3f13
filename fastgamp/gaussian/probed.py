"""Cavities from probes, which are draws of x with the covariance ``Q^-1``.

The mean of ``|x_j|^2`` would give a variance, but with the full noise of a chi-square. Two bounds
are known exactly: ``1 / Q_jj``, given all the other entries, and the prior's variance. The probes
estimate only the distance from each, and the nearer bound counts for more. So an entry is noisy
only if it is far from both, and the probes go on until those are accurate too.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian.heavy import HeavyColumns
from fastgamp.linalg.vectors import column_squared_norms, reciprocal

if TYPE_CHECKING:
    from fastgamp.gaussian.iterative import IterativeSystem


class Probe(NamedTuple):
    """Some random inputs, the first of them weighted by W, and the x that they give."""

    weighted_row_input: np.ndarray
    column_input: np.ndarray
    row_term: np.ndarray  # A^H times the first
    x: np.ndarray


class ProbeSums:
    """Sums of squares over the probes of one system, from which its cavities follow."""

    def __init__(self, system: "IterativeSystem", heavy: HeavyColumns) -> None:
        m, n = system.A.shape
        self.count = 0
        self._system = system
        self._heavy = heavy
        self._z, self._s = np.zeros((2, m))
        self._x, self._score, self._coupling = np.zeros((3, n))
        self._implied = np.zeros(len(heavy.columns))

    def add(self, probe: Probe) -> None:
        """Add a few probes, whose x is overwritten."""
        system = self._system
        x = probe.x
        z = system.times(x)
        weighted = system.weigh(z)
        normal = system.adjoint_times(weighted)
        self.count += len(x)
        self._z += column_squared_norms(z)
        self._s += column_squared_norms(probe.weighted_row_input + weighted)
        self._x += column_squared_norms(x)
        self._score += column_squared_norms(probe.row_term + normal)
        self._coupling += column_squared_norms(normal - system.data_diagonal * x)
        self._heavy.follow(x)
        self._implied += column_squared_norms(x[:, self._heavy.columns])

    def row_cavities(self) -> np.ndarray:
        """Return the rows' cavities. Each is a ratio of two variances, so nothing cancels."""
        ratios = self._z * self._system.row_precision * reciprocal(self._s)
        return np.where(self._s > 0, ratios, self._z / self.count)

    def columns(self) -> Pair:
        """Return the columns' cavities, and the share of a chi-square's noise in each variance."""
        system = self._system
        prior = system.prior_precision
        if system.A.has_columns:
            diagonal = system.data_diagonal + prior
            least_var = reciprocal(diagonal)
            most_share = system.data_diagonal * least_var
            excess_var = self._coupling / self.count * least_var**2
        else:  # its diagonal is not known
            least_var = np.zeros(len(prior))
            most_share = np.ones(len(prior))
            excess_var = self._x / self.count
        heavy = self._heavy.columns
        least_var[heavy] = self._heavy.variances
        most_share[heavy] = 1 - prior[heavy] * self._heavy.variances
        excess_var[heavy] = self._implied / self.count

        # The data's share in the precision is 1 - prior var. Each estimate's noise is its distance.
        from_below = prior * excess_var
        from_above = self._score / self.count * reciprocal(prior)
        distance = np.hypot(from_below, from_above)
        weight_above = (from_below * reciprocal(distance)) ** 2
        weight_below = 1 - weight_above
        share = weight_below * (most_share - from_below) + weight_above * from_above
        var = weight_below * (least_var + excess_var)
        var += weight_above * reciprocal(prior) * np.maximum(1 - from_above, 0)
        noise = excess_var * np.sqrt(weight_below) * reciprocal(var)
        return np.maximum(share, 0) * reciprocal(var), noise

    def expected_misses(self, tolerance: float) -> float:
        """Return how many standard deviations are expected to be off by more than `tolerance`."""
        from scipy.special import chdtr, chdtrc

        _, noise = self.columns()
        noise = noise[noise > tolerance]  # the others are safe after a few dozen probes
        dof = self.count * self._system.products.layout.parts
        too_low = dof * np.maximum(1 + ((1 - tolerance) ** 2 - 1) / noise, 0)
        too_high = dof * (1 + ((1 + tolerance) ** 2 - 1) / noise)
        return float(np.sum(chdtr(dof, too_low) + chdtrc(dof, too_high)))
