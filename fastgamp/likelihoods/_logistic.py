"""The logistic likelihood."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import exp_negative, margin_prox
from fastgamp.likelihoods._base import Likelihood, Outputs, RowMean
from fastgamp.likelihoods._probit import probit
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits


def _noise_mixture() -> tuple[np.ndarray, np.ndarray]:
    """Return the variances and weights of the Gaussians whose mixture is logistic noise.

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
def _probit_mixture(p: float, p_var: float) -> Outputs[float]:
    """Return the outputs for y = 1 and ``p >= -p_var / 2``, from a mixture of probit posteriors.

    The means and the scatters about them are Welford's running sums.
    """
    total = s = nu_s = z = z_var = s_scatter = z_scatter = 0.0
    for k in range(len(_WEIGHTS)):
        var = _VARIANCES[k]
        s_k, nu_s_k, z_k, z_var_k = probit(p, p_var, 1.0, var)
        if p < 0:  # the evidence Phi may underflow, so take out a factor that all share
            exponent = p / p_var * p * var / (2 * (p_var + var))
            weight = _WEIGHTS[k] * math.exp(exponent) / (-s_k * math.sqrt(p_var + var))
        else:
            weight = _WEIGHTS[k] * math.erfc(-p / math.sqrt(2 * (p_var + var)))
        share = weight / (total + weight)
        s_scatter += total * share * (s_k - s) ** 2
        z_scatter += total * share * (z_k - z) ** 2
        s += share * (s_k - s)
        z += share * (z_k - z)
        total += weight
        nu_s += weight * nu_s_k
        z_var += weight * z_var_k

    # Since z_k = p - p_var s_k, each scatter gives the other. Keep the one that rounding spares.
    if p < -1:
        s_scatter = z_scatter / p_var / p_var
    else:
        z_scatter = s_scatter * p_var * p_var
    return s, (nu_s - s_scatter) / total, z, (z_var + z_scatter) / total


@inline
def logistic(p: float, p_var: float, y: float) -> Outputs[float]:
    # No finite mixture has the logistic's left tail, but sigmoid(z) = exp(z) sigmoid(-z) reflects
    # that tail to the right.
    is_reflected = y * p < -p_var / 2
    s, nu_s, z, z_var = _probit_mixture(-y * p - p_var if is_reflected else y * p, p_var)
    if is_reflected:
        return -y * (1 + s), nu_s, -y * z, z_var
    return y * s, nu_s, y * z, z_var


@inline
def _margin_slopes(margin: float) -> tuple[float, float]:
    """Return the negative gradient and the curvature of the loss, by the margin ``y z``."""
    small = exp_negative(abs(margin))
    larger_chance = 1 / (1 + small)
    return larger_chance * (small if margin > 0 else 1.0), larger_chance * larger_chance * small


@inline
def logistic_map(p: float, p_var: float, y: float) -> Outputs[float]:
    margin = margin_prox(y * p, p_var, _margin_slopes) if p_var else y * p
    negative_gradient, curvature = _margin_slopes(margin)
    shrinkage = 1 / (1 + p_var * curvature)
    return -y * negative_gradient, curvature * shrinkage, y * margin, p_var * shrinkage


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

    def power(self, mean: RowMean) -> float:
        return 9.0  # labels have no scale, and the sigmoid levels off at about |z| = 3

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return z + rng.logistic(size=len(z)) > 0
