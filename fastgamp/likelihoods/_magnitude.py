"""Measurements of the magnitude alone: phase retrieval."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.quadrature import on_rings
from fastgamp.kernels.special import bessel, is_complex
from fastgamp.likelihoods._base import Likelihood, Outputs, noise_like, through_noise
from fastgamp.likelihoods._gaussian import at_least_rounding
from fastgamp.likelihoods._weights import Density, Quadrature
from fastgamp.model.base import Traits

FINEST = 1e-9  # of y: the least noise that a quadrature can resolve


@inline
def magnitude(p: complex, p_var: float, y: float, var: float) -> Outputs[complex]:
    # z + noise has the modulus y, and a phase (or sign) that leans towards that of p.
    total, size = p_var + var, abs(p)
    if is_complex(p):
        _, lean, rest = bessel(2 * y * size / total)
    else:
        lean, rest = math.tanh(y * size / total), 2 / (1 + math.exp(2 * y * size / total))
    u = p * (y * lean / size if size else 0.0)
    kept = y * y * rest * (1 + lean) / total
    return through_noise(p, p_var, var, (p - u) * (1 / total), u, kept)


@inline
def _radial_loss(radius: complex, y: float, var: float) -> float:
    r, var = radius.real, max(var, (FINEST * y) ** 2)
    if is_complex(radius):
        return (r - y) ** 2 / var + math.log(var / bessel(2 * y * r / var)[0])
    return ((r - y) ** 2 / var + math.log(var)) / 2 - math.log1p(math.exp(-2 * y * r / var))


@inline
def _loss(z: complex, y: float, var: float) -> float:
    return _radial_loss(abs(z) + 0 * z, y, var)  # the radius has the type of z


@inline
def _peaks(p: complex, p_var: float, y: float, var: float) -> tuple[float, float, float]:
    radius = y + (abs(p) - y) * (var / (p_var + var))
    return 0.0, radius, radius


class Magnitude(Likelihood):
    """``y = |z + N(0, var)|``, with circular noise in a complex problem. MMSE mode only.

    Unless the prior breaks the symmetry, x is found up to a sign or a phase. Since x = 0 is then a
    fixed point, a run starts from a spectral estimate, which takes 100 sweeps.

    Parameters
    ----------
    y : array_like
        The magnitudes, at least 0.
    var : float or array_like
        The noise variance. 0 means exact, to the precision of A. ``Learn()`` learns it.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Sizes
    _: KW_ONLY
    var: checks.NonNegative

    denoisers = {"mmse": magnitude}
    density = Density(_loss, Quadrature(on_rings, _radial_loss, _peaks))
    learnable = {"var": "scale"}
    traits = Traits(allows_complex=True, magnitude_only=True)

    def arguments(self, precision: float) -> tuple[object, ...]:
        return self.y, at_least_rounding(self.var, self.y, precision)

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return abs(z + noise_like(z, self.var, rng))
