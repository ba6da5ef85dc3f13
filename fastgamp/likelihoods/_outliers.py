"""Noise with outliers."""

import math
from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.quadrature import on_rings
from fastgamp.kernels.special import decay, is_complex, log_scale, squared_modulus
from fastgamp.likelihoods._base import FIRST_NOISE, Likelihood, Mean, Outputs, noise_like
from fastgamp.likelihoods._weights import Density, Quadrature
from fastgamp.model.base import LEARN, Traits, Values


@inline
def outliers(
    p: complex, p_var: float, y: complex, rate: float, var: float, outlier_var: float
) -> Outputs[complex]:
    tight, loose, miss = 1 / (p_var + var), 1 / (p_var + outlier_var), squared_modulus(p - y)
    gap = (outlier_var - var) * tight * loose  # tight - loose
    energy, heights = log_scale(p) * miss * gap, loose / tight
    small = decay(abs(energy))
    height = heights if is_complex(p) else math.sqrt(heights)
    outlier = rate * height * (1.0 if energy > 0 else small)
    inlier = (1 - rate) * (small if energy > 0 else 1.0)
    inlier, outlier = inlier / (inlier + outlier), outlier / (inlier + outlier)

    weight, doubt = inlier * tight + outlier * loose, inlier * outlier * miss * gap * gap
    kept = inlier * tight * var + outlier * loose * outlier_var
    z = p * kept + y * (p_var * weight)
    return (p - y) * weight, weight - doubt, z, p_var * (kept + p_var * doubt)


@inline
def _radial_loss(radius: complex, y: complex, rate: float, var: float, outlier_var: float) -> float:
    miss, scale = radius.real**2, log_scale(radius)
    inlier = scale * (miss / var + math.log(var)) - math.log1p(-rate)
    outlier = scale * (miss / outlier_var + math.log(outlier_var)) - math.log(rate)
    return min(inlier, outlier) - math.log1p(math.exp(-abs(inlier - outlier)))


@inline
def _loss(z: complex, y: complex, rate: float, var: float, outlier_var: float) -> float:
    return _radial_loss(abs(z - y) + 0 * z, y, rate, var, outlier_var)  # in the type of z


@inline
def _peaks(
    p: complex, p_var: float, y: complex, rate: float, var: float, outlier_var: float
) -> tuple[complex, float, float]:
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
    density = Density(_loss, Quadrature(on_rings, _radial_loss, _peaks))
    learnable = {"rate": "probability", "var": "scale", "outlier_var": "scale"}
    traits = Traits(allows_complex=True)

    def power(self, mean: Mean) -> float:
        sizes = abs(self.y - self.offset)
        typical = mean(np.sqrt(sizes)) ** 2  # which outliers hardly move
        return mean(np.minimum(sizes, 4 * typical) ** 2)

    def guess(self, power: float) -> Values:
        return {"rate": 0.1, "var": FIRST_NOISE * power, "outlier_var": 10 * power}

    def plain_scores(self, p: np.ndarray, p_var: np.ndarray) -> Values:
        half = (1 + np.iscomplexobj(p)) / 2
        miss, tight, loose = abs(p - self.y) ** 2, p_var + self.var, p_var + self.outlier_var
        with np.errstate(divide="ignore"):
            log_odds = np.log(self.rate) - np.log1p(-self.rate)
        log_odds = log_odds + half * (miss / tight - miss / loose + np.log(tight / loose))
        outlier = (1 + np.tanh(log_odds / 2)) / 2
        return {
            "rate": outlier - self.rate,
            "var": (1 - outlier) * half * self.var / tight * (miss / tight - 1),
            "outlier_var": outlier * half * self.outlier_var / loose * (miss / loose - 1),
        }

    def draw(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        var = np.where(rng.random(len(z)) < self.rate, self.outlier_var, self.var)
        return z + noise_like(z, np.asarray(var), rng)
