"""Measurements of the magnitude alone: phase retrieval."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline
from fastgamp.kernels.quadrature import moments_on_rings
from fastgamp.kernels.special import bessel, is_complex
from fastgamp.likelihoods._base import Likelihood, Outputs, noise_like, outputs_through_noise
from fastgamp.likelihoods._gaussian import at_least_rounding
from fastgamp.likelihoods._weights import Density, Quadrature
from fastgamp.model.base import Traits

MIN_RELATIVE_NOISE = 1e-9  # a quadrature cannot resolve a deviation below this share of y


@inline
def magnitude(p: complex, p_var: float, y: float, var: float) -> Outputs[complex]:
    # u = z + noise has the modulus y, and a phase or sign that leans towards that of p. The
    # alignment is the mean cosine of the angle between them. It nears 1, so 1 minus it is
    # computed apart.
    total_var = p_var + var
    modulus = abs(p)
    if is_complex(p):
        _, alignment, misalignment = bessel(2 * y * modulus / total_var)
    else:
        alignment = math.tanh(y * modulus / total_var)
        misalignment = 2 / (1 + math.exp(2 * y * modulus / total_var))
    u_mean = p * (y * alignment / modulus if modulus else 0.0)
    u_var_share = y * y * misalignment * (1 + alignment) / total_var
    s = (p - u_mean) * (1 / total_var)
    return outputs_through_noise(p, p_var, var, s, u_mean, u_var_share)


@inline
def _radial_loss(radius: complex, y: float, var: float) -> float:
    """Return the loss at ``|z| = radius``. The radius has the type of z, real or complex."""
    r = radius.real
    var = max(var, (MIN_RELATIVE_NOISE * y) ** 2)
    if is_complex(radius):
        return (r - y) ** 2 / var + math.log(var / bessel(2 * y * r / var)[0])
    return ((r - y) ** 2 / var + math.log(var)) / 2 - math.log1p(math.exp(-2 * y * r / var))


@inline
def _loss(z: complex, y: float, var: float) -> float:
    return _radial_loss(abs(z) + 0 * z, y, var)


@inline
def _peaks(p: complex, p_var: float, y: float, var: float) -> tuple[float, float, float]:
    """Return the centre of the rings, and the radius of the one mode for both peaks."""
    radius = y + (abs(p) - y) * (var / (p_var + var))
    return 0.0, radius, radius


class Magnitude(Likelihood):
    """``y = |z + N(0, var)|``, with circular noise in a complex problem. MMSE mode only.

    Unless the prior breaks the symmetry, x is found up to a sign or a phase. Since x = 0 is then a
    fixed point, a run starts from a spectral estimate, which takes about 100 sweeps. By
    default it starts again from others if it fails.

    Parameters
    ----------
    y : array_like
        The magnitudes, at least 0.
    var : float or array_like
        The noise variance. 0 means exact, up to the rounding error of A. ``Learn()`` learns it.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Sizes
    _: KW_ONLY
    var: checks.NonNegative

    denoisers = {"mmse": magnitude}
    density = Density(_loss, Quadrature(moments_on_rings, _radial_loss, _peaks))
    learnable = {"var": "scale"}
    traits = Traits(allows_complex=True, magnitude_only=True)

    def arguments(self, eps: float) -> tuple[object, ...]:
        return self.y, at_least_rounding(self.var, self.y, eps)

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return abs(z + noise_like(z, self.var, rng))
