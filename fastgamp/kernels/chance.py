"""Compiled random numbers, from a seed of one 64-bit word that each draw advances."""

import math

import numpy as np

from fastgamp.kernels.jit import inline, jit

_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_SHIFTS = tuple(map(np.uint64, (30, 27, 31, 12)))


@inline
def uniform(seed: np.ndarray) -> float:
    """A number strictly between 0 and 1, by SplitMix64 (Steele, Lea and Flood)."""
    seed[0] = bits = seed[0] + _STEP
    bits = (bits ^ (bits >> _SHIFTS[0])) * _FIRST
    bits = (bits ^ (bits >> _SHIFTS[1])) * _SECOND
    return (np.int64((bits ^ (bits >> _SHIFTS[2])) >> _SHIFTS[3]) + 0.5) * 2.0**-52


@jit
def normal(seed: np.ndarray, mean: float, var: float) -> float:
    """A draw of ``N(mean, var)``."""
    if not var:
        return mean
    radius = math.sqrt(-2 * var * math.log(uniform(seed)))
    return mean + radius * math.cos(math.tau * uniform(seed))
