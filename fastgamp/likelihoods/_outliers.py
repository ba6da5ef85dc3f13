"""Noise with outliers."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline
from fastgamp.kernels.quadrature import moments_on_rings
from fastgamp.kernels.special import exp_negative, half_dimension, is_complex, squared_modulus
from fastgamp.likelihoods._base import (
    INITIAL_NOISE_SHARE,
    Likelihood,
    Outputs,
    RowMean,
    exponent_factor,
    noise_like,
)
from fastgamp.likelihoods._weights import Density, Quadrature
from fastgamp.model.base import LEARN, Traits, Values


@inline
def outliers(
    p: complex, p_var: float, y: complex, rate: float, var: float, outlier_var: float
) -> Outputs[complex]:
    # Each component of the noise gives p - y a precision.
    inlier_precision = 1 / (p_var + var)
    outlier_precision = 1 / (p_var + outlier_var)
    difference = (outlier_var - var) * inlier_precision * outlier_precision  # of the precisions
    squared_error = squared_modulus(p - y)

    # An outlier's evidence is height * exp(exponent) times an inlier's. Multiplying the smaller of
    # the two by exp(-|exponent|) needs no logarithm and cannot overflow.
    exponent = half_dimension(p) * squared_error * difference
    ratio = outlier_precision / inlier_precision
    height = ratio if is_complex(p) else math.sqrt(ratio)
    small = exp_negative(abs(exponent))
    outlier_mass = rate * height * (1.0 if exponent > 0 else small)
    inlier_mass = (1 - rate) * (small if exponent > 0 else 1.0)
    inlier = inlier_mass / (inlier_mass + outlier_mass)
    outlier = outlier_mass / (inlier_mass + outlier_mass)

    precision = inlier * inlier_precision + outlier * outlier_precision
    s_var = inlier * outlier * squared_error * difference * difference  # between the components
    p_share = inlier * inlier_precision * var + outlier * outlier_precision * outlier_var
    z = p * p_share + y * (p_var * precision)
    return (p - y) * precision, precision - s_var, z, p_var * (p_share + p_var * s_var)


@inline
def _radial_loss(radius: complex, y: complex, rate: float, var: float, outlier_var: float) -> float:
    """Return the loss at ``|z - y| = radius``. The radius has the type of z, real or complex."""
    squared_error = radius.real**2
    factor = half_dimension(radius)
    as_inlier = factor * (squared_error / var + math.log(var)) - math.log1p(-rate)
    as_outlier = factor * (squared_error / outlier_var + math.log(outlier_var)) - math.log(rate)
    return min(as_inlier, as_outlier) - math.log1p(math.exp(-abs(as_inlier - as_outlier)))


@inline
def _loss(z: complex, y: complex, rate: float, var: float, outlier_var: float) -> float:
    return _radial_loss(abs(z - y) + 0 * z, y, rate, var, outlier_var)


@inline
def _peaks(
    p: complex, p_var: float, y: complex, rate: float, var: float, outlier_var: float
) -> tuple[complex, float, float]:
    """Return the centre of the rings, and the radius of each component's mode."""
    return y, abs(p - y) * var / (p_var + var), abs(p - y) * outlier_var / (p_var + outlier_var)


class Outliers(Likelihood):
    """``y = z + noise``, with ``noise ~ (1 - rate) N(0, var) + rate N(0, outlier_var)``.

    The Gaussians are circular in a complex problem. It has the MMSE mode only.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    rate : float or array_like
        The probability of an outlier. Learned if left out.
    var, outlier_var : float or array_like
        The noise variance of an ordinary measurement and of an outlier, above 0. Each is learned
        if left out.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Vector
    _: KW_ONLY
    rate: checks.Probability = LEARN
    var: checks.Positive = LEARN
    outlier_var: checks.Positive = LEARN

    denoisers = {"mmse": outliers}
    density = Density(_loss, Quadrature(moments_on_rings, _radial_loss, _peaks))
    learnable = {"rate": "probability", "var": "scale", "outlier_var": "scale"}
    traits = Traits(allows_complex=True)

    def power(self, mean: RowMean) -> float:
        sizes = abs(self.y - self.offset)
        typical = mean(np.sqrt(sizes)) ** 2  # which outliers hardly move
        return mean(np.minimum(sizes, 4 * typical) ** 2)

    def guess(self, power: float) -> Values:
        return {"rate": 0.1, "var": INITIAL_NOISE_SHARE * power, "outlier_var": 10 * power}

    def unweighted_scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        factor = exponent_factor(p)
        squared_error = abs(p - self.y) ** 2
        inlier_total = p_var + self.var  # the variance of p - y
        outlier_total = p_var + self.outlier_var
        inlier_chi2 = squared_error / inlier_total
        outlier_chi2 = squared_error / outlier_total
        with np.errstate(divide="ignore"):
            prior_log_odds = np.log(self.rate) - np.log1p(-self.rate)
        log_ratio = factor * (inlier_chi2 - outlier_chi2 + np.log(inlier_total / outlier_total))
        outlier = (1 + np.tanh((prior_log_odds + log_ratio) / 2)) / 2
        return {
            "rate": outlier - self.rate,
            "var": (1 - outlier) * factor * self.var / inlier_total * (inlier_chi2 - 1),
            "outlier_var": outlier * factor * self.outlier_var / outlier_total * (outlier_chi2 - 1),
        }

    @entry_point
    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        var = np.where(rng.random(len(z)) < self.rate, self.outlier_var, self.var)
        return z + noise_like(z, np.asarray(var), rng)
