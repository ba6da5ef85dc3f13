"""The Gaussian prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import is_complex, squared_modulus
from fastgamp.model.base import LEARN, Moments, Traits, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Normal, Piece
from fastgamp.priors._base import Prior


@inline
def gaussian(h: complex, precision: float, mean: complex, var: float) -> tuple[complex, float]:
    shrink = 1 / (1 + var * precision)
    return (mean + var * h) * shrink, var * shrink


@inline
def weighed(
    h: complex, precision: float, mean: complex, var: float
) -> tuple[complex, float, float, float]:
    """`gaussian`, then the energy and the volume in its evidence, ``exp(energy) / volume``."""
    volume = 1 + var * precision
    shrink = 1 / volume  # not by calling `gaussian`, which would be one more function to compile
    overlap = 2 * (mean.conjugate() * h).real - precision * squared_modulus(mean)
    energy = var * shrink * squared_modulus(h) + overlap * shrink
    energy, volume = (energy, volume) if is_complex(h) else (energy / 2, math.sqrt(volume))
    return (mean + var * h) * shrink, var * shrink, energy, volume


class Gaussian(Prior, kw_only=True):
    """``x ~ N(mean, var)``, circular in a complex problem. Both modes give ridge regression.

    Parameters
    ----------
    mean : float, complex or array_like
    var : float or array_like
        At least 0. An entry with variance 0 is fixed at its mean. Learned if left out.
    """

    mean: checks.Location = 0.0
    var: checks.NonNegative = LEARN

    denoisers = {"mmse": gaussian, "map": gaussian}
    learnable = {"mean": "location", "var": "scale"}
    units = {"mean": 1, "var": 2}
    traits = Traits(gaussian=True, convex=True, allows_complex=True)

    def known_moments(self) -> Moments:
        return self.mean, self.var

    def penalty(self, is_complex: bool) -> Penalty:
        with np.errstate(divide="ignore", over="ignore"):
            return Penalty(l2=np.divide(1, self.var), centre=self.mean)

    def pieces(self) -> list[Piece]:
        return [Normal(0.0, self.mean, self.var)]

    def guess(self, power: float, rate: float) -> Values:
        return {"mean": 0.0, "var": power}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        mean, var = Normal(0.0, self.mean, self.var).scores(h, precision)
        return {"mean": mean, "var": var}
