"""The sparse non-negative prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model.base import LEARN, Values
from fastgamp.model.pieces import Normal, Piece, Slab, log, shares
from fastgamp.priors._base import Estimate, Prior


@inline
def sparse_non_negative(h: float, r_precision: float, rate: float, var: float) -> Estimate:
    # The slab's posterior is the tail of a Gaussian with this deviation, in whose units its mean
    # and variance are. Its evidence is inverse to the hazard.
    var_ratio = 1 + var * r_precision
    deviation = math.sqrt(var / var_ratio)
    hazard, tail_mean, tail_var = normal_tail(-h * deviation)
    slab_mass = rate * math.sqrt(2 / math.pi)
    spike_mass = (1 - rate) * math.sqrt(var_ratio) * hazard
    active = slab_mass / (slab_mass + spike_mass) if rate else 0.0
    inactive = spike_mass / (slab_mass + spike_mass) if rate else 1.0
    x_var = active * deviation * deviation * (tail_var + inactive * tail_mean * tail_mean)
    return active * deviation * tail_mean, x_var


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
        log_height = log(self.rate * np.sqrt(2 / np.pi / self.var))
        slab = Slab(log_height, slope=0.0, curvature=1 / self.var, low=0.0, high=np.inf)
        return [Normal(log(1 - self.rate), 0.0, 0.0), slab]

    def guess(self, power: float, rate: float) -> Values:
        return {"rate": rate, "var": power / rate}

    def scores(self, h: np.ndarray, r_precision: np.ndarray) -> Values:
        active = shares(self.posterior(h, r_precision))[1]
        return {"rate": active - self.rate, "var": self.log_scale_scores(h, r_precision) / 2}
