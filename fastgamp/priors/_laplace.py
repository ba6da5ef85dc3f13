"""The Laplace prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import joined_tails
from fastgamp.model.base import LEARN, Moments, Traits, Values
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Prior


@inline
def soft_threshold(h: float, precision: float, rate: float) -> tuple[float, float]:
    if abs(h) <= rate:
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
        Above 0. Learned if left out.
    """

    rate: checks.Positive = LEARN

    denoisers = {"mmse": laplace, "map": soft_threshold}
    learnable = {"rate": "scale"}
    units = {"rate": -1}
    traits = Traits(convex=True)

    def known_moments(self) -> Moments:
        return 0.0, 2 / self.rate / self.rate

    def pieces(self) -> list[Piece]:
        return [Slab(0.0, self.rate, 0.0, -np.inf, 0.0), Slab(0.0, -self.rate, 0.0, 0.0, np.inf)]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": math.sqrt(2 / power)}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        return {"rate": -self.stretch_scores(h, precision)}
