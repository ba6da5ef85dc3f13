"""Joint draws of a few columns that are nearly dependent, given all the others.

Single draws move such entries only in tiny steps, pass an effect between them only by way of both
or neither, and never find effects that cancel. Here their values are integrated out, Metropolis
steps change which pieces they are in, and all the values are then drawn at once.

A cluster's first column is its *hub*. The others are its partners, the most correlated first.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, jit
from fastgamp.kernels.rng import uniform
from fastgamp.kernels.special import half_dimension
from fastgamp.kernels.task import Task
from fastgamp.posteriors.sampling.ensemble import Ensemble, chain_of, prior_of, side_generator
from fastgamp.posteriors.sampling.gibbs import (
    Chain,
    Columns,
    Compiled,
    correlation,
    set_entry,
    subtract_column,
)
from fastgamp.posteriors.sampling.pieces import PieceTable, condition

# A cluster has at most this many members.
CLUSTER_SIZE = 16
# A visit makes a proposal for each member, and this many more.
EXTRA_PROPOSALS = 2
# This share of the proposals change any number of members. The rest change one or two.
WIDE_SHARE = 0.25
# A proposal takes about as long as this many multiply-adds.
PROPOSAL_WORK = 200


class Clusters(NamedTuple):
    """Sets of columns, and their Gram matrices.

    Attributes
    ----------
    members : ndarray
        A row for each cluster, which is filled up with -1.
    sizes : ndarray
    starts, grams : ndarray
        Each Gram matrix lies in `grams`, row after row, from its start on.
    """

    members: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    grams: np.ndarray

    @classmethod
    def of(cls, B: Columns, members: np.ndarray, dtype: np.dtype) -> "Clusters":
        """Return the clusters that have these members."""
        sizes = np.count_nonzero(members >= 0, axis=1)
        starts = np.append(0, np.cumsum(sizes**2))
        clusters = cls(members, sizes, starts, np.empty(starts[-1], dtype))
        Task(_fill_grams, B, clusters, np.zeros(len(B.weights), dtype))(0, 0, len(members))
        return clusters


class Workspace(NamedTuple):
    """Space for the elimination of one cluster's entries.

    Attributes
    ----------
    h, precision : ndarray
        The Gaussian factor on the entries that are left. Only the upper triangle is kept.
    mean, var : ndarray
        Those of an entry that was eliminated, given that the later ones are 0.
    active : ndarray
        The places in the cluster of the entries that are not 0, and last their count.
    """

    h: np.ndarray
    precision: np.ndarray
    mean: np.ndarray
    var: np.ndarray
    active: np.ndarray

    @classmethod
    def empty(cls, dtype: np.dtype, *leading: int) -> "Workspace":
        """Return a workspace, or several along some `leading` axes."""
        shape = *leading, CLUSTER_SIZE
        return cls(
            h=np.empty(shape, dtype),
            precision=np.empty((*shape, CLUSTER_SIZE), dtype),
            mean=np.empty(shape, dtype),
            var=np.empty(shape),
            active=np.empty((*leading, CLUSTER_SIZE + 1), np.int64),
        )


class _Factor(NamedTuple):
    """The factor ``exp(h^H x - noise_precision x^H gram x / 2)`` of the rows on some `members`."""

    members: np.ndarray
    h: np.ndarray
    gram: np.ndarray
    noise_precision: float


def stored_entries(B: Columns, members: np.ndarray) -> np.ndarray:
    """Return the count of each cluster's stored entries."""
    return np.sum(np.diff(B.entries.starts)[members], axis=1, where=members >= 0)


def visit_rates(B: Columns, clusters: Clusters, work: float) -> tuple[np.ndarray, float]:
    """Return the chance of a visit to each cluster that spends at most this `work`, and its work.

    A costly cluster gets fewer visits, but more of the work.
    """
    reading = 0 if B.is_gram else stored_entries(B, clusters.members)
    costs = reading + PROPOSAL_WORK * (clusters.sizes + EXTRA_PROPOSALS)
    rates = np.minimum(work / np.sqrt(costs).sum() / np.sqrt(costs), 1)
    return rates, float(rates @ costs)


