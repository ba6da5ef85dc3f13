"""A posterior that is known by draws."""

from collections.abc import Iterator

import numpy as np

from fastgamp.common import Csr, Entries, Pair, Rows
from fastgamp.matrices import as_dense
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.sets import credible_sets
from fastgamp.posteriors.sampling.state import Target
from fastgamp.solver.result import warn_of_accuracy

# Above it, the draws' noise is tripled in leaving a row out.
TRUSTED_LEVERAGE = 0.7
FEW_ROWS = 0.02
# The rows' mean, above which a fit could be one of noise.
MAX_LEVERAGE = 0.9

BLOCK_ENTRIES = 1 << 21  # of the draws, or of their images, that are dense at a time


class Sampled(Posterior):
    """The moments come from the chains' conditional distributions, and the rest from `draws`."""

    def __init__(
        self,
        job: Job,
        mean: np.ndarray,
        var: np.ndarray,
        included: np.ndarray,
        draws: Csr,
        target: Target,
        can_be_zero: np.ndarray,
    ) -> None:
        super().__init__("sampled", mean, var, job)
        self._draws, self._target = draws, target
        self._included, self._can_be_zero = np.clip(included, 0, 1), can_be_zero

    def inclusion_prob(self) -> np.ndarray:
        return self._included.copy()

    def _left_out(self) -> Pair:
        _, z_var, p, p_var = cavities(self._job.entries, self._target, self._draws)
        share = np.mean(self._target.weights * z_var > TRUSTED_LEVERAGE)
        if share > FEW_ROWS:
            warn_of_accuracy(
                f"{share:.0%} of the rows all but decide their own z, so the draws say little of"
                " how they would be predicted if left out. Cross-validate by solving again."
            )
        return p, p_var

    def _interval(self, tail: float) -> Pair:
        columns, found = self._draws.tocsc(), []
        for block in _blocks(*columns.shape[::-1]):
            reals = np.ascontiguousarray(columns[:, block].toarray()).view(float)
            # At these plotting positions a further draw falls in each tail with that probability.
            found.append(np.quantile(reals, [tail, 1 - tail], axis=0, method="weibull"))
        low, high = np.hstack(found).view(self.mean.dtype)
        return low, high

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        included = self._included * self._can_be_zero
        return credible_sets(self._job.entries, self._draws, included, level, purity)

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        offsets = self._draws[:, indices].toarray()
        offsets -= offsets.mean(axis=0)
        found = offsets.T @ offsets.conj()
        # The correlations are the draws', and the variances the better ones of `var`.
        squares = found.diagonal().real
        scales = np.sqrt(self.var[indices] / np.where(squares > 0, squares, np.inf))
        is_same = indices == indices[:, None]
        return np.where(is_same, self.var[indices], found * scales * scales[:, None])

    def _variances(self, rows: Rows) -> np.ndarray:
        return moments(rows, self._draws)[1]

    def _sample(self, count: int) -> np.ndarray:
        order = self._rng.permutation(self._draws.shape[0])
        return self._draws[np.resize(order, count)].toarray()


def moments(A: Entries, draws: Csr) -> Pair:
    """The mean and the variance of ``A x``."""
    count = draws.shape[0]
    mean, var = A @ (np.ones(count) @ draws / count), np.zeros(A.shape[0])
    used = np.unique(draws.indices)
    A, draws = A[:, used], draws[:, used]
    for block in _blocks(count, max(A.shape)):
        offsets = as_dense(A @ draws[block].toarray().T) - mean[:, None]
        var += np.einsum("ij,ij->i", offsets.conj(), offsets).real
    return mean, var / max(count - 1, 1)


def cavities(A: Entries, target: Target, draws: Csr) -> tuple[np.ndarray, ...]:
    """The mean and the variance of z, and then of each z_i with its own site divided out."""
    z, z_var = moments(A, draws)
    p_var = z_var / (1 - np.minimum(target.weights * z_var, MAX_LEVERAGE))
    return z, z_var, z + p_var * (target.weights * z - target.pull), p_var


def _blocks(count: int, length: int) -> Iterator[slice]:
    size = 1 + BLOCK_ENTRIES // length
    return (slice(first, first + size) for first in range(0, count, size))
