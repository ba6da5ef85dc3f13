"""The spike and Laplace slab, which is the one prior of magni's that `fastgamp.priors` lacks."""

import math
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import joined_tails, normal_tail
from fastgamp.model.pieces import Normal, Piece, Slab, log
from fastgamp.priors import Prior


@inline
def _log_mills_ratio(t: float) -> float:
    """Return ``log((1 - cdf(t)) / pdf(t))`` for the standard normal distribution."""
    if t < -9:  # The tail's mass is 1 to rounding here, and its hazard soon underflows.
        return t * t / 2 + math.log(2 * math.pi) / 2
    hazard, _, _ = normal_tail(t)
    return -math.log(hazard)


@inline
def spike_laplace(
    h: float, precision: float, rate: float, mu: float, b: float
) -> tuple[float, float]:
    """Return the posterior mean and variance of x, given ``h = precision * r``."""
    # On each side of mu, the slab's posterior is the tail of a normal with this deviation.
    std = 1 / max(math.sqrt(precision), 1e-20 / b)
    centred_h = h - precision * mu
    left_t = (1 / b + centred_h) * std
    right_t = (1 / b - centred_h) * std
    _, _, _, standard_mean, standard_var = joined_tails(left_t, right_t)
    slab_mean = mu + std * standard_mean
    slab_var = std * std * standard_var

    log_tails = np.logaddexp(_log_mills_ratio(left_t), _log_mills_ratio(right_t))
    log_odds = np.log(rate / (1 - rate) * std / (2 * b)) + mu * (h + centred_h) / 2 + log_tails
    active = 1 / (1 + math.exp(-log_odds))
    inactive = 1 / (1 + math.exp(log_odds))
    return active * slab_mean, active * (slab_var + inactive * slab_mean * slab_mean)


class SpikeLaplace(Prior, kw_only=True):
    """The prior ``x ~ (1 - rate) delta(x) + rate exp(-|x - mu| / b) / (2 b)``."""

    rate: checks.Probability
    mu: Annotated[float, checks.number]
    b: checks.Positive

    denoisers = {"mmse": spike_laplace}

    def pieces(self) -> list[Piece]:
        log_peak = log(self.rate / (2 * self.b))
        slope = 1 / self.b
        left = Slab(log_peak - slope * self.mu, slope, 0.0, -np.inf, self.mu)
        right = Slab(log_peak + slope * self.mu, -slope, 0.0, self.mu, np.inf)
        return [Normal(log(1 - self.rate), 0.0, 0.0), left, right]
