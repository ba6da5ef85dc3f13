"""Additive Gaussian noise."""

from dataclasses import KW_ONLY
from typing import ClassVar

import numpy as np

from fastgamp.common import Reals, checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import log_scale, squared_modulus
from fastgamp.likelihoods._base import Likelihood, Outputs, noise_like
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import LEARN, Traits, Values


@inline
def gaussian(p: complex, p_var: float, y: complex, var: float) -> Outputs[complex]:
    nu_s = 1 / (p_var + var)
    return (p - y) * nu_s, nu_s, (p * var + y * p_var) * nu_s, p_var * nu_s * var


@inline
def _loss(z: complex, y: complex, var: float) -> float:
    return squared_modulus(z - y) * (log_scale(z) / var)


def at_least_rounding(var: Reals, y: np.ndarray, precision: float) -> Reals:
    """`var`, with rounding as the noise of exact data. Without it nu_s would grow to infinity."""
    if np.all(var):
        return var
    power = np.mean(np.abs(y) ** 2) if y.any() else precision
    return var + (var == 0) * float(precision**2 * power)


class Gaussian(Likelihood):
    """``y = z + N(0, var)``, circular in a complex problem. Both modes are the same.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    var : float or array_like
        The noise variance. 0 means exact, to the precision of A. Learned if left out.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Vector
    _: KW_ONLY
    var: checks.NonNegative = LEARN

    denoisers = {"mmse": gaussian, "map": gaussian}
    density = Density(_loss)
    learnable = {"var": "scale"}
    traits = Traits(gaussian=True, convex=True, allows_complex=True)

    def arguments(self, precision: float) -> tuple[object, ...]:
        return self.y, at_least_rounding(self.var, self.y, precision)

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        (s, nu_s), weights = self.evaluate("mmse", p, p_var)[0], self.weights
        found = self.var / np.where(weights, weights, 1.0) * (abs(s) ** 2 - nu_s) + (1 - weights)
        return {"var": (1 + np.iscomplexobj(p)) / 2 * found}

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return z + noise_like(z, self.var, rng)


class Exact(Gaussian):
    """``y = z``, to the precision of A. With a Laplace prior in MAP mode this is basis pursuit.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    var: ClassVar[float] = 0.0  # type: ignore[misc]