def cluster_task(ensemble: Ensemble, clusters: Clusters, rates: np.ndarray, draw: Compiled) -> Task:
    """Return a move that visits each cluster with the chance in `rates`."""
    count = len(ensemble.chains.x)
    dtype = ensemble.chains.x.dtype
    workspaces = Workspace.empty(dtype, count)
    h = np.empty((count, CLUSTER_SIZE), dtype)
    choices = np.empty((count, 2, CLUSTER_SIZE), np.int64)
    return Task(_visit_clusters, ensemble, clusters, rates, workspaces, h, choices, draw)


@jit
def _fill_grams(
    chunk: int, start: int, stop: int, B: Columns, clusters: Clusters, zeros: np.ndarray
) -> None:
    for number in range(start, stop):
        members = clusters.members[number]
        size = clusters.sizes[number]
        gram = clusters.grams[clusters.starts[number] :]
        for b in range(size):
            subtract_column(B, members[b], -1.0, zeros)
            for a in range(b + 1):
                gram[a * size + b] = correlation(B, members[a], zeros)
                gram[b * size + a] = gram[a * size + b].conjugate()
            subtract_column(B, members[b], 1.0, zeros)


@borrowing
def eliminate(space: Workspace, a: int, count: int, mean: complex, var: float) -> None:
    """Integrate out entry a, which has this mean and variance if those up to `count` are 0."""
    space.mean[a] = mean
    space.var[a] = var
    for b in range(a + 1, count):
        coupling = space.precision[a, b].conjugate()
        space.h[b] -= coupling * mean
        for later in range(b, count):
            space.precision[b, later] -= coupling * var * space.precision[a, later]


@jit
def _log_evidence(
    factor: _Factor, table: PieceTable, pieces: np.ndarray, space: Workspace
) -> float:
    """Return the log integral of the factor times these pieces, without their bounds."""
    size = len(factor.members)
    total = 0.0
    count = 0
    for place in range(size):
        if pieces[place] == 0:
            total += table.log_mass[0, factor.members[place]]
        else:
            space.active[count] = place
            count += 1
    space.active[-1] = count
    for a in range(count):
        place = space.active[a]
        space.h[a] = factor.h[place]
        for b in range(a, count):
            entry = factor.gram[place * size + space.active[b]]
            space.precision[a, b] = factor.noise_precision * entry
    for a in range(count):
        place = space.active[a]
        j = factor.members[place]
        precision = max(space.precision[a, a].real, 0.0)
        exponent, shrinkage, mean, var = condition(table, pieces[place], j, space.h[a], precision)
        total += exponent + half_dimension(mean) * math.log(shrinkage)
        eliminate(space, a, count, mean, var)
    return total


@borrowing
def _other_piece(table: PieceTable, j: int, piece: int, generator: np.ndarray) -> int:
    """Return at random another of entry j's pieces, if it has one."""
    chosen = piece
    seen = 0
    for other in range(len(table.var)):
        if other != piece and table.log_mass[other, j] > -math.inf:
            seen += 1
            if seen == 1 or uniform(generator) * seen < 1:
                chosen = other
    return chosen


@borrowing
def _propose(
    table: PieceTable,
    members: np.ndarray,
    pieces: np.ndarray,
    proposal: np.ndarray,
    generator: np.ndarray,
) -> None:
    """Fill `proposal` with `pieces`, of which some are changed. The reverse is as probable.

    The changes fall on one or two members, often the hub among them, or on most of the first few.
    """
    size = len(members)
    first = 0 if uniform(generator) < 0.5 else int(uniform(generator) * size)
    second = int(uniform(generator) * size)
    reach = 0
    share = 0.0
    if uniform(generator) < WIDE_SHARE:
        first = second = 0
        reach = 2 + int(uniform(generator) ** 2 * size)
        share = 0.5 + uniform(generator)
    for place in range(size):
        is_reached = place < reach and uniform(generator) < share
        proposal[place] = pieces[place]
        if is_reached or place in (first, second):
            proposal[place] = _other_piece(table, members[place], pieces[place], generator)


