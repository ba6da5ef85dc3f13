"""The Laplace prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import joined_tails, modulus_of
from fastgamp.model.base import LEARN, Mode, Moments, Traits, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import ComplexEstimate, Estimate, Prior, penalty_weight, select
from fastgamp.priors._circular_laplace import circular_laplace


@inline
def laplace(h: float, r_precision: float, rate: float) -> Estimate:
    # With this floor on the precision, the posterior's two sides are the prior's to the last bit.
    deviation = 1 / max(math.sqrt(r_precision), 1e-20 * rate)
    _, _, _, mean, var = joined_tails((rate + h) * deviation, (rate - h) * deviation)
    return deviation * mean, deviation * deviation * var


@inline
def laplace_map(h: float, r_precision: float, rate: float) -> Estimate:
    """Apply the soft threshold."""
    if abs(h) <= rate and (rate or not r_precision):  # an unpenalised entry is never held at 0
        return 0.0, 0.0
    x_var = 1 / r_precision
    return (h - math.copysign(rate, h)) * x_var, x_var


@inline
def circular_laplace_map(h: complex, r_precision: float, rate: float) -> ComplexEstimate:
    """Apply the soft threshold to the modulus."""
    modulus = modulus_of(h)
    threshold = rate / 2
    if modulus <= threshold and (rate or not r_precision):
        return 0j, 0.0
    removed = threshold / modulus if rate else 0.0
    # The derivative is the mean of those along h and across it.
    return h * ((1 - removed) / r_precision), (1 - removed / 2) / r_precision


class Laplace(Prior, kw_only=True):
    """``p(x) ~ exp(-rate |x|)``, on the modulus if x is complex. In MAP mode, the lasso's penalty.

    Parameters
    ----------
    rate : float or array_like
        Above 0 or, in MAP mode, 0 to leave an entry unpenalised. Learned if left out.
    """

    rate: checks.NonNegative = LEARN

    denoisers = {"mmse": laplace, "map": laplace_map}
    complex_denoisers = {"mmse": circular_laplace, "map": circular_laplace_map}
    learnable = {"rate": "scale"}
    units = {"rate": -1}
    traits = Traits(convex=True, allows_complex=True)

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        if mode != "map" and not self.unknown:
            checks.require("rate", self.rate, self.rate > 0, "positive, unless mode='map'")

    def known_moments(self) -> Moments:
        with np.errstate(divide="ignore", over="ignore"):
            return 0.0, np.divide(2, self.rate) / self.rate

    def start(self, power: float) -> Moments:
        mean, var = self.known_moments()
        return mean, select(self.rate > 0, var, power)

    def penalty(self, is_complex: bool) -> Penalty:
        return Penalty(l1=penalty_weight(self.rate, is_complex))

    def has_pieces(self, is_complex: bool) -> bool:
        return not is_complex

    def pieces(self) -> list[Piece]:
        left = Slab(0.0, slope=self.rate, curvature=0.0, low=-np.inf, high=0.0)
        right = Slab(0.0, slope=-self.rate, curvature=0.0, low=0.0, high=np.inf)
        return [left, right]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": np.sqrt(2 / power)}

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        return {"rate": -self.log_scale_scores(h, r_precision)}
