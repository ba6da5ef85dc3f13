"""What all the moves of several chains work on.

A *move* is a task that is called as ``move(chunk, c, c + 1)``, and changes chain c in a way that
keeps its density.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, inline
from fastgamp.kernels.task import Static
from fastgamp.posteriors.sampling.gibbs import KEY_STRIDE, Chain, Columns, Sweep, TabulatedPrior
from fastgamp.posteriors.sampling.pieces import PieceTable
from fastgamp.posteriors.sampling.state import PADDING, Chains


class Ensemble(NamedTuple):
    """Several chains on the same columns, each with its own prior and noise.

    Attributes
    ----------
    columns : Columns
    chains : Chains
    residuals : ndarray
        Each chain's ``weighted_y - weights z``, with the weights of `columns`.
    noise_precisions : ndarray
        Each chain's factor on those weights.
    tables : PieceTable
        The masses, means and variances have a first axis for the chains, of length 1 if they share.
    groups, has_spike, is_mixture
        As in `TabulatedPrior`.
    residual_sums, masses : ndarray
        A row of space for each chain.
    """

    columns: Columns
    chains: Chains
    residuals: np.ndarray
    noise_precisions: np.ndarray
    tables: PieceTable
    groups: np.ndarray
    has_spike: np.ndarray
    is_mixture: Static
    residual_sums: np.ndarray
    masses: np.ndarray

    @classmethod
    def of(
        cls,
        columns: Columns,
        chains: Chains,
        residuals: np.ndarray,
        noise_precision: float,
        table: PieceTable,
        copies: int,
    ) -> "Ensemble":
        """Return chains that start with the same noise, and have so many `copies` of one table."""
        count, n = chains.x.shape
        prior = TabulatedPrior.of(table, np.arange(n))
        tables = table._replace(
            log_mass=np.tile(table.log_mass, (copies, 1, 1)),
            mean=np.tile(table.mean, (copies, 1, 1)),
            var=np.tile(table.var, (copies, 1, 1)),
        )
        return cls(
            columns=columns,
            chains=chains,
            residuals=residuals,
            noise_precisions=np.full(count, noise_precision),
            tables=tables,
            groups=prior.groups,
            has_spike=prior.has_spike,
            is_mixture=prior.is_mixture,
            residual_sums=np.zeros((count, PADDING), chains.x.dtype),
            masses=np.empty((count, len(table.var) + PADDING)),
        )


@borrowing
def chain_of(ensemble: Ensemble, c: int) -> Chain:
    """Return the state of chain c."""
    chains = ensemble.chains
    return Chain(
        chains.x[c],
        chains.pieces[c],
        ensemble.residuals[c],
        ensemble.residual_sums[c],
        chains.generators[c],
        ensemble.masses[c],
    )


@borrowing
def prior_of(ensemble: Ensemble, c: int) -> TabulatedPrior:
    """Return the prior of chain c."""
    tables = ensemble.tables
    own = c % len(tables.var)
    table = PieceTable(
        tables.log_mass[own], tables.mean[own], tables.var[own], tables.low, tables.high
    )
    return TabulatedPrior(table, ensemble.groups, ensemble.has_spike, ensemble.is_mixture)


@borrowing
def next_sweep(ensemble: Ensemble, c: int, is_backward: bool) -> Sweep:
    """Return a single-site sweep of chain c that has a new key, and visits every entry."""
    generators = ensemble.chains.generators
    generators[c, 1] += np.uint64(KEY_STRIDE)
    return Sweep(generators[c, 1], ensemble.noise_precisions[c], 1.0, is_backward)


@inline
def side_generator(chains: Chains, c: int) -> np.ndarray:
    """Return the state of chain c's random numbers for all but the sweeps."""
    return chains.generators[c, 2:]
