"""The logistic likelihood."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import decay, margin_prox
from fastgamp.likelihoods._base import Likelihood, Mean, Outputs
from fastgamp.likelihoods._probit import probit
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits


def _noise_mixture() -> tuple[np.ndarray, np.ndarray]:
    """Variances and weights of the Gaussians whose mixture is logistic noise.

    The variance v has the density ``sum_k (-1)^(k-1) k^2 exp(-k^2 v / 2)``. The trapezoid rule
    on it converges fastest with deviations spaced geometrically near 0 and evenly far out.
    """
    grid = np.arange(-2.0, 3.4, 0.2)
    deviations = 3 * np.logaddexp(0, grid)
    k = np.arange(1.0, 40)[:, None]
    density = np.sum((-1) ** (k - 1) * k**2 * np.exp(-((k * deviations) ** 2) / 2), axis=0)
    weights = density * deviations / (1 + np.exp(-grid))
    return deviations**2, weights / weights.sum()


_VARIANCES, _WEIGHTS = _noise_mixture()


@jit
def _mixture(p: float, p_var: float) -> Outputs[float]:
    """The outputs for y = 1 and ``p >= -p_var / 2``, as a mixture of probit posteriors."""
    total = s = nu_s = z = z_var = s_scatter = z_scatter = 0.0
    for k in range(len(_WEIGHTS)):
        var = _VARIANCES[k]
        s_k, nu_k, z_k, z_var_k = probit(p, p_var, 1.0, var)
        if p < 0:  # the evidence Phi may underflow, so take out a factor that all share
            shift = p / p_var * p * var / (2 * (p_var + var))
            weight = _WEIGHTS[k] * math.exp(shift) / (-s_k * math.sqrt(p_var + var))
        else:
            weight = _WEIGHTS[k] * math.erfc(-p / math.sqrt(2 * (p_var + var)))
        share = weight / (total + weight)  # Welford's running moments
        s_scatter += total * share * (s_k - s) ** 2
        z_scatter += total * share * (z_k - z) ** 2
        s, z = s + share * (s_k - s), z + share * (z_k - z)
        total, nu_s, z_var = total + weight, nu_s + weight * nu_k, z_var + weight * z_var_k

    # z_k = p - p_var s_k, so the two scatters are one. Trust that which rounding has spared.
    if p < -1:
        s_scatter = z_scatter / p_var / p_var
    else:
        z_scatter = s_scatter * p_var * p_var
    return s, (nu_s - s_scatter) / total, z, (z_var + z_scatter) / total


@inline
def logistic(p: float, p_var: float, y: float) -> Outputs[float]:
    # No finite mixture has the logistic's left tail, but sigmoid(z) = exp(z) sigmoid(-z) reflects
    # that tail to the right.
    reflect = y * p < -p_var / 2
    s, nu_s, z, z_var = _mixture(-y * p - p_var if reflect else y * p, p_var)
    return (-y * (1 + s), nu_s, -y * z, z_var) if reflect else (y * s, nu_s, y * z, z_var)


@inline
def _slopes(margin: float) -> tuple[float, float]:
    small = decay(abs(margin))
    large = 1 / (1 + small)
    return large * (small if margin > 0 else 1.0), large * large * small


@inline
def logistic_map(p: float, p_var: float, y: float) -> Outputs[float]:
    margin = margin_prox(y * p, p_var, _slopes) if p_var else y * p
    pull, curvature = _slopes(margin)
    scale = 1 / (1 + p_var * curvature)
    return -y * pull, curvature * scale, y * margin, p_var * scale


@inline
def _loss(z: float, y: float) -> float:
    return max(-y * z, 0.0) + math.log1p(math.exp(-abs(z)))


class Logistic(Likelihood):
    """``p(y | z) = 1 / (1 + exp(-y z))`` for y in -1, +1.

    Parameters
    ----------
    y : array_like
        Labels: 0/1, -1/+1 or bool. They are kept as -1/+1.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Labels

    denoisers = {"mmse": logistic, "map": logistic_map}
    density = Density.convex(_loss, logistic_map)
    traits = Traits(convex=True)

    def power(self, mean: Mean) -> float:
        return 9.0

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return z + rng.logistic(size=len(z)) > 0
