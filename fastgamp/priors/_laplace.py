"""The Laplace prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.quadrature import moments_on_rings
from fastgamp.kernels.special import joined_tails
from fastgamp.model.base import LEARN, Mode, Moments, Traits, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import ComplexEstimate, Estimate, Prior, penalty_weight, select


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


@jit
def circular_laplace(h: complex, r_precision: float, rate: float) -> ComplexEstimate:
    r_var = 1 / max(r_precision, (1e-20 * rate) ** 2)
    _, x, x_var = moments_on_rings(_radial_loss, _peaks, h * r_var, r_var, 1.0, (rate,))
    # The quadrature gives NaN for a posterior that is too narrow to resolve, whose mode will do.
    return (x, x_var) if x_var >= 0 else circular_laplace_map(h, r_precision, rate)


@inline
def circular_laplace_map(h: complex, r_precision: float, rate: float) -> ComplexEstimate:
    """Apply the soft threshold to the modulus."""
    modulus = abs(h)
    threshold = rate / 2
    if modulus <= threshold and (rate or not r_precision):
        return 0j, 0.0
    removed = threshold / modulus if rate else 0.0
    # The derivative is the mean of those along h and across it.
    return h * ((1 - removed) / r_precision), (1 - removed / 2) / r_precision


@inline
def _radial_loss(radius: complex, rate: float) -> float:
    return rate * radius.real


@inline
def _peaks(r: complex, r_var: float, rate: float) -> tuple[float, float, float]:
    """Return the centre of the rings, and the radius of the one mode for both peaks."""
    radius = max(abs(r) - rate * r_var / 2, 0.0)
    return 0.0, radius, radius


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
        return {"rate": math.sqrt(2 / power)}

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        return {"rate": -self.log_scale_scores(h, r_precision)}
