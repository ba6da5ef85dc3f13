"""Distributions as weighted sums of simple pieces.

Every prior of the catalogue is such a sum, and so is its posterior, since multiplying a piece by
``exp(h x - r_precision x^2 / 2)`` gives another. Uncertainty, sampling and learning need no more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals

BISECTIONS = 64  # these narrow a quantile's bracket to below the rounding error of its ends


def log(weight: Reals) -> np.ndarray:
    """Return the logarithm of a weight, without a warning if that is 0."""
    with np.errstate(divide="ignore"):
        return np.log(weight)


class Normal(NamedTuple):
    """A weighted Gaussian, which is circular if complex. With variance 0 it is a point mass."""

    log_mass: Reals
    mean: Numbers
    var: Reals

    @property
    def is_zero(self) -> bool | np.ndarray:
        """Whether the piece is a point mass at 0."""
        return (self.mean == 0) & (self.var == 0)

    def given(self, h: np.ndarray, r_precision: np.ndarray) -> "Normal":
        """Return this piece times ``exp(h x - r_precision x^2 / 2)``."""
        var_ratio = 1 + self.var * r_precision  # the prior's variance over the posterior's
        mean_term = 2 * (np.conj(self.mean) * h).real - r_precision * np.abs(self.mean) ** 2
        log_evidence = (self.var * abs(h) ** 2 + mean_term) / var_ratio - np.log(var_ratio)
        if not np.iscomplexobj(h):
            log_evidence = log_evidence / 2
        mean = (self.mean + self.var * h) / var_ratio
        return Normal(self.log_mass + log_evidence, mean, self.var / var_ratio)

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of the `given` piece's log mass by `mean` and by ``log(var)``."""
        parts = 2 if np.iscomplexobj(h) else 1
        shrinkage = 1 / (1 + self.var * r_precision)
        residual = (h - r_precision * self.mean) * shrinkage  # (r - mean) / (r_var + var)
        by_log_var = parts / 2 * self.var * (abs(residual) ** 2 - r_precision * shrinkage)
        return parts * residual, by_log_var

    def bulk(self) -> tuple[Reals, Reals]:
        """Return an interval that holds all but a negligible part of the mass."""
        half_width = 10 * np.sqrt(self.var)
        return self.mean - half_width, self.mean + half_width

    def cdf(self, x: np.ndarray) -> Reals:
        """Return the share of the piece's mass that lies at or below x."""
        from scipy.special import ndtr

        deviation = np.where(self.var > 0, np.sqrt(self.var), 1)
        return np.where(self.var > 0, ndtr((x - self.mean) / deviation), x >= self.mean)


class Slab(NamedTuple):
    """The density ``exp(log_height + slope x - curvature x^2 / 2)`` on ``low <= x <= high``."""

    log_height: Reals
    slope: Reals
    curvature: Reals
    low: Reals
    high: Reals

    @property
    def is_zero(self) -> bool:
        """Whether the piece is a point mass at 0, which a slab never is."""
        return False

    @property
    def log_mass(self) -> Reals:
        """The logarithm of the density's integral."""
        peak = self._shape()[0]
        log_top = self.log_height + peak * (self.slope - self.curvature * peak / 2)
        return log_top + np.log(self._area_to(self.high) - self._area_to(self.low))

    def given(self, h: np.ndarray, r_precision: np.ndarray) -> "Slab":
        """Return this piece times ``exp(h x - r_precision x^2 / 2)``."""
        return self._replace(slope=self.slope + h, curvature=self.curvature + r_precision)

    def bulk(self) -> tuple[Reals, Reals]:
        """Return an interval that holds all but a negligible part of the mass."""
        peak, deviation, distance = self._shape()
        half_width = deviation * 50 / (5 + distance)
        return np.maximum(peak - half_width, self.low), np.minimum(peak + half_width, self.high)

    def cdf(self, x: np.ndarray) -> Reals:
        """Return the share of the piece's mass that lies at or below x."""
        start = self._area_to(self.low)
        inside = np.clip(x, self.low, self.high)
        return (self._area_to(inside) - start) / (self._area_to(self.high) - start)

    def _shape(self) -> tuple[Reals, Reals, Reals]:
        """Return the highest point, and the deviation of the Gaussian that the slab is cut from.

        The third value is that point's distance from the Gaussian's centre, in deviations.
        """
        deviation = 1 / np.sqrt(np.maximum(self.curvature, 1e-200))
        centre = self.slope * deviation * deviation
        peak = np.clip(centre, self.low, self.high)
        return peak, deviation, np.abs(centre - peak) / deviation

    def _area_to(self, x: Reals) -> Reals:
        """Return the density's signed integral from its highest point to x, over its height."""
        from scipy.special import erfcx

        peak, deviation, distance = self._shape()
        length = np.minimum(np.abs(x - peak) / deviation, 50)
        log_fall = length * (distance + length / 2)
        near_tail = erfcx(distance * 0.5**0.5)
        far_tail = erfcx((distance + length) * 0.5**0.5) * np.exp(-log_fall)
        is_level = length * (1 + distance) < 1e-8  # the two tails would cancel
        area = np.where(is_level, length, np.sqrt(np.pi / 2) * (near_tail - far_tail))
        return np.sign(x - peak) * deviation * area


Piece = Normal | Slab


def shares(pieces: Sequence[Piece]) -> np.ndarray:
    """Return each piece's share of the total mass, with a row for each piece."""
    log_masses = np.array(np.broadcast_arrays(*(piece.log_mass for piece in pieces)))
    masses = np.exp(log_masses - log_masses.max(axis=0))
    return masses / masses.sum(axis=0)


def quantile(pieces: Sequence[Piece], probabilities: np.ndarray, level: Reals) -> np.ndarray:
    """Return the least x at which the real `pieces`, with these probabilities, reach `level`."""
    mixture = list(zip(probabilities, pieces, strict=True))
    ends = [np.where(share > 0, end, np.nan) for share, piece in mixture for end in piece.bulk()]
    *ends, _ = np.broadcast_arrays(*ends, level)
    low, high = np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_reached = sum(share * piece.cdf(middle) for share, piece in mixture) >= level
        low = np.where(is_reached, low, middle)
        high = np.where(is_reached, middle, high)
    for piece in pieces:  # a point mass within the last bracket is the exact answer
        if isinstance(piece, Normal):
            is_within = (piece.var == 0) & (low <= piece.mean) & (piece.mean <= high)
            high = np.where(is_within, piece.mean, high)
    return high
