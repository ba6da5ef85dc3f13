"""The density that the samplers draw from, and the state of their chains."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline
from fastgamp.kernels.parallel import mapped
from fastgamp.kernels.special import squared_modulus
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import ColumnMajorMatrix, Matrix
from fastgamp.matrices.correlation import squared_norms
from fastgamp.methods import sites
from fastgamp.model.base import Message
from fastgamp.priors import Prior

# Weighing the pieces of one entry takes as long as this many multiply-adds.
VISIT_WORK = 40
# This many numbers, which fill two cache lines, separate what two threads write.
PADDING = 16
# A site's variance is at least this share of z's mean square, or evidence would be rounding error.
LEAST_SITE_VAR = 1e-10


class Target(NamedTuple):
    """The density ``p(x) exp(weighted_y^T z - z^T diag(weights) z / 2)``, with ``z = A x``.

    Each row has a Gaussian site, whose precision is its weight and whose mean is y. The methods
    read A in blocks, so they have double precision whatever its type.
    """

    prior: Prior
    weights: np.ndarray
    weighted_y: np.ndarray

    @classmethod
    def matching(cls, rows: Message[Likelihood], prior: Prior) -> "Target":
        """Return the target whose sites match the likelihood's denoiser at this message."""
        (s, _), (z, _) = rows.outputs()
        site_var = sites.matching_sites(rows)
        y = z - site_var * s
        # A poor z or the mean of a flat site may be huge, so the smaller gives the scale.
        mean_square = min(np.mean(abs(z) ** 2), np.mean(abs(y) ** 2))
        weights = 1 / np.maximum(site_var, LEAST_SITE_VAR * mean_square)
        return cls(prior, weights, weights * y)

    def in_noise(self, factor: float) -> "Target":
        """Return this target with the variances of all its sites multiplied by a `factor`."""
        return Target(self.prior, self.weights / factor, self.weighted_y / factor)

    def data_precision(self, A: Matrix) -> np.ndarray:
        """Return the diagonal of ``A^H diag(weights) A``."""
        if isinstance(A, ColumnMajorMatrix):
            return A.adjoint_times(self.weights, squared=True)
        blocks = A.column_blocks()
        return np.concatenate([squared_norms(block, self.weights) for _, block in blocks])

    def correlations(self, A: Matrix) -> np.ndarray:
        """Return ``A^T weighted_y``, for a real A."""
        return np.concatenate([self.weighted_y @ block for _, block in A.column_blocks()])

    def residuals(self, A: Matrix, x: np.ndarray) -> np.ndarray:
        """Return ``weighted_y - weights A x`` for each row of `x`."""
        if isinstance(A, ColumnMajorMatrix):  # which skips the zeros in x

            def residual_of(vector: np.ndarray) -> np.ndarray:
                return self.weighted_y - self.weights * A.times(vector, threads=1)

            return np.array(list(mapped(residual_of, list(x), A.threads, A.costs.entries)))
        z = sum(x[:, columns] @ block.T for columns, block in A.column_blocks())
        return np.ascontiguousarray(self.weighted_y - self.weights * z)


class Chains(NamedTuple):
    """Several Markov chains. A sampler's task advances a range of them.

    Attributes
    ----------
    x : ndarray
        The present draw, with a row for each chain.
    pieces : ndarray
        The piece of the prior that each entry of that draw is in.
    generators : ndarray
        The states of each chain's random numbers, so that threads change nothing. The sweeps have
        the first two, and all other moves the third.
    sums : ndarray
        For each chain and entry, the three sums over sweeps that `add_moments` makes.
    path : ndarray
        For each chain, x after each sweep of the last call.
    centre : ndarray
        The point about which moments are taken, so that no variance is lost to rounding.
    sweeps_per_call : ndarray
        One number, which may change between calls.
    """

    x: np.ndarray
    pieces: np.ndarray
    generators: np.ndarray
    sums: np.ndarray
    path: np.ndarray
    centre: np.ndarray
    sweeps_per_call: np.ndarray

    @classmethod
    def around(
        cls, centre: np.ndarray, offsets: np.ndarray, path_length: int, rng: np.random.Generator
    ) -> "Chains":
        """Return chains that start at `centre` plus each row of `offsets`."""
        count, n = offsets.shape
        return cls(
            x=centre + offsets,
            pieces=np.zeros((count, n), np.int32),
            generators=rng.integers(2**64, size=(count, PADDING), dtype=np.uint64),
            sums=np.zeros((count, n, 3), centre.dtype),
            path=np.zeros((count, path_length, n), centre.dtype),
            centre=centre.copy(),
            sweeps_per_call=np.zeros(1, np.int64),
        )


@inline
def add_moments(
    sums: np.ndarray, j: int, share: float, offset: complex, var: float, is_spike: bool
) -> None:
    """Add a piece's part of entry j's inclusion probability, and of its first two moments.

    The piece's mean lies at `offset` from the centre. These conditional moments are less noisy than
    those of a draw would be.
    """
    if not is_spike:
        sums[j, 0] += share
    sums[j, 1] += share * offset
    sums[j, 2] += share * (var + squared_modulus(offset))
