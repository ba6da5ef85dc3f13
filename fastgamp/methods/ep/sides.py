"""The sites of the rows, or of the columns, and how they follow their model's denoiser.

A spike-and-slab denoiser can ask for a negative precision. That is clipped near zero, and the other
sites take up the excess variance. Without this, a run with too few measurements converges to a
wrong answer with tiny variances.
"""

import numpy as np

from fastgamp.common import Pair
from fastgamp.methods import sites
from fastgamp.methods.propagation import Side
from fastgamp.methods.sites import CONVEX_MARGIN, SITE_MARGIN
from fastgamp.model.base import Model


class Sites:
    """Each has a spread of its `own`. Their fields are not kept: the side's mean implies them."""

    def __init__(self, model: Model, size: int) -> None:
        self.own, self.is_exact = np.ones(size), model.traits.gaussian
        self._margin = CONVEX_MARGIN if model.traits.convex else SITE_MARGIN

    def match(self, side: Side, denoised: Pair, theta: float, slope_theta: float) -> np.ndarray:
        """Move towards the denoiser's outputs, and return the change of the fields."""
        if self.is_exact:
            theta = slope_theta = 1.0
        slope = sites.proper(self.pooled(denoised[1]), side.cavity, self._margin)
        slope = sites.damped(1 / (side.cavity + self.own), slope, slope_theta)
        self.own[:] = self.tied(1 / slope - side.cavity)
        return theta * (denoised[0] - side.mean) * (side.cavity + self.own)

    def pooled(self, slopes: np.ndarray) -> np.ndarray:
        """The slopes to aim for."""
        return slopes

    def tied(self, spreads: np.ndarray) -> np.ndarray:
        """The nearest spreads that these sites can have."""
        return spreads


class TiedSites(Sites):
    """Their spreads are one multiple of ``1 / weights``, wherever those are not 0."""

    def __init__(self, model: Model, weights: np.ndarray, is_exact: bool) -> None:
        super().__init__(model, len(weights))
        self._weights, self.is_exact = weights, is_exact

    def pooled(self, slopes: np.ndarray) -> np.ndarray:
        return slopes if self.is_exact else _levelled(slopes, self._weights)

    def tied(self, spreads: np.ndarray) -> np.ndarray:
        return _levelled(spreads, reciprocal(self._weights))


def reciprocal(values: np.ndarray) -> np.ndarray:
    """``1 / values``, but 0 where they are."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _levelled(values: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """The multiple of `profile` that `values` are on average, wherever that is not 0."""
    used = profile > 0
    level = np.mean(values[used] / profile[used]) if used.any() else 0.0
    return np.where(used, level * profile, values)
