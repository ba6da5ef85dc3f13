"""The Gaussian prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import is_complex, squared_modulus
from fastgamp.model.base import LEARN, Moments, Traits, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Normal, Piece
from fastgamp.priors._base import ComplexEstimate, Prior


@inline
def gaussian(h: complex, r_precision: float, mean: complex, var: float) -> ComplexEstimate:
    shrinkage = 1 / (1 + var * r_precision)
    return (mean + var * h) * shrinkage, var * shrinkage


@inline
def gaussian_with_evidence(
    h: complex, r_precision: float, mean: complex, var: float
) -> tuple[complex, float, float, float]:
    """Return x and x_var as `gaussian` does, and then an exponent and a divisor.

    The evidence, relative to that of a point mass at 0, is ``exp(exponent) / divisor``.
    """
    divisor = 1 + var * r_precision
    shrinkage = 1 / divisor  # calling `gaussian` would be one more function to compile
    mean_term = 2 * (mean.conjugate() * h).real - r_precision * squared_modulus(mean)
    exponent = var * shrinkage * squared_modulus(h) + mean_term * shrinkage
    if not is_complex(h):
        exponent = exponent / 2
        divisor = math.sqrt(divisor)
    return (mean + var * h) * shrinkage, var * shrinkage, exponent, divisor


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

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        by_mean, by_var = Normal(0.0, self.mean, self.var).scores(h, r_precision)
        return {"mean": by_mean, "var": by_var}
