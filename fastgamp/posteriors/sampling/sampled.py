"""A posterior that is known by draws."""

from collections.abc import Iterator

import numpy as np

from fastgamp.common import Csr, Entries, Pair, Rows
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.gaussian.system import cavity
from fastgamp.matrices import Matrix, as_dense
from fastgamp.matrices.entries import BLOCK_ENTRIES, slices
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.sets import credible_sets
from fastgamp.posteriors.sampling.state import Target

# Leaving out a row whose leverage is above this more than triples the noise of the draws.
TRUSTED_LEVERAGE = 0.7
# Leave-one-out warns if more than this share of the rows are such.
MAX_UNTRUSTED_SHARE = 0.02
# A leverage from draws may pass 1, so it is cut to this before it divides.
MAX_LEVERAGE = 0.9


class SampledPosterior(Posterior):
    """A posterior from Markov chains under a `target`.

    Means, variances and inclusion probabilities are averages of the chains' conditional
    distributions. All else comes from the `draws`, which are the rows of a sparse array.
    """

    def __init__(
        self,
        job: Job,
        *,
        mean: np.ndarray,
        var: np.ndarray,
        inclusion: np.ndarray,
        draws: Csr,
        target: Target,
        has_spike: np.ndarray,
    ) -> None:
        super().__init__("sampled", mean, var, job)
        self._inclusion = np.clip(inclusion, 0, 1)
        self._draws = draws
        self._target = target
        self._has_spike = has_spike

    def inclusion_prob(self) -> np.ndarray:
        return self._inclusion.copy()

    def _left_out(self) -> Pair:
        z, z_var = moments_of_z(self._job.explicit_A, self._draws)
        share = np.mean(self._target.weights * z_var > TRUSTED_LEVERAGE)
        if share > MAX_UNTRUSTED_SHARE:
            warn_of_accuracy(
                f"{share:.0%} of the rows all but decide their own z, so the draws say little of"
                " how they would be predicted if left out. Cross-validate by solving again."
            )
        return row_cavities(self._target, z, z_var)

    def _interval(self, tail: float) -> Pair:
        count, n = self._draws.shape
        by_entry = self._draws.tocsc()
        bounds = []
        for entries in _blocks(n, count):
            reals = np.ascontiguousarray(by_entry[:, entries].toarray()).view(float)
            # At these plotting positions a further draw falls in each tail with that probability.
            bounds.append(np.quantile(reals, [tail, 1 - tail], axis=0, method="weibull"))
        low, high = np.hstack(bounds).view(self.mean.dtype)
        return low, high

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        inclusion = np.where(self._has_spike, self._inclusion, 0)
        return credible_sets(self._job.explicit_A, self._draws, inclusion, level, purity)

    def _covariance(self, indices: np.ndarray) -> np.ndarray:
        offsets = self._draws[:, indices].toarray()
        offsets -= offsets.mean(axis=0)
        products = offsets.T @ offsets.conj()
        # The correlations are the draws', and the variances the better ones of `var`.
        var = self.var[indices]
        squares = products.diagonal().real
        scales = np.sqrt(var / np.where(squares > 0, squares, np.inf))
        is_same_entry = indices == indices[:, None]
        return np.where(is_same_entry, var, products * scales * scales[:, None])

    def _variances(self, rows: Rows) -> np.ndarray:
        return moments_of_z(rows, self._draws)[1]

    def _sample(self, count: int) -> np.ndarray:
        order = self._rng.permutation(self._draws.shape[0])
        return self._draws[np.resize(order, count)].toarray()


def moments_of_z(A: "Matrix | Entries", draws: Csr) -> Pair:
    """Return the mean and the variance of ``z = A x`` over the draws of x."""
    count = draws.shape[0]
    used = np.unique(draws.indices)
    columns = A.take_columns(used) if isinstance(A, Matrix) else A[:, used]
    draws = draws[:, used]
    mean = columns @ (np.ones(count) @ draws / count)
    squares = np.zeros(len(mean))
    for block in _blocks(count, max(columns.shape)):
        offsets = as_dense(columns @ draws[block].toarray().T) - mean[:, None]
        squares += np.einsum("ij,ij->i", offsets.conj(), offsets).real
    return mean, squares / max(count - 1, 1)


def row_cavities(target: Target, z: np.ndarray, z_var: np.ndarray) -> Pair:
    """Return the mean and the variance of each z_i with its site divided out of these moments."""
    leverage = target.weights * z_var
    p_var = cavity(1 / target.weights, leverage, 1 - np.minimum(leverage, MAX_LEVERAGE))
    return z + p_var * (target.weights * z - target.weighted_y), p_var


def _blocks(count: int, length: int) -> Iterator[slice]:
    """Cut `count` vectors of this `length` into blocks that are small enough to be dense."""
    return slices(count, 1 + BLOCK_ENTRIES // length)
