"""Additive Laplace noise."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import joined_tails
from fastgamp.likelihoods._base import Likelihood, Outputs
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits


@inline
def kink_map(p: float, p_var: float, kink: float, left: float, right: float) -> Outputs[float]:
    """Return the MAP denoiser's outputs for a loss that is linear on either side of `kink`.

    The loss rises away from there, with the slope `left` below and the slope `right` above.
    """
    if p - kink >= right * p_var:
        return right, 0.0, p - right * p_var, p_var
    if kink - p >= left * p_var:
        return -left, 0.0, p + left * p_var, p_var
    return (p - kink) / p_var, 1 / p_var, kink, 0.0


@jit
def kink_mean(p: float, p_var: float, kink: float, left: float, right: float) -> Outputs[float]:
    """Return the MMSE denoiser's outputs for the loss of `kink_map`."""
    if p_var == 0:
        return kink_map(p, p_var, kink, left, right)
    # The posterior is two Gaussian tails that meet at the kink, from which `mean` is measured.
    deviation = math.sqrt(p_var)
    t = (p - kink) / deviation
    below, above, gap, mean, var = joined_tails(left * deviation + t, right * deviation - t)
    s = right * above - left * below
    nu_s = (left + right) * below * above * gap / deviation
    z = kink + deviation * mean if abs(mean) < 5 else p - p_var * s  # whichever cancels less
    return s, nu_s, z, p_var * var


@inline
def laplace(p: float, p_var: float, y: float, rate: float) -> Outputs[float]:
    return kink_mean(p, p_var, y, rate, rate)


@inline
def laplace_map(p: float, p_var: float, y: float, rate: float) -> Outputs[float]:
    return kink_map(p, p_var, y, rate, rate)


@inline
def _loss(z: float, y: float, rate: float) -> float:
    return rate * abs(z - y)


class Laplace(Likelihood):
    """``p(y | z) = rate / 2 * exp(-rate |y - z|)``. In MAP mode, least absolute deviations.

    Parameters
    ----------
    y : array_like
        The real measurements.
    rate : float or array_like
        Above 0.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.RealVector
    _: KW_ONLY
    rate: checks.Positive

    denoisers = {"mmse": laplace, "map": laplace_map}
    density = Density.convex(_loss, laplace_map)
    traits = Traits(convex=True, smooth=False)

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.laplace(z, 1 / self.rate)
