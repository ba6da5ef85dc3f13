"""Measurements of the magnitude alone: phase retrieval."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import is_complex
from fastgamp.likelihoods._base import Likelihood, Outputs, noise_like, through_noise
from fastgamp.likelihoods._gaussian import at_least_rounding
from fastgamp.model.base import Traits


@jit
def _bessel_ratio(t: float) -> tuple[float, float]:
    """``I_1(t) / I_0(t)``, and 1 minus it."""
    if t < 25:
        ratio = 0.0
        for k in range(12 + int(t), 0, -1):
            ratio = t / (2 * k + t * ratio)
        return ratio, 1 - ratio
    term_0 = term_1 = total = 1.0  # Hankel's expansions
    difference = 0.0
    for k in range(1, 16):
        term_0 *= (2 * k - 1) ** 2 / (8 * k * t)
        term_1 *= ((2 * k - 1) ** 2 - 4) / (8 * k * t)
        total, difference = total + term_0, difference + term_0 - term_1
    return 1 - difference / total, difference / total


@inline
def magnitude(p: complex, p_var: float, y: float, var: float) -> Outputs[complex]:
    # z + noise has the modulus y, and a phase (or sign) that leans towards that of p.
    total, size = p_var + var, abs(p)
    if is_complex(p):
        lean, rest = _bessel_ratio(2 * y * size / total)
    else:
        lean, rest = math.tanh(y * size / total), 2 / (1 + math.exp(2 * y * size / total))
    u = p * (y * lean / size if size else 0.0)
    kept = y * y * rest * (1 + lean) / total
    return through_noise(p, p_var, var, (p - u) * (1 / total), u, kept)


class Magnitude(Likelihood):
    """``y = |z + N(0, var)|``, with circular noise in a complex problem. MMSE mode only.

    Unless the prior breaks the symmetry, x is found up to a sign or a phase. Since x = 0 is then a
    fixed point, a run starts from a spectral estimate.

    Parameters
    ----------
    y : array_like
        The magnitudes, at least 0.
    var : float or array_like
        The noise variance. 0 means exact, to the precision of A. ``Learn()`` learns it.
    """

    y: checks.Sizes
    _: KW_ONLY
    var: checks.NonNegative

    denoisers = {"mmse": magnitude}
    learnable = {"var": "scale"}
    traits = Traits(allows_complex=True, magnitude_only=True)

    def arguments(self, precision: float) -> tuple[object, ...]:
        return self.y, at_least_rounding(self.var, self.y, precision)

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return abs(z + noise_like(z, self.var, rng))
