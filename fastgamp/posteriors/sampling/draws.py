"""Compiled random draws. Each chain has a generator of its own, so threads change nothing."""

import math

import numpy as np

from fastgamp.kernels.chance import normal, uniform
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.special import decay, normal_tail, squared_modulus, truncated_normal
from fastgamp.kernels.task import span

_LOG_ROOT_TAU = math.log(math.tau) / 2


@inline
def exponentiate(weights: np.ndarray) -> None:
    """Turn logarithms into weights, of which the largest is 1."""
    top = -math.inf
    for k in span(0, len(weights)):
        top = weights[k] if weights[k] > top else top
    for k in span(0, len(weights)):
        weights[k] = decay(top - weights[k])


@inline
def pick(weights: np.ndarray, seed: np.ndarray) -> tuple[int, float]:
    """An index with probability in proportion to its weight, and the factor of that proportion."""
    total, chosen = 0.0, 0
    for k in span(0, len(weights)):
        total += weights[k]
    left = total * uniform(seed) - weights[0]
    while left > 0 and chosen < len(weights) - 1:
        chosen += 1
        left -= weights[chosen]
    return chosen, 1 / total


@inline
def tally(sums: np.ndarray, j: int, piece: int, share: float, offset: complex, var: float) -> None:
    """Add a piece's moments about a centre. They are less noisy than those of a draw would be."""
    sums[j, 0] += share * (piece > 0)
    sums[j, 1] += share * offset
    sums[j, 2] += share * (var + squared_modulus(offset))


# A Gibbs sweep takes one of the `measure` functions, and the `draw` function that goes with it.


@inline
def measure_whole(
    mean: complex, var: float, low: float, high: float
) -> tuple[float, complex, float]:
    """The logarithm of the mass that the bounds leave, and the mean and the variance there."""
    return 0.0, mean, var


@inline
def draw_real(seed: np.ndarray, mean: float, var: float, low: float, high: float) -> float:
    return normal(seed, mean, var)


@inline
def draw_complex(seed: np.ndarray, mean: complex, var: float, low: float, high: float) -> complex:
    return complex(normal(seed, mean.real, var / 2), normal(seed, mean.imag, var / 2))


@jit
def _log_tail(t: float) -> float:
    if t < 4:
        return math.log(math.erfc(t * 0.5**0.5) / 2)
    return -t * t / 2 - _LOG_ROOT_TAU - math.log(normal_tail(t)[0]) if t < 1e150 else -math.inf


@jit
def _standardised(mean: float, var: float, low: float, high: float) -> tuple[float, float, float]:
    """A signed deviation, and the bounds in its units, with the first the nearer to the mean."""
    unit = math.sqrt(var)
    near, far = (low - mean) / unit, (high - mean) / unit
    return (-unit, -far, -near) if -near > far else (unit, near, far)


@jit
def measure_cut(mean: float, var: float, low: float, high: float) -> tuple[float, float, float]:
    if low == -math.inf and high == math.inf:
        return 0.0, mean, var
    unit, near, far = _standardised(mean, var, low, high)
    inside, _, share = truncated_normal(mean, abs(unit), low, high)
    tail = _log_tail(near)
    return tail + math.log(-math.expm1(_log_tail(far) - tail)), inside, var * share


@jit
def draw_cut(seed: np.ndarray, mean: float, var: float, low: float, high: float) -> float:
    """By rejection from whichever of three envelopes fits (Robert, 1995)."""
    if low == -math.inf and high == math.inf:
        return normal(seed, mean, var)
    unit, near, _ = _standardised(mean, var, low, high)
    edge, length, peak = low if unit > 0 else high, (high - low) / abs(unit), max(near, 0.0)
    rate = (near + math.sqrt(near * near + 4)) / 2
    for _ in range(1000):  # a third or more of the trials pass, unless a number is not finite
        if length * max(rate, 0.5) < 1:
            excess = length * uniform(seed)
            fall = (near + excess - peak) * (near + excess + peak) / 2
        elif near > 0:
            excess = -math.log(uniform(seed)) / rate
            fall = (excess - 1 / rate) ** 2 / 2
        else:
            found = normal(seed, mean, var)
            if low <= found <= high:
                return found
            continue
        if excess <= length and uniform(seed) < math.exp(-fall):
            return edge + unit * excess
    return edge
