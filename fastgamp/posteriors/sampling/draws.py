"""Compiled draws from discrete distributions, and from Gaussians that may be cut off.

A Gibbs sweep takes one of the `measure` functions, and a `draw` function that goes with it. So a
prior without bounds compiles none of the code for them.
"""

import math

import numpy as np

from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.rng import normal, uniform
from fastgamp.kernels.special import exp_negative, log_normal_tail, truncated_normal
from fastgamp.kernels.task import span

# A third or more of the proposals are accepted, so this many fail only if a number is not finite.
MAX_PROPOSALS = 1000
# The square of a bound that is this many deviations away is near overflow.
FARTHEST_BOUND = 1e150
# This is finite, so that weights which are all 0 give no NaN.
LEAST_LOG_WEIGHT = -1e300


@inline
def exponentiate(weights: np.ndarray, count: int) -> float:
    """Turn the first `count` logarithms into weights over the largest, and return its logarithm."""
    largest = LEAST_LOG_WEIGHT
    for k in span(0, count):
        largest = weights[k] if weights[k] > largest else largest
    for k in span(0, count):
        weights[k] = exp_negative(largest - weights[k])
    return largest


@inline
def pick(weights: np.ndarray, count: int, level: float) -> tuple[int, float]:
    """Return the quantile at `level` of the indices below `count`, and 1 over their total weight.

    A uniform level picks an index with probability in proportion to its weight.
    """
    total = 0.0
    for k in span(0, count):
        total += weights[k]
    chosen = 0
    remaining = total * level - weights[0]
    while remaining > 0 and chosen < count - 1:
        chosen += 1
        remaining -= weights[chosen]
    return chosen, 1 / total


@inline
def measure_whole(
    mean: complex, var: float, low: float, high: float
) -> tuple[float, complex, float]:
    """Return what `measure_cut` does, for a Gaussian that has no bounds."""
    return 0.0, mean, var


@inline
def draw_real(generator: np.ndarray, mean: float, var: float, low: float, high: float) -> float:
    """Draw from a real Gaussian that has no bounds."""
    return normal(generator, mean, var)


@inline
def draw_complex(
    generator: np.ndarray, mean: complex, var: float, low: float, high: float
) -> complex:
    """Draw from a circular Gaussian."""
    return complex(normal(generator, mean.real, var / 2), normal(generator, mean.imag, var / 2))


@jit
def measure_cut(mean: float, var: float, low: float, high: float) -> tuple[float, float, float]:
    """Return the log probability that a Gaussian lies within bounds, and its moments there."""
    if low == -math.inf and high == math.inf:
        return 0.0, mean, var
    unit, near, far = _standardised(mean, var, low, high)
    cut_mean, _, shrinkage = truncated_normal(mean, abs(unit), low, high)
    log_tail = _log_tail(near)
    log_mass = log_tail + math.log(-math.expm1(_log_tail(far) - log_tail))
    return log_mass, cut_mean, var * shrinkage


@jit
def draw_cut(generator: np.ndarray, mean: float, var: float, low: float, high: float) -> float:
    """Draw from a Gaussian within bounds, by rejection (Robert, 1995).

    Proposals are uniform on a short interval, exponential in a tail, and otherwise Gaussian.
    """
    if low == -math.inf and high == math.inf:
        return normal(generator, mean, var)
    unit, near, _ = _standardised(mean, var, low, high)
    near_bound = low if unit > 0 else high
    length = (high - low) / abs(unit)
    mode = max(near, 0.0)
    rate = (near + math.sqrt(near * near + 4)) / 2
    for _ in range(MAX_PROPOSALS):
        if length * max(rate, 0.5) < 1:
            excess = length * uniform(generator)
            log_acceptance = -(near + excess - mode) * (near + excess + mode) / 2
        elif near > 0:
            excess = -math.log(uniform(generator)) / rate
            log_acceptance = -((excess - 1 / rate) ** 2) / 2
        else:
            proposal = normal(generator, mean, var)
            if low <= proposal <= high:
                return proposal
            continue
        if excess <= length and uniform(generator) < math.exp(log_acceptance):
            return near_bound + unit * excess
    return near_bound


@jit
def _standardised(mean: float, var: float, low: float, high: float) -> tuple[float, float, float]:
    """Return a signed standard deviation, and the bounds in its units from the mean.

    The sign makes the lower of those the nearer to the mean.
    """
    unit = math.sqrt(var)
    lower = (low - mean) / unit
    upper = (high - mean) / unit
    if -lower > upper:
        return -unit, -upper, -lower
    return unit, lower, upper


@jit
def _log_tail(t: float) -> float:
    """Return the log probability that a standard normal exceeds t, which may be infinite."""
    return log_normal_tail(t) if t < FARTHEST_BOUND else -math.inf
