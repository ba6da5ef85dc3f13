"""The Gaussian cavities at which the models' denoisers give back sampled moments."""

from collections.abc import Callable

import numpy as np

from fastgamp.common import EPS, Pair
from fastgamp.gaussian.system import cavity
from fastgamp.posteriors.sampling.state import Target
from fastgamp.priors import Prior

# A leverage from draws may pass 1, so it is cut to this before it divides.
MAX_LEVERAGE = 0.9
# A column's cavity has at least this share of the precision that it has given all other entries.
LEAST_PRECISION_SHARE = 1e-8
# Its mean is at most this many of its standard deviations from the posterior's.
MAX_DEVIATIONS = 1e6
# These leave both within a thousandth, which is far below the error of the draws.
BISECTIONS = 15


def row_cavities(target: Target, z: np.ndarray, z_var: np.ndarray) -> Pair:
    """Return the mean and the variance of each z_i with its site divided out of these moments."""
    leverage = target.weights * z_var
    p_var = cavity(1 / target.weights, leverage, 1 - np.minimum(leverage, MAX_LEVERAGE))
    return z + p_var * (target.weights * z - target.weighted_y), p_var


def column_cavities(
    prior: Prior, mean: np.ndarray, var: np.ndarray, data_precision: np.ndarray, threads: int = 1
) -> Pair:
    """Return the h and the precision at which the prior's denoiser comes nearest to these moments.

    The prior times a cavity is an exponential family. So the mean grows with h, and while the mean
    is held, the variance falls as the precision grows. That is at most the `data_precision`, which
    an entry has if all the others are known.
    """

    def moments(h: np.ndarray, precision: np.ndarray) -> Pair:
        return prior.evaluate_on_threads("mmse", h, precision, EPS, threads)[0]

    def precision_at(level: np.ndarray) -> np.ndarray:
        return data_precision * LEAST_PRECISION_SHARE ** (1 - level)

    def is_narrow_enough(level: np.ndarray) -> np.ndarray:
        precision = precision_at(level)
        h = _matching_input(moments, mean, precision)
        return moments(h, precision)[1] < var

    precision = precision_at(_threshold(is_narrow_enough, len(mean)))
    return _matching_input(moments, mean, precision), precision


def cavities_of_gradient(
    gradient: Pair, moments: Pair, data_precision: np.ndarray, draw_count: int
) -> Pair:
    """Return h and the precision from the moments of ``A^H (weighted_y - weights z)``, and of x.

    This needs no prior. Under a Gaussian cavity the gradient has the mean ``h - precision x_j`` and
    the variance ``data_precision - precision``, given x_j. Of the two precisions that solve this,
    the smaller is right if the variance of x_j is below ``1 / (2 data_precision)``.
    """
    gradient_mean, gradient_var = gradient
    mean, var = moments
    error = gradient_var * (2 / draw_count) ** 0.5
    surplus = np.maximum(data_precision - gradient_var, error)
    precision = 2 * surplus / (1 + np.sqrt(np.maximum(1 - 4 * var * surplus, 0)))
    precision = np.minimum(precision, data_precision)
    return gradient_mean + precision * mean, precision


def _matching_input(
    moments: Callable[[np.ndarray, np.ndarray], Pair], mean: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    """Return the h at which the denoiser gives this mean. A complex h is sought along one line."""
    centre = precision * mean
    direction = np.sign(mean - moments(centre, precision)[0])
    unit = direction * np.sqrt(precision)

    def input_at(level: np.ndarray) -> np.ndarray:
        return centre + unit * np.sinh(level * np.arcsinh(MAX_DEVIATIONS))

    def is_far_enough(level: np.ndarray) -> np.ndarray:
        excess = moments(input_at(level), precision)[0] - mean
        return (excess * direction.conj()).real >= 0

    return input_at(_threshold(is_far_enough, len(mean)))


def _threshold(holds: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return the levels, between 0 and 1, above which each entry of a condition `holds`."""
    level = np.full(size, 0.5)
    for step in 0.25 * 0.5 ** np.arange(BISECTIONS):
        level += step - 2 * step * holds(level)  # np.where would mispredict half its branches
    return level
