"""The sparse non-negative prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model.base import LEARN, Values
from fastgamp.model.pieces import Normal, Piece, Slab, log, shares
from fastgamp.priors._base import Prior


@inline
def sparse_non_negative(h: float, precision: float, rate: float, var: float) -> tuple[float, float]:
    volume = 1 + var * precision
    width = math.sqrt(var / volume)
    hazard, mean, slab_var = normal_tail(-h * width)
    slab, spike = rate * math.sqrt(2 / math.pi), (1 - rate) * math.sqrt(volume) * hazard
    active, inactive = (slab / (slab + spike), spike / (slab + spike)) if rate else (0.0, 1.0)
    return active * width * mean, active * width * width * (slab_var + inactive * mean * mean)


class SparseNonNegative(Prior, kw_only=True):
    """x is ``|N(0, var)|`` with probability `rate`, and else 0. It has the MMSE mode only.

    Parameters
    ----------
    rate : float or array_like
        The probability that an entry is not zero. Learned if left out.
    var : float or array_like
        The mean square of such an entry, above 0. Learned if left out.
    """

    rate: checks.Probability = LEARN
    var: checks.Positive = LEARN

    denoisers = {"mmse": sparse_non_negative}
    learnable = {"rate": "probability", "var": "scale"}
    units = {"var": 2}

    def pieces(self) -> list[Piece]:
        height = log(self.rate * np.sqrt(2 / np.pi / self.var))
        return [Normal(log(1 - self.rate), 0.0, 0.0), Slab(height, 0.0, 1 / self.var, 0.0, np.inf)]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": rate, "var": power / rate}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        active = shares(self.posterior(h, precision))[1]
        return {"rate": active - self.rate, "var": self.stretch_scores(h, precision) / 2}
