"""Additive Gaussian noise."""

from dataclasses import KW_ONLY
from typing import ClassVar

import numpy as np

from fastgamp.common import Reals, checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import half_dimension, squared_modulus
from fastgamp.likelihoods._base import Likelihood, Outputs, exponent_factor, noise_like
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import LEARN, Traits, Values


@inline
def gaussian(p: complex, p_var: float, y: complex, var: float) -> Outputs[complex]:
    nu_s = 1 / (p_var + var)
    return (p - y) * nu_s, nu_s, (p * var + y * p_var) * nu_s, p_var * nu_s * var


@inline
def _loss(z: complex, y: complex, var: float) -> float:
    return squared_modulus(z - y) * (half_dimension(z) / var)


def at_least_rounding(var: Reals, y: np.ndarray, eps: float, n_stacked: int = 1) -> Reals:
    """Return `var`, with the variance of y's rounding errors wherever it is 0.

    Without that noise, nu_s would grow to infinity on exact data. Each of the problems that are
    stacked in y has its own.
    """
    is_array = isinstance(var, np.ndarray)
    if np.all(var) if is_array else var:
        return var
    by_problem = y.reshape(n_stacked, -1)
    powers = np.where(by_problem.any(axis=1), np.mean(np.abs(by_problem) ** 2, axis=1), eps)
    rounding_vars = eps**2 * powers
    if n_stacked == 1 and not is_array:
        return float(rounding_vars[0])
    return np.where(var == 0, np.repeat(rounding_vars, by_problem.shape[1]), var)


class Gaussian(Likelihood):
    """``y = z + N(0, var)``, circular in a complex problem. Both modes are the same.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    var : float or array_like
        The noise variance. 0 means exact, up to the rounding error of A. Learned if left out.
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

    def arguments(self, eps: float) -> tuple[object, ...]:
        return self.y, at_least_rounding(self.var, self.y, eps, self.n_stacked)

    def scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        # A row of weight w is its mean, of variance var / w, and w - 1 residuals of 0 about that.
        s, nu_s = self.evaluate("mmse", p, p_var)[0]
        row_var = self.var / np.where(self.weights, self.weights, 1.0)
        return {"var": exponent_factor(p) * (row_var * (abs(s) ** 2 - nu_s) + (1 - self.weights))}

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return z + noise_like(z, self.var, rng)


class Exact(Gaussian):
    """``y = z``, up to rounding. With a Laplace prior in MAP mode this is basis pursuit.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    var: ClassVar[float] = 0.0  # type: ignore[misc]
