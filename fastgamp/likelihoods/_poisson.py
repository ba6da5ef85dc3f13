"""Poisson counts."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated, Any

import numpy as np

from fastgamp.common import EPS, Reals, checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.quadrature import RESOLUTION, on_line
from fastgamp.kernels.special import NODES, WEIGHTS, decay
from fastgamp.likelihoods._base import Likelihood, Mean, Outputs, ScalarFunction
from fastgamp.likelihoods._weights import Density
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


@inline
def _half_deviance(z: float, y: float, shift: float) -> float:
    """Return the loss if ``z + shift`` is ``log(mean / y)``, or ``log(mean)`` for a count of 0."""
    excess = z + shift  # measured from the loss's minimum, to spare the digits
    return y * (math.expm1(excess) - excess) if y else math.exp(excess)


@inline
def _log_loss(z: float, y: float, offset: float) -> float:
    return _half_deviance(z + offset, y, -math.log(y or 1.0))


@inline
def _log_slopes(z: float, p_var: float, y: float, offset: float) -> tuple[float, float]:
    """Return s and nu_s of `poisson_map` at p_var = 0, by an exponential that is vectorised."""
    small = decay(abs(z + offset))
    rate = 1 / small if z + offset > 0 else small
    return rate - y, rate


@inline
def linear_map(p: float, p_var: float, y: float, gain: float, background: float) -> Outputs[float]:
    # The mean solves a quadratic, each of whose forms here is free of cancellation.
    predicted, reach = gain * p + background, gain * gain * p_var
    free = predicted - reach
    root = math.sqrt(free * free + 4 * reach * y)
    mean = (free + root) / 2 if free >= 0 else 2 * reach * y / (root - free)
    z = (mean - background) / gain
    if not mean:  # at the wall, from which nothing can move a prediction with no variance
        return ((p - z) / p_var, 1 / p_var, z, 0.0) if p_var else (0.0, 0.0, p, 0.0)
    curvature = gain * gain * (y / mean) / mean
    scale = 1 / (1 + p_var * curvature)
    if scale < 0.5:
        return (p - z) / p_var, (1 - scale) / p_var, z, p_var * scale
    s = gain * (1 - y / mean)
    return s, curvature * scale, p - p_var * s, p_var * scale


@inline
def _linear_loss(z: float, y: float, gain: float, background: float) -> float:
    mean = gain * z + background
    if not y:
        return mean if mean >= -1e-15 * background else math.inf
    return mean - y - y * math.log(mean / y) if mean > 0 else math.inf


@jit
def linear(p: float, p_var: float, y: float, gain: float, background: float) -> Outputs[float]:
    _, z, z_var = on_line(_linear_loss, linear_map, p, p_var, 1.0, (y, gain, background))
    if p_var and 1 - z_var / p_var > RESOLUTION:
        return (p - z) / p_var, (1 - z_var / p_var) / p_var, z, z_var
    return linear_map(p, p_var, y, gain, background)


_LINKS: dict[str, tuple[Callable[..., Any], ...]] = {
    "log": (poisson, poisson_map, _log_loss),
    "identity": (linear, linear_map, _linear_loss),
}


class Poisson(Likelihood):
    """Counts, ``y ~ Poisson(exposure * exp(z))`` or ``y ~ Poisson(exposure * z + background)``.

    Parameters
    ----------
    y : array_like
        The counts, at least 0.
    exposure : float or array_like
        Above 0.
    link : {"log", "identity"}
        Which of the two. The second, as in emission tomography, confines z to means of 0 or more.
    background : float or array_like
        At least 0. It needs the identity link.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Sizes
    _: KW_ONLY
    exposure: checks.Positive = 1.0
    link: Annotated[str, partial(checks.choice, options=_LINKS)] = "log"
    background: checks.NonNegative = 0.0

    optional = (*Likelihood.optional, "link", "background")

    def __post_init__(self) -> None:
        super().__post_init__()
        (mean, mode, loss), is_log = _LINKS[self.link], self.link == "log"
        if is_log and np.any(self.background):
            raise ValueError("background needs link='identity'; with the log link there is offset")
        traits, density = Traits(convex=True, smooth=is_log), Density.convex(loss, mode)
        vars(self).update(denoisers={"mmse": mean, "map": mode}, density=density, traits=traits)

    def arguments(self, precision: float) -> tuple[object, ...]:
        if self.link == "log":
            return self.y, np.log(self.exposure)
        return self.y, self.exposure, self.background

    def scalar_loss(self) -> ScalarFunction:
        if self.link != "log":
            return super().scalar_loss()
        shift = np.log(self.exposure) - np.log(np.where(self.y > 0, self.y, 1.0))
        return _half_deviance, (self.y, shift)  # which takes no logarithm in each call

    def scalar_slopes(self) -> ScalarFunction:
        return (_log_slopes if self.link == "log" else linear_map), self.arguments(EPS)

    def power(self, mean: Mean) -> float:
        rate = (self.y + 0.5 - self.background) / self.exposure
        return mean(((np.log(rate) if self.link == "log" else rate) - self.offset) ** 2)

    def anchor(self) -> Reals:
        # With little background, the slopes at 0 are out of all proportion.
        half = ((self.y + 1) / 2 - self.background) / self.exposure - self.offset
        return 0.0 if self.link == "log" else half

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.link == "log":
            return rng.poisson(self.exposure * np.exp(z))
        return rng.poisson(np.maximum(self.exposure * z + self.background, 0))
