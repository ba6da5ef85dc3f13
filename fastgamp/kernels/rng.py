"""Random numbers for compiled code.

The generator's state is an array of one 64-bit unsigned integer, which each draw advances.
"""

import math

import numpy as np

from fastgamp.kernels.jit import inline, jit

# These are the constants of SplitMix64 (Steele, Lea and Flood).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


@inline
def uniform(state: np.ndarray) -> float:
    """Draw a number strictly between 0 and 1, by SplitMix64."""
    bits = state[0] + _INCREMENT
    state[0] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    bits = bits ^ (bits >> np.uint64(31))
    top_52_bits = np.int64(bits >> np.uint64(12))
    return (top_52_bits + 0.5) * 2.0**-52


@jit
def normal(state: np.ndarray, mean: float, var: float) -> float:
    """Draw from ``N(mean, var)``, by the Box-Muller transform."""
    if not var:
        return mean
    radius = math.sqrt(-2 * var * math.log(uniform(state)))
    return mean + radius * math.cos(math.tau * uniform(state))
