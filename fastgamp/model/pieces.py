"""Distributions as weighted sums of simple pieces.

Every prior of the catalogue is such a sum, and so is its posterior, since multiplying a piece by
``exp(h x - precision x^2 / 2)`` gives another. Uncertainty, sampling and learning need no more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals

BISECTIONS = 64


def log(weight: Reals) -> np.ndarray:
    """``np.log``, for a weight that may be 0."""
    with np.errstate(divide="ignore"):
        return np.log(weight)


class Normal(NamedTuple):
    """A Gaussian, circular if complex. With variance 0 it is a point mass."""

    log_mass: Reals
    mean: Numbers
    var: Reals

    def given(self, h: np.ndarray, precision: np.ndarray) -> "Normal":
        """The piece of the posterior."""
        volume = 1 + self.var * precision
        overlap = 2 * (np.conj(self.mean) * h).real - precision * np.abs(self.mean) ** 2
        energy = (self.var * abs(h) ** 2 + overlap) / volume - np.log(volume)
        gain = energy if np.iscomplexobj(h) else energy / 2
        return Normal(self.log_mass + gain, (self.mean + self.var * h) / volume, self.var / volume)

    def scores(self, h: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the posterior piece's log mass by the mean and by log var."""
        shrink, parts = 1 / (1 + self.var * precision), 1 + np.iscomplexobj(h)
        pull = (h - precision * self.mean) * shrink
        return parts * pull, parts / 2 * self.var * (abs(pull) ** 2 - precision * shrink)

    @property
    def is_zero(self) -> bool | np.ndarray:
        return (self.mean == 0) & (self.var == 0)

    def reach(self) -> tuple[Reals, Reals]:
        """An interval that holds all but a negligible part."""
        return self.mean - 10 * np.sqrt(self.var), self.mean + 10 * np.sqrt(self.var)

    def cdf(self, x: np.ndarray) -> Reals:
        from scipy.special import ndtr

        deviation = np.where(self.var > 0, np.sqrt(self.var), 1)
        return np.where(self.var > 0, ndtr((x - self.mean) / deviation), x >= self.mean)


class Slab(NamedTuple):
    """The density ``exp(log_height + slope x - curvature x^2 / 2)`` on an interval."""

    log_height: Reals
    slope: Reals
    curvature: Reals
    low: Reals
    high: Reals

    @property
    def is_zero(self) -> bool:
        return False

    def given(self, h: np.ndarray, precision: np.ndarray) -> "Slab":
        return self._replace(slope=self.slope + h, curvature=self.curvature + precision)

    @property
    def log_mass(self) -> Reals:
        peak = self._shape()[0]
        top = self.log_height + peak * (self.slope - self.curvature * peak / 2)
        return top + np.log(self._area_to(self.high) - self._area_to(self.low))

    def reach(self) -> tuple[Reals, Reals]:
        peak, width, steepness = self._shape()
        length = width * 50 / (5 + steepness)
        return np.maximum(peak - length, self.low), np.minimum(peak + length, self.high)

    def cdf(self, x: np.ndarray) -> Reals:
        start = self._area_to(self.low)
        inside = np.clip(x, self.low, self.high)
        return (self._area_to(inside) - start) / (self._area_to(self.high) - start)

    def _shape(self) -> tuple[Reals, Reals, Reals]:
        """The highest point, the Gaussian's width, and how many widths that point is off centre."""
        width = 1 / np.sqrt(np.maximum(self.curvature, 1e-200))
        centre = self.slope * width * width
        peak = np.clip(centre, self.low, self.high)
        return peak, width, np.abs(centre - peak) / width

    def _area_to(self, x: Reals) -> Reals:
        """The signed integral from the highest point, of the density over its value there."""
        from scipy.special import erfcx

        peak, width, t = self._shape()
        length = np.minimum(np.abs(x - peak) / width, 50)
        fall = length * (t + length / 2)
        tails = erfcx(t * 0.5**0.5) - erfcx((t + length) * 0.5**0.5) * np.exp(-fall)
        area = np.where(length * (1 + t) < 1e-8, length, np.sqrt(np.pi / 2) * tails)
        return np.sign(x - peak) * width * area


Piece = Normal | Slab


def shares(pieces: Sequence[Piece]) -> np.ndarray:
    """Each piece's probability, in a row."""
    log_masses = np.array(np.broadcast_arrays(*(piece.log_mass for piece in pieces)))
    masses = np.exp(log_masses - log_masses.max(axis=0))
    return masses / masses.sum(axis=0)


def quantile(pieces: Sequence[Piece], probabilities: np.ndarray, level: Reals) -> np.ndarray:
    """The least x at which the real `pieces`, with these probabilities, add up to `level`."""
    weighted = list(zip(probabilities, pieces, strict=True))
    ends = [np.where(share > 0, end, np.nan) for share, piece in weighted for end in piece.reach()]
    ends[:] = np.broadcast_arrays(*ends, level)[:-1]
    low, high = np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_past = sum(share * piece.cdf(middle) for share, piece in weighted) >= level
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    for piece in pieces:  # land on a point mass exactly
        if isinstance(piece, Normal):
            hit = (piece.var == 0) & (low <= piece.mean) & (piece.mean <= high)
            high = np.where(hit, piece.mean, high)
    return high
