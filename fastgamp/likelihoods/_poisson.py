"""Poisson counts."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import NODES, WEIGHTS
from fastgamp.likelihoods._base import Likelihood, Mean, Outputs
from fastgamp.model.base import Traits

NEGLIGIBLE = 36  # the posterior is integrated until its logarithm has fallen this far


@jit
def _mode(p: float, p_var: float, y: float) -> float:
    """The root of ``z - p + p_var (exp(z) - y)``. Newton's method descends to it from above."""
    ceiling = math.log(y + max(p, 0.0) / p_var) if p_var and (y or p > 0) else 0.0
    z = min(p + p_var * y, max(ceiling, 0.0))
    for _ in range(2000):
        rate = math.exp(z)
        step = (z - p + p_var * (rate - y)) / (1 + p_var * rate)
        z -= step
        if not step > 1e-9:
            break
    return z


@inline
def poisson_map(p: float, p_var: float, y: float, offset: float) -> Outputs[float]:
    z = _mode(p + offset, p_var, y)
    rate = math.exp(z)
    scale = 1 / (1 + p_var * rate)
    s = rate - y if scale > 0.5 else (p + offset - z) / p_var
    return s, rate * scale, z - offset, p_var * scale


@jit
def poisson(p: float, p_var: float, y: float, offset: float) -> Outputs[float]:
    s, nu_s, peak, z_var = poisson_map(p, p_var, y, offset)
    if p_var == 0:
        return s, nu_s, peak, z_var
    log_rate, mass = peak + offset, 0.0
    rate = math.exp(log_rate)
    shift = square = rise = rise_square = 0.0  # moments of z - peak, and of exp(z) - rate

    for sign in (-1.0, 1.0):
        edge = energy = 0.0
        while energy < NEGLIGIBLE:
            # A panel resolves the local curvature, and shrinks as exp(z) comes into play.
            here = log_rate + edge
            length = min(2.5 / math.sqrt(1 / p_var + math.exp(here)), 1.5 + max(0.0, -here) / 2)
            for k in range(len(NODES)):
                d = edge + sign * length * NODES[k]
                gain = rate * math.expm1(d) if d < 1 else math.exp(log_rate + d) - rate
                energy = gain - rate * d + d * d / (2 * p_var)
                weight = length * WEIGHTS[k] * math.exp(-energy)
                mass, shift, square = mass + weight, shift + weight * d, square + weight * d * d
                rise, rise_square = rise + weight * gain, rise_square + weight * gain * gain
            edge += sign * length

    shift, rise = shift / mass, rise / mass
    z_var = square / mass - shift * shift
    if z_var < 0.999 * p_var:
        return s - shift / p_var, (1 - z_var / p_var) / p_var, peak + shift, z_var
    return s + rise, rate + rise - (rise_square / mass - rise * rise), peak + shift, z_var


class Poisson(Likelihood):
    """``y ~ Poisson(exposure * exp(z))``.

    Parameters
    ----------
    y : array_like
        The counts, at least 0.
    exposure : float or array_like
        Above 0.
    """

    y: checks.Sizes
    _: KW_ONLY
    exposure: checks.Positive = 1.0

    denoisers = {"mmse": poisson, "map": poisson_map}
    traits = Traits(convex=True)

    def arguments(self, precision: float) -> tuple[object, ...]:
        return self.y, np.log(self.exposure)

    def power(self, mean: Mean) -> float:
        return mean(np.log((self.y + 0.5) / self.exposure) ** 2)

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(self.exposure * np.exp(z))
