"""The one prior of magni's that the catalogue lacks."""

import math
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import joined_tails, normal_tail
from fastgamp.model.pieces import Normal, Piece, Slab, log
from fastgamp.priors import Prior


@inline
def _log_mills(t: float) -> float:
    return t * t / 2 + math.log(2 * math.pi) / 2 if t < -9 else -math.log(normal_tail(t)[0])


@inline
def spike_laplace(
    h: float, precision: float, rate: float, mu: float, b: float
) -> tuple[float, float]:
    width, pull = 1 / max(math.sqrt(precision), 1e-20 / b), h - precision * mu
    left, right = (1 / b + pull) * width, (1 / b - pull) * width
    _, _, _, mean, var = joined_tails(left, right)
    mean, var = mu + width * mean, width * width * var

    sides = np.logaddexp(_log_mills(left), _log_mills(right))
    log_odds = np.log(rate / (1 - rate) * width / (2 * b)) + mu * (h + pull) / 2 + sides
    active, inactive = 1 / (1 + math.exp(-log_odds)), 1 / (1 + math.exp(log_odds))
    return active * mean, active * (var + inactive * mean * mean)


class SpikeLaplace(Prior, kw_only=True):
    """``x ~ (1 - rate) delta(x) + rate exp(-|x - mu| / b) / (2 b)``."""

    rate: checks.Probability
    mu: Annotated[float, checks.number]
    b: checks.Positive

    denoisers = {"mmse": spike_laplace}

    def pieces(self) -> list[Piece]:
        height, slope = log(self.rate / (2 * self.b)), 1 / self.b
        left = Slab(height - slope * self.mu, slope, 0.0, -np.inf, self.mu)
        right = Slab(height + slope * self.mu, -slope, 0.0, self.mu, np.inf)
        return [Normal(log(1 - self.rate), 0.0, 0.0), left, right]
