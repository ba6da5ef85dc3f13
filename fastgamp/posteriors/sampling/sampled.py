"""A posterior that is known by draws."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgamp.common import EPS, Csr, Entries, Pair, Rows
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix, as_dense
from fastgamp.matrices.entries import ALL, BLOCK_ENTRIES, adjoint_of, slices
from fastgamp.methods import Messages
from fastgamp.model.base import Message
from fastgamp.posteriors import marginals
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.cavities import (
    cavities_of_gradient,
    column_cavities,
    row_cavities,
)
from fastgamp.posteriors.sampling.pieces import can_be_zero
from fastgamp.posteriors.sampling.sets import credible_sets
from fastgamp.posteriors.sampling.state import Target
from fastgamp.posteriors.sampling.symbols import symbol_prob
from fastgamp.priors import Prior

# Leaving out a row whose leverage is above this more than triples the noise of the draws.
TRUSTED_LEVERAGE = 0.7
# Leave-one-out warns if more than this share of the rows are such.
MAX_UNTRUSTED_SHARE = 0.02
# An entry's own draws give its quantiles if each tail expects this many that are not zero.
LEAST_TAIL_DRAWS = 2
# This many draws give a variance of the gradient to about 5%.
GRADIENT_DRAWS = 1000
# A product with sparse draws is the faster if at most this share of their entries are not zero.
SPARSE_DRAWS = 0.1


class SampledPosterior(Posterior):
    """A posterior from Markov chains under a `target`.

    Means, variances and inclusion probabilities are averages of the chains' conditional
    distributions. All else comes from the `draws`, which are the rows of a sparse array.

    If it `is_averaged` over the prior's parameters, the target's prior is only a typical one.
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
        likelihood: Likelihood,
        is_averaged: bool,
    ) -> None:
        super().__init__("sampled", mean, var, job)
        self._inclusion = np.clip(inclusion, 0, 1)
        self._draws = draws
        self._target = target
        self._likelihood = likelihood
        self._is_averaged = is_averaged

    def inclusion_prob(self) -> np.ndarray:
        return self._inclusion.copy()

    def _symbol_prob(self, extrinsic: bool) -> np.ndarray:
        draws = self._draws[:: math.ceil(self._draws.shape[0] / GRADIENT_DRAWS)]
        return symbol_prob(self._job.explicit_A, self._target, draws, extrinsic)

    def messages(self) -> Messages:
        """Return messages whose denoisers give these moments, as nearly as Gaussians can."""
        return self.row_message, self.column_message

    @functools.cached_property
    def row_message(self) -> Message[Likelihood]:
        """The first of the `messages`, which costs a product with A for each draw."""
        p, p_var = row_cavities(self._target, *self._z_moments)
        return Message(self._likelihood, "mmse", p, p_var, EPS)

    @functools.cached_property
    def column_message(self) -> Message[Prior]:
        """The second of the `messages`, which costs some hundred calls of the denoiser.

        Where the prior says more of an entry than the rows can, its moments tell the cavity only if
        the prior is known exactly. Otherwise that takes two products for each of some draws.
        """
        prior = self._target.prior
        data_precision = self._target.data_precision(self._job.explicit_A)
        h, precision = column_cavities(prior, self.mean, self.var, data_precision)
        is_faint = self.var * data_precision < 0.5
        if self._is_averaged and is_faint.any():
            draws = self._draws[:: math.ceil(self._draws.shape[0] / GRADIENT_DRAWS)]
            faint_h, faint_precision = cavities_of_gradient(
                self._gradient_moments(draws), (self.mean, self.var), data_precision, draws.shape[0]
            )
            h[is_faint] = faint_h[is_faint]
            precision[is_faint] = faint_precision[is_faint]
        return Message(prior, "mmse", h, precision, EPS)

    def _gradient_moments(self, draws: Csr) -> Pair:
        """Return the mean and the variance of ``A^H (weighted_y - weights z)``."""
        _, weights, weighted_y = self._target
        entries: Any = self._job.explicit_A.take_columns(ALL)
        adjoint = adjoint_of(entries)
        _, offsets = _draws_of_z(entries, draws)
        var = _variances((adjoint @ (weights[:, None] * z) for z in offsets), draws.shape[0])
        return adjoint @ (weighted_y - weights * (entries @ self.mean)), var

    @functools.cached_property
    def _z_moments(self) -> Pair:
        return moments_of_z(self._job.explicit_A, self._draws)

    def _left_out(self) -> Pair:
        z, z_var = self._z_moments
        share = np.mean(self._target.weights * z_var > TRUSTED_LEVERAGE)
        if share > MAX_UNTRUSTED_SHARE:
            warn_of_accuracy(
                f"{share:.0%} of the rows all but decide their own z, so the draws say little of"
                " how they would be predicted if left out. Cross-validate by solving again."
            )
        return row_cavities(self._target, z, z_var)

    def _interval(self, tail: float, nonzero: bool) -> Pair:
        if nonzero:
            return self._interval_if_nonzero(tail)
        count, n = self._draws.shape
        by_entry = self._draws.tocsc()
        bounds = []
        for entries in _blocks(n, count):
            reals = np.ascontiguousarray(by_entry[:, entries].toarray()).view(float)
            # At these plotting positions a further draw falls in each tail with that probability.
            bounds.append(np.quantile(reals, [tail, 1 - tail], axis=0, method="weibull"))
        low, high = np.hstack(bounds).view(self.mean.dtype)
        return low, high

    def _interval_if_nonzero(self, tail: float) -> Pair:
        """Return `_interval` given that each entry is not zero. A rare one's is from its cavity."""
        low, high = marginals.interval(self.column_message, tail, nonzero=True)
        by_entry = self._draws.tocsc()
        frequent = np.flatnonzero(np.diff(by_entry.indptr) * tail >= LEAST_TAIL_DRAWS)
        by_entry = by_entry[:, frequent]
        low[frequent] = _stored_quantiles(by_entry.data, by_entry.indptr, tail)
        high[frequent] = _stored_quantiles(by_entry.data, by_entry.indptr, 1 - tail)
        return low, high

    def _sets(self, level: float, purity: float) -> list[np.ndarray]:
        inclusion = np.where(can_be_zero(self._target.prior, len(self.mean)), self._inclusion, 0)
        A = self._job.explicit_A
        return credible_sets(A, self._draws, inclusion, level, purity, self._is_averaged)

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
    mean, offsets = _draws_of_z(A, draws)
    return mean, _variances(offsets, draws.shape[0])


