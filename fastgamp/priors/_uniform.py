"""The uniform prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import truncated_normal
from fastgamp.model.base import Moments, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Estimate, Prior, select


@inline
def uniform_map(h: float, r_precision: float, low: float, high: float) -> Estimate:
    """Project r on the interval."""
    r = h / r_precision if r_precision else 0.0
    x_var = 1 / r_precision if r_precision and low < r < high else 0.0
    return min(max(r, low), high), x_var


@inline
def uniform(h: float, r_precision: float, low: float, high: float) -> Estimate:
    # With this floor on the precision, the Gaussian is level across the interval to the last bit.
    deviation = 1 / max(math.sqrt(r_precision), 1e-20 / (high - low))
    if deviation == math.inf:
        return uniform_map(h, r_precision, low, high)
    x, _, var = truncated_normal(h * deviation * deviation, deviation, low, high)
    return x, deviation * deviation * var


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

    denoisers = {"mmse": uniform, "map": uniform_map}
    traits = Traits(convex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require("low", self.low, self.low < self.high, "below high")
        is_flat = bool(np.all(np.isinf(self.low) & np.isinf(self.high)))  # the limit of a Gaussian
        self._set(traits=self.traits._replace(gaussian=is_flat))

    def known_moments(self) -> Moments:
        width = self.high - self.low
        with np.errstate(invalid="ignore"):
            middle = self.low + width / 2
        mean = select(width < np.inf, middle, np.clip(0.0, self.low, self.high))
        return mean, width * width / 12

    def start(self, power: float) -> Moments:
        mean, var = self.known_moments()
        return mean, select(var < np.inf, var, power)

    def penalty(self, is_complex: bool) -> Penalty:
        return Penalty(low=self.low, high=self.high)

    def pieces(self) -> list[Piece]:
        return [Slab(0.0, slope=0.0, curvature=0.0, low=self.low, high=self.high)]
