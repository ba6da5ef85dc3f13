"""Poisson counts."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated, Any

import numpy as np

from fastgamp.common import EPS, Reals, checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.quadrature import RESOLUTION, moments_on_line
from fastgamp.kernels.special import GAUSS_NODES, GAUSS_WEIGHTS, exp_negative
from fastgamp.likelihoods._base import Likelihood, Outputs, RowMean, ScalarFunction
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits

NEGLIGIBLE = 36  # the posterior is integrated until its logarithm has fallen this far

# With the log link, the count's mean is exp(z + log_exposure).


@jit
def _mode(p: float, p_var: float, y: float) -> float:
    """Return the root of ``z - p + p_var (exp(z) - y)``, by Newton's method from above."""
    ceiling = math.log(y + max(p, 0.0) / p_var) if p_var and (y or p > 0) else 0.0
    z = min(p + p_var * y, max(ceiling, 0.0))
    for _ in range(2000):
        mean = math.exp(z)
        step = (z - p + p_var * (mean - y)) / (1 + p_var * mean)
        z -= step
        if not step > 1e-9:
            break
    return z


@inline
def poisson_map(p: float, p_var: float, y: float, log_exposure: float) -> Outputs[float]:
    log_mean = _mode(p + log_exposure, p_var, y)
    mean = math.exp(log_mean)
    shrinkage = 1 / (1 + p_var * mean)
    # The two forms of s are equal at the mode. Take the one that cancels less.
    s = mean - y if shrinkage > 0.5 else (p + log_exposure - log_mean) / p_var
    return s, mean * shrinkage, log_mean - log_exposure, p_var * shrinkage


@jit
def poisson(p: float, p_var: float, y: float, log_exposure: float) -> Outputs[float]:
    """Return the outputs by Gauss-Legendre panels, which walk outwards from the mode."""
    s, nu_s, mode, z_var = poisson_map(p, p_var, y, log_exposure)
    if p_var == 0:
        return s, nu_s, mode, z_var
    log_mean = mode + log_exposure
    mean = math.exp(log_mean)

    # dz is z less its value at the mode, and dmean is the same for the count's mean.
    mass = dz_sum = dz_squares = dmean_sum = dmean_squares = 0.0
    for sign in (-1.0, 1.0):
        edge = log_fall = 0.0
        while log_fall < NEGLIGIBLE:
            # A panel resolves the local curvature, and shrinks as exp(z) comes into play.
            at_edge = log_mean + edge
            resolved = 2.5 / math.sqrt(1 / p_var + math.exp(at_edge))
            length = min(resolved, 1.5 + max(0.0, -at_edge) / 2)
            for k in range(len(GAUSS_NODES)):
                dz = edge + sign * length * GAUSS_NODES[k]
                dmean = mean * math.expm1(dz) if dz < 1 else math.exp(log_mean + dz) - mean
                log_fall = dmean - mean * dz + dz * dz / (2 * p_var)
                weight = length * GAUSS_WEIGHTS[k] * math.exp(-log_fall)
                mass += weight
                dz_sum += weight * dz
                dz_squares += weight * dz * dz
                dmean_sum += weight * dmean
                dmean_squares += weight * dmean * dmean
            edge += sign * length

    dz = dz_sum / mass
    dmean = dmean_sum / mass
    z_var = dz_squares / mass - dz * dz
    if z_var < 0.999 * p_var:
        return s - dz / p_var, (1 - z_var / p_var) / p_var, mode + dz, z_var
    # Those differences would cancel, so take s and nu_s from the moments of the loss's gradient.
    return s + dmean, mean + dmean - (dmean_squares / mass - dmean * dmean), mode + dz, z_var


@inline
def _half_deviance(z: float, y: float, shift: float) -> float:
    """Return the loss if ``z + shift`` is ``log(mean / y)``, or ``log(mean)`` for a count of 0."""
    excess = z + shift  # measured from the loss's minimum, to spare the digits
    return y * (math.expm1(excess) - excess) if y else math.exp(excess)


@inline
def _log_link_loss(z: float, y: float, log_exposure: float) -> float:
    return _half_deviance(z + log_exposure, y, -math.log(y or 1.0))


