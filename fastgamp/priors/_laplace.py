"""The Laplace prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.quadrature import on_rings
from fastgamp.kernels.special import joined_tails
from fastgamp.model.base import LEARN, Mode, Moments, Traits, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Prior


@inline
def soft_threshold(h: float, precision: float, rate: float) -> tuple[float, float]:
    if abs(h) <= rate and (rate or not precision):
        return 0.0, 0.0
    x_var = 1 / precision
    return (h - math.copysign(rate, h)) * x_var, x_var


@inline
def laplace(h: float, precision: float, rate: float) -> tuple[float, float]:
    # At the floor the posterior's two sides are the prior's exponentials to the last bit.
    width = 1 / max(math.sqrt(precision), 1e-20 * rate)
    _, _, _, mean, var = joined_tails((rate + h) * width, (rate - h) * width)
    return width * mean, width * width * var


@inline
def shrink_modulus(h: complex, precision: float, rate: float) -> tuple[complex, float]:
    size, threshold = abs(h), rate / 2
    if size <= threshold and (rate or not precision):
        return 0j, 0.0
    cut = threshold / size if rate else 0.0
    # The slope is the mean of those along h and across it.
    return h * ((1 - cut) / precision), (1 - cut / 2) / precision


@inline
def _loss(radius: complex, rate: float) -> float:
    return rate * radius.real


@inline
def _peaks(r: complex, r_var: float, rate: float) -> tuple[float, float, float]:
    radius = max(abs(r) - rate * r_var / 2, 0.0)
    return 0.0, radius, radius


@jit
def circular_laplace(h: complex, precision: float, rate: float) -> tuple[complex, float]:
    r_var = 1 / max(precision, (1e-20 * rate) ** 2)
    _, x, x_var = on_rings(_loss, _peaks, h * r_var, r_var, 1.0, (rate,))
    return (x, x_var) if x_var >= 0 else shrink_modulus(h, precision, rate)


class Laplace(Prior, kw_only=True):
    """``p(x) ~ exp(-rate |x|)``, on the modulus if x is complex. In MAP mode, the lasso's penalty.

    Parameters
    ----------
    rate : float or array_like
        Above 0 or, in MAP mode, 0 to leave an entry unpenalised. Learned if left out.
    """

    rate: checks.NonNegative = LEARN

    denoisers = {"mmse": laplace, "map": soft_threshold}
    complex_denoisers = {"mmse": circular_laplace, "map": shrink_modulus}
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
        return 0.0, np.where(self.rate > 0, self.known_moments()[1], power)[()]

    def penalty(self, is_complex: bool) -> Penalty:
        return Penalty(l1=self.rate / (1 + is_complex))

    def has_pieces(self, is_complex: bool) -> bool:
        return not is_complex

    def pieces(self) -> list[Piece]:
        return [Slab(0.0, self.rate, 0.0, -np.inf, 0.0), Slab(0.0, -self.rate, 0.0, 0.0, np.inf)]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": math.sqrt(2 / power)}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        return {"rate": -self.stretch_scores(h, precision)}
