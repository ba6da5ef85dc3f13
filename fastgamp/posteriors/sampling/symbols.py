"""The probabilities of a discrete prior's values, from the draws of Markov chains.

Given a draw of the other entries, the data give entry j's values the likelihoods L. Their posterior
is then ``weights L / sum(weights L)``, so the mean of ``L / sum(weights L)`` over the draws is the
extrinsic probability, up to a factor. Unlike a count of the draws, it reaches the rarest values.
"""

from typing import Any

import numpy as np

from fastgamp.common import Csr
from fastgamp.matrices import Matrix
from fastgamp.matrices.entries import ALL, BLOCK_ENTRIES, adjoint_of, slices
from fastgamp.model.pieces import Normal
from fastgamp.posteriors import marginals
from fastgamp.posteriors.sampling.state import Target


def symbol_prob(A: Matrix, target: Target, draws: Csr, extrinsic: bool) -> np.ndarray:
    """Return what `marginals.symbol_prob` does, for the posterior that has these `draws`."""
    from scipy.special import logsumexp, softmax

    prior, weights, weighted_y = target
    count, n = draws.shape
    size = marginals.alphabet_size(prior)
    values = np.empty((size, 1, n), draws.dtype)
    log_weights = np.empty((size, 1, n))
    for model, entries, _ in prior.parts():
        for k, piece in enumerate(model.pieces()):
            assert isinstance(piece, Normal)
            values[k, 0, entries] = piece.mean
            log_weights[k, 0, entries] = piece.log_mass

    columns: Any = A.take_columns(ALL)
    adjoint = adjoint_of(columns)
    precision = target.data_precision(A)
    log_sums = np.full((size, n), -np.inf)
    for block in slices(count, 1 + BLOCK_ENTRIES // max(size * n, A.shape[0])):
        x = draws[block].toarray()
        scores = weighted_y[:, None] - weights[:, None] * (columns @ x.T)
        h = (adjoint @ scores).T + precision * x
        log_likelihoods = Normal(0.0, values, 0.0).given(h, precision).log_mass
        log_ratios = log_likelihoods - logsumexp(log_likelihoods + log_weights, axis=0)
        log_sums = np.logaddexp(log_sums, logsumexp(log_ratios, axis=1))
    return softmax(log_sums if extrinsic else log_sums + log_weights[:, 0], axis=0).T
