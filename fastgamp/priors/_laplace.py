"""The Laplace prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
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


class Laplace(Prior, kw_only=True):
    """``p(x) = rate / 2 * exp(-rate |x|)``, for real x. In MAP mode this is the lasso's penalty.

    Parameters
    ----------
    rate : float or array_like
        Above 0 or, in MAP mode, 0 to leave an entry unpenalised. Learned if left out.
    """

    rate: checks.NonNegative = LEARN

    denoisers = {"mmse": laplace, "map": soft_threshold}
    learnable = {"rate": "scale"}
    units = {"rate": -1}
    traits = Traits(convex=True)

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        if mode != "map" and not self.unknown:
            checks.require("rate", self.rate, self.rate > 0, "positive, unless mode='map'")

    def known_moments(self) -> Moments:
        with np.errstate(divide="ignore", over="ignore"):
            return 0.0, np.divide(2, self.rate) / self.rate

    def start(self, power: float) -> Moments:
        return 0.0, np.where(self.rate > 0, self.known_moments()[1], power)[()]

    def penalty(self) -> Penalty:
        return Penalty(l1=self.rate)

    def pieces(self) -> list[Piece]:
        return [Slab(0.0, self.rate, 0.0, -np.inf, 0.0), Slab(0.0, -self.rate, 0.0, 0.0, np.inf)]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": math.sqrt(2 / power)}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        return {"rate": -self.stretch_scores(h, precision)}