def _draws_of_z(A: "Matrix | Entries", draws: Csr) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Return the mean of ``z = A x``, and blocks whose columns are the draws' offsets from it."""
    count = draws.shape[0]
    used = np.unique(draws.indices)
    columns: Any = A.take_columns(used) if isinstance(A, Matrix) else A[:, used]
    draws = draws[:, used]
    mean = columns @ (np.ones(count) @ draws / count)
    is_sparse = draws.nnz <= SPARSE_DRAWS * count * len(used)
    stays_sparse = is_sparse and not isinstance(columns, np.ndarray)
    blocks = (draws[block] for block in _blocks(count, max(A.shape)))
    products = (as_dense(columns @ (x if stays_sparse else x.toarray()).T) for x in blocks)
    return mean, (z - mean[:, None] for z in products)


def _variances(offsets: Iterator[np.ndarray], count: int) -> np.ndarray:
    """Return the variance of each row, from blocks of `count` offsets from its mean in all."""
    squares = sum(np.einsum("ij,ij->i", block.conj(), block).real for block in offsets)
    return np.asarray(squares) / max(count - 1, 1)


def _stored_quantiles(values: np.ndarray, starts: np.ndarray, level: float) -> np.ndarray:
    """Return a quantile of the `values` between each two `starts`, as `_interval` places it."""
    if np.iscomplexobj(values):
        real = _stored_quantiles(values.real, starts, level)
        return real + 1j * _stored_quantiles(values.imag, starts, level)
    counts = np.diff(starts)
    ranked = values[np.lexsort((values, np.repeat(np.arange(len(counts)), counts)))]
    fraction, place = np.modf(level * (counts + 1) - 1)
    below = starts[:-1] + place.astype(int)
    return ranked[below] + fraction * (ranked[below + 1] - ranked[below])


def _blocks(count: int, length: int) -> Iterator[slice]:
    """Cut `count` vectors of this `length` into blocks that are small enough to be dense."""
    return slices(count, 1 + BLOCK_ENTRIES // length)