@borrowing
def _draw_values(
    factor: _Factor,
    table: PieceTable,
    pieces: np.ndarray,
    space: Workspace,
    generator: np.ndarray,
    draw: Compiled,
) -> bool:
    """Turn the means of an elimination into a draw, and return True if that is within bounds."""
    count = space.active[-1]
    for a in range(count - 1, -1, -1):
        mean = space.mean[a]
        for b in range(a + 1, count):
            mean -= space.var[a] * space.precision[a, b] * space.mean[b]
        space.mean[a] = draw(generator, mean, space.var[a], -math.inf, math.inf)
        piece = pieces[space.active[a]]
        j = factor.members[space.active[a]]
        if not table.low[piece, j] <= space.mean[a].real <= table.high[piece, j]:
            return False
    return True


@borrowing
def _read_factor(
    B: Columns, chain: Chain, clusters: Clusters, number: int, noise_precision: float, h: np.ndarray
) -> _Factor:
    """Return what the rows say of one cluster, given all other entries."""
    size = clusters.sizes[number]
    members = clusters.members[number, :size]
    gram = clusters.grams[clusters.starts[number] :]
    for a in range(size):
        total = correlation(B, members[a], chain.residual)
        for b in range(size):
            total += gram[a * size + b] * chain.x[members[b]]
        h[a] = noise_precision * total
    return _Factor(members, h, gram, noise_precision)


@borrowing
def _draw_pieces(
    factor: _Factor, table: PieceTable, choices: np.ndarray, space: Workspace, generator: np.ndarray
) -> None:
    """Make Metropolis steps from the pieces in the first row of `choices`, and eliminate them."""
    pieces = choices[0]
    proposal = choices[1]
    log_evidence = _log_evidence(factor, table, pieces, space)
    for _ in range(len(factor.members) + EXTRA_PROPOSALS):
        _propose(table, factor.members, pieces, proposal, generator)
        proposed = _log_evidence(factor, table, proposal, space)
        if math.log(uniform(generator)) < proposed - log_evidence:
            log_evidence = proposed
            for place in range(len(factor.members)):
                pieces[place] = proposal[place]
    _log_evidence(factor, table, pieces, space)


@jit
def _visit_clusters(
    chunk: int,
    c: int,
    stop: int,
    ensemble: Ensemble,
    clusters: Clusters,
    rates: np.ndarray,
    spaces: Workspace,
    h: np.ndarray,
    choices: np.ndarray,
    draw: Compiled,
) -> None:
    """Draw some of chain c's clusters, each given the other entries.

    The steps are reversible for pieces without bounds. So Metropolis' rule refuses just the draws
    that fall outside them.
    """
    B = ensemble.columns
    chain = chain_of(ensemble, c)
    table = prior_of(ensemble, c).pieces
    generator = side_generator(ensemble.chains, c)
    space = Workspace(
        spaces.h[c], spaces.precision[c], spaces.mean[c], spaces.var[c], spaces.active[c]
    )
    pieces = choices[c, 0]
    for number in range(len(rates)):
        if uniform(generator) > rates[number]:
            continue
        factor = _read_factor(B, chain, clusters, number, ensemble.noise_precisions[c], h[c])
        for place, j in enumerate(factor.members):
            pieces[place] = chain.pieces[j]
        _draw_pieces(factor, table, choices[c], space, generator)
        if not _draw_values(factor, table, pieces, space, generator, draw):
            continue
        used = 0
        for place, j in enumerate(factor.members):
            chain.pieces[j] = pieces[place]
            value = space.mean[used] if pieces[place] else 0.0
            used += pieces[place] > 0
            if value != chain.x[j]:
                set_entry(B, chain, j, value)
