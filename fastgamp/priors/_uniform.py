"""The uniform prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import truncated_normal
from fastgamp.model.base import Moments, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Prior


@inline
def clipped(h: float, precision: float, low: float, high: float) -> tuple[float, float]:
    x = h / precision if precision else 0.0
    return min(max(x, low), high), 1 / precision if precision and low < x < high else 0.0


@inline
def uniform(h: float, precision: float, low: float, high: float) -> tuple[float, float]:
    # At the floor the Gaussian is level across the interval to the last bit.
    width = 1 / max(math.sqrt(precision), 1e-20 / (high - low))
    if width == math.inf:
        return clipped(h, precision, low, high)
    x, _, var = truncated_normal(h * width * width, width, low, high)
    return x, width * width * var


class Uniform(Prior, kw_only=True):
    """A constant density on ``low <= x <= high``, for real x.

    ``Uniform(low=0)`` says only that x is not negative, and ``Uniform()`` is the flat prior. With
    an infinite end the prior is improper: an entry that no measurement touches then gets the
    value nearest to 0, and the variance 0.

    Parameters
    ----------
    low, high : float or array_like
    """

    low: checks.Bound = -np.inf
    high: checks.Bound = np.inf

    denoisers = {"mmse": uniform, "map": clipped}
    traits = Traits(convex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require("low", self.low, self.low < self.high, "below high")
        is_flat = bool(np.all(np.isinf(self.low) & np.isinf(self.high)))  # a Gaussian's limit
        vars(self).update(traits=self.traits._replace(gaussian=is_flat))

    def known_moments(self) -> Moments:
        width = self.high - self.low
        with np.errstate(invalid="ignore"):
            middle = self.low + width / 2
        mean = np.where(width < np.inf, middle, np.clip(0.0, self.low, self.high))
        return mean[()], width * width / 12

    def start(self, power: float) -> Moments:
        mean, variance = self.known_moments()
        return mean, np.where(variance < np.inf, variance, power)[()]

    def penalty(self, is_complex: bool) -> Penalty:
        return Penalty(low=self.low, high=self.high)

    def pieces(self) -> list[Piece]:
        return [Slab(0.0, 0.0, 0.0, self.low, self.high)]
