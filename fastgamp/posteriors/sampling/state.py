"""What the samplers share."""

from typing import NamedTuple

import numpy as np

from fastgamp.priors import Prior

# Of weighing an entry's pieces.
VISIT_WORK = 40

PADDING = 16  # numbers between what two threads write: two cache lines


class Target(NamedTuple):
    """The density ``p(x) exp(pull^T z - z^T diag(weights) z / 2)``, with ``z = A x``."""

    prior: Prior
    weights: np.ndarray
    pull: np.ndarray


class Chains(NamedTuple):
    """The first axis is the chain's, but for the last two. A task sweeps a range of chains."""

    x: np.ndarray
    seeds: np.ndarray
    sums: np.ndarray  # over sweeps, for each entry: of its inclusion, offset and squared offset
    path: np.ndarray  # x after each sweep of the last call
    centre: np.ndarray  # from which offsets are taken, lest a variance be lost to rounding
    plan: np.ndarray  # holds the count of sweeps in a call

    @classmethod
    def around(
        cls, centre: np.ndarray, offsets: np.ndarray, length: int, rng: np.random.Generator
    ) -> "Chains":
        """One for each of the `offsets`, with room for a path of this `length`."""
        (count, n), dtype = offsets.shape, centre.dtype
        seeds = rng.integers(2**64, size=(count, PADDING), dtype=np.uint64)
        sums, path = np.zeros((count, n, 3), dtype), np.zeros((count, length, n), dtype)
        return cls(centre + offsets, seeds, sums, path, centre.copy(), np.zeros(1, np.int64))