@inline
def _log_link_slopes(z: float, p_var: float, y: float, log_exposure: float) -> tuple[float, float]:
    """Return s and nu_s of `poisson_map` at p_var = 0, by an exponential that is vectorised."""
    log_mean = z + log_exposure
    small = exp_negative(abs(log_mean))
    mean = 1 / small if log_mean > 0 else small
    return mean - y, mean


# With the identity link, the count's mean is exposure * z + background.


@inline
def linear_poisson_map(
    p: float, p_var: float, y: float, exposure: float, background: float
) -> Outputs[float]:
    # The mean solves mean^2 - b mean - predicted_var y = 0. Each form here is free of cancellation.
    predicted = exposure * p + background
    predicted_var = exposure * exposure * p_var
    b = predicted - predicted_var
    root = math.sqrt(b * b + 4 * predicted_var * y)
    mean = (b + root) / 2 if b >= 0 else 2 * predicted_var * y / (root - b)
    z = (mean - background) / exposure
    if not mean:  # z is at its bound, to which nothing can move a prediction with no variance
        return ((p - z) / p_var, 1 / p_var, z, 0.0) if p_var else (0.0, 0.0, p, 0.0)
    curvature = exposure * exposure * (y / mean) / mean
    shrinkage = 1 / (1 + p_var * curvature)
    if shrinkage < 0.5:
        return (p - z) / p_var, (1 - shrinkage) / p_var, z, p_var * shrinkage
    s = exposure * (1 - y / mean)
    return s, curvature * shrinkage, p - p_var * s, p_var * shrinkage


@inline
def _linear_loss(z: float, y: float, exposure: float, background: float) -> float:
    mean = exposure * z + background
    if not y:
        return mean if mean >= -1e-15 * background else math.inf  # the bound has rounding errors
    return mean - y - y * math.log(mean / y) if mean > 0 else math.inf


@jit
def linear_poisson(
    p: float, p_var: float, y: float, exposure: float, background: float
) -> Outputs[float]:
    parameters = y, exposure, background
    _, z, z_var = moments_on_line(_linear_loss, linear_poisson_map, p, p_var, 1.0, parameters)
    if p_var and 1 - z_var / p_var > RESOLUTION:
        return (p - z) / p_var, (1 - z_var / p_var) / p_var, z, z_var
    # The quadrature cannot tell the posterior from the prediction, so the mode is as good.
    return linear_poisson_map(p, p_var, y, exposure, background)


# The MMSE denoiser, the MAP denoiser and the loss of each link.
_LINKS: dict[str, tuple[Callable[..., Any], ...]] = {
    "log": (poisson, poisson_map, _log_link_loss),
    "identity": (linear_poisson, linear_poisson_map, _linear_loss),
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
        if self.link == "log" and np.any(self.background):
            raise ValueError("background needs link='identity'; with the log link there is offset")
        mmse_denoiser, map_denoiser, loss = _LINKS[self.link]
        self._set(
            denoisers={"mmse": mmse_denoiser, "map": map_denoiser},
            density=Density.convex(loss, map_denoiser),
            traits=Traits(convex=True, smooth=self.link == "log"),
        )

    def arguments(self, eps: float) -> tuple[object, ...]:
        if self.link == "log":
            return self.y, np.log(self.exposure)
        return self.y, self.exposure, self.background

    def _scalar_loss(self) -> ScalarFunction:
        if self.link != "log":
            return super()._scalar_loss()
        shift = np.log(self.exposure) - np.log(np.where(self.y > 0, self.y, 1.0))
        return _half_deviance, (self.y, shift)  # which spares each call the logarithms

    def _scalar_slopes(self) -> ScalarFunction:
        if self.link != "log":
            return super()._scalar_slopes()
        return _log_link_slopes, self.arguments(EPS)

    def power(self, mean: RowMean) -> float:
        rate = (self.y + 0.5 - self.background) / self.exposure
        z = np.log(rate) if self.link == "log" else rate
        return mean((z - self.offset) ** 2)

    def anchor(self) -> Reals:
        if self.link == "log":
            return 0.0
        # With little background, the slopes at z = 0 are out of all proportion. So take the z at
        # which the mean is about half the count.
        return ((self.y + 1) / 2 - self.background) / self.exposure - self.offset

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.link == "log":
            return rng.poisson(self.exposure * np.exp(z))
        return rng.poisson(np.maximum(self.exposure * z + self.background, 0))
