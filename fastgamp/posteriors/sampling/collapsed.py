"""Gibbs sampling of which piece each entry is in, with the values integrated out.

The entries that are not zero are *active*. Their values adjust to every proposal, so no correlation
among them slows the chain. A swap takes one out, and puts it back in any column by the evidence
there.

The state is the matrix ``[A^T W A + prior precision, A^T W y]`` after Gauss-Jordan pivots on the
active entries, which is the SWEEP operator of Goodnight (1979). Only the active rows, the diagonal
and the last column are kept. So with k active entries, a change costs about k n.

Estimators that were pickled with their data get their deviations from this sampler, so its random
numbers cannot change.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.rng import normal, uniform
from fastgamp.kernels.task import Task, span
from fastgamp.matrices import Matrix
from fastgamp.posteriors.sampling.draws import exponentiate, pick
from fastgamp.posteriors.sampling.ensemble import Ensemble, chain_of, prior_of
from fastgamp.posteriors.sampling.gibbs import set_entry
from fastgamp.posteriors.sampling.pieces import PieceTable, condition
from fastgamp.posteriors.sampling.state import PADDING, VISIT_WORK, Chains, add_moments

# The Gram matrix of this many columns takes 200 MB.
MAX_COLLAPSED = 5000
# A sweep may take this much more work than a product with A, which is some milliseconds.
MAX_EXTRA_WORK = 4e6
# A sweep ends with this many swaps.
SWAPS = 2
# One active entry may sway a chain's log evidence by this much. A chain further behind is lost.
EVIDENCE_SWAY = 10.0


class _Tableau(NamedTuple):
    """One chain's pivoted matrix. Let S be the active entries, and V their covariance.

    Attributes
    ----------
    rows : ndarray
        ``V gram[S]``, but -V in the columns of S. The row after those is the next pivot's.
    diagonal, last_column : ndarray
        For an active entry, its negated variance and its mean. For any other, the precision and the
        h of its cavity, which come from the part of its column that S leaves unexplained.
    active : ndarray
        S, in the order of `rows`. The last number is its size.
    pieces : ndarray
        The piece that each entry is in.
    """

    rows: np.ndarray
    diagonal: np.ndarray
    last_column: np.ndarray
    active: np.ndarray
    pieces: np.ndarray


class _Data(NamedTuple):
    """``A^T W A`` and ``A^T W y``, each of which is to be multiplied by `noise_precision`."""

    gram: np.ndarray
    correlations: np.ndarray
    noise_precision: float


def most_active(A: Matrix, table: PieceTable) -> float:
    """Return the most active entries for which a sweep is affordable.

    That is negative unless all slabs are real Gaussians, and the Gram matrix can be held.
    """
    n = A.shape[1]
    has_point_masses = np.any((table.var[1:] == 0) & (table.log_mass[1:] > -np.inf))
    if table.has_bounds or has_point_masses or np.iscomplexobj(table.mean) or n > MAX_COLLAPSED:
        return -1.0
    return math.sqrt((MAX_EXTRA_WORK + A.costs.entries) / n)


def sweep_work(n: int, active_count: float) -> float:
    """Return the multiply-adds of a sweep."""
    return n * (2 * active_count**2 + VISIT_WORK * (1 + SWAPS / 2))


def sweep_task(
    ensemble: Ensemble,
    gram: np.ndarray,
    correlations: np.ndarray,
    log_evidence: np.ndarray,
    chunks: int,
) -> Task:
    """Return a move that sweeps a chain, sums its moments, and notes its pieces' `log_evidence`."""
    count, n = ensemble.chains.x.shape
    tableaus = _Tableau(
        rows=np.empty((chunks, n, n)),  # only the rows that are written take memory
        diagonal=np.empty((count, n)),
        last_column=np.empty((count, n)),
        active=np.empty((count, n + 1), np.int64),
        pieces=ensemble.chains.pieces,
    )
    scratch = np.empty((chunks, 2, ensemble.tables.low.size + PADDING))
    return Task(_sweep, ensemble, gram, correlations, log_evidence, tableaus, scratch)


def rescue_lost_chains(chains: Chains, log_evidence: np.ndarray) -> None:
    """Move each chain that is in a far poorer mode than the best to the best one's state."""
    best = np.argmax(log_evidence)
    margin = EVIDENCE_SWAY * (1 + np.sqrt(np.count_nonzero(chains.pieces[best])))
    is_lost = log_evidence < log_evidence[best] - margin
    chains.pieces[is_lost] = chains.pieces[best]
    chains.x[is_lost] = chains.x[best]


@jit
def _subtract(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in span(0, len(row)):
        target[j] -= factor * row[j]


@jit
def _pivot(tableau: _Tableau, j: int, pivot: float, h: float, sign: float) -> None:
    """Pivot on entry j, whose row follows the active ones'. A negative `sign` undoes a pivot."""
    count = tableau.active[-1]
    row = tableau.rows[count]
    scale = 1 / pivot
    for a in range(count):
        factor = row[tableau.active[a]] * scale
        _subtract(tableau.rows[a], factor, row)
        tableau.rows[a, j] = sign * factor
    for k in span(0, len(row)):
        tableau.diagonal[k] -= row[k] * row[k] * scale
        tableau.last_column[k] -= row[k] * h * scale
        row[k] *= scale
    tableau.diagonal[j] = row[j] = -scale
    tableau.last_column[j] = sign * h * scale


@inline
def _inactive_cavity(tableau: _Tableau, j: int) -> tuple[float, float]:
    """Return what `_cavity` does, for an entry that is 0."""
    return tableau.last_column[j], max(tableau.diagonal[j], 0.0)


@inline
def _cavity(tableau: _Tableau, table: PieceTable, j: int) -> tuple[float, float]:
    """Return the h and the precision that the rows give entry j, with the others integrated out."""
    piece = tableau.pieces[j]
    if piece == 0:
        return _inactive_cavity(tableau, j)
    precision = -1 / tableau.diagonal[j]
    prior_precision = 1 / table.var[piece, j]
    h = precision * tableau.last_column[j] - prior_precision * table.mean[piece, j]
    return h, max(precision - prior_precision, 0.0)


@jit
def _set_piece(tableau: _Tableau, data: _Data, table: PieceTable, j: int, piece: int) -> None:
    """Put entry j in a piece, by undoing its pivot if it is active, and pivoting if it will be."""
    gram = data.gram
    rows = tableau.rows
    active = tableau.active
    h, precision = _cavity(tableau, table, j)
    if tableau.pieces[j] > 0:
        last = active[-1] - 1
        place = 0
        while active[place] != j:
            place += 1
        for k in span(0, len(gram)):
            rows[place, k], rows[last, k] = rows[last, k], rows[place, k]
        active[place] = active[last]
        active[-1] = last
        _pivot(tableau, j, tableau.diagonal[j], tableau.last_column[j], -1.0)
        tableau.last_column[j] = h
        tableau.diagonal[j] = precision

    tableau.pieces[j] = piece
    if piece > 0:
        count = active[-1]
        row = rows[count]
        for k in span(0, len(gram)):
            row[k] = data.noise_precision * gram[j, k]
        for a in range(count):
            _subtract(row, data.noise_precision * gram[j, active[a]], rows[a])
        for a in range(count):
            row[active[a]] = rows[a, j]
        prior_precision = 1 / table.var[piece, j]
        prior_h = prior_precision * table.mean[piece, j]
        _pivot(tableau, j, precision + prior_precision, h + prior_h, 1.0)
        active[count] = j
        active[-1] = count + 1


@jit
def _rebuild(tableau: _Tableau, data: _Data, table: PieceTable) -> float:
    """Pivot afresh, which sheds the rounding errors, and return the log evidence of the pieces."""
    tableau.active[-1] = 0
    n = len(data.gram)
    for j in range(n):
        tableau.diagonal[j] = data.noise_precision * data.gram[j, j]
        tableau.last_column[j] = data.noise_precision * data.correlations[j]
    log_evidence = 0.0
    for j in range(n):
        piece = tableau.pieces[j]
        if piece == 0:
            continue
        tableau.pieces[j] = 0
        h, precision = _inactive_cavity(tableau, j)
        exponent, shrinkage, _, _ = condition(table, piece, j, h, precision)
        log_evidence += exponent + math.log(shrinkage) / 2
        if table.log_mass[0, j] > -math.inf:
            log_evidence -= table.log_mass[0, j]
        _set_piece(tableau, data, table, j, piece)
    return log_evidence


@jit
def _swap(
    tableau: _Tableau,
    data: _Data,
    table: PieceTable,
    generator: np.ndarray,
    masses: np.ndarray,
    shrinkages: np.ndarray,
) -> None:
    """Set a random active entry to 0, and draw the inactive entry and the slab that replace it."""
    piece_count, n = table.var.shape
    j = tableau.active[int(uniform(generator) * tableau.active[-1])]
    if table.log_mass[0, j] == -math.inf:
        return
    _set_piece(tableau, data, table, j, 0)
    for piece in range(1, piece_count):
        first = np.uint64((piece - 1) * n)
        for k in span(0, n):
            h, precision = _inactive_cavity(tableau, k)
            exponent, shrinkage, _, _ = condition(table, piece, k, h, precision)
            masses[first + k] = -math.inf if tableau.pieces[k] else exponent - table.log_mass[0, k]
            shrinkages[first + k] = shrinkage
    choices = (piece_count - 1) * n
    exponentiate(masses, choices)
    for k in span(0, choices):
        masses[k] *= math.sqrt(shrinkages[k])
    chosen, _ = pick(masses, choices, uniform(generator))
    slab, j = divmod(chosen, n)
    _set_piece(tableau, data, table, j, slab + 1)


@jit
def _draw_values(tableau: _Tableau, x: np.ndarray, generator: np.ndarray) -> None:
    """Draw each active value in turn, and condition the later ones on it.

    That spoils the tableau, so it must be rebuilt.
    """
    rows = tableau.rows
    active = tableau.active
    means = tableau.last_column
    for j in range(len(x)):
        x[j] = 0
    for a in range(active[-1]):
        j = active[a]
        var = -rows[a, j]
        x[j] = normal(generator, means[j], max(var, 0.0))
        if not var > 0:
            continue
        for b in range(a + 1, active[-1]):
            slope = -rows[a, active[b]] / var
            means[active[b]] += slope * (x[j] - means[j])
            for later in range(b, active[-1]):
                rows[b, active[later]] -= slope * rows[a, active[later]]


@jit
def _sweep(
    chunk: int,
    c: int,
    stop: int,
    ensemble: Ensemble,
    gram: np.ndarray,
    correlations: np.ndarray,
    log_evidence: np.ndarray,
    tableaus: _Tableau,
    scratch: np.ndarray,
) -> None:
    """Draw the piece of each entry of chain c, make the swaps, and then draw the values."""
    chain = chain_of(ensemble, c)
    table = prior_of(ensemble, c).pieces
    data = _Data(gram, correlations, ensemble.noise_precisions[c])
    tableau = _Tableau(
        tableaus.rows[chunk],
        tableaus.diagonal[c],
        tableaus.last_column[c],
        tableaus.active[c],
        tableaus.pieces[c],
    )
    piece_count, n = table.var.shape
    masses = scratch[chunk, 0]
    shrinkages = scratch[chunk, 1]
    sums = ensemble.chains.sums[c]

    log_evidence[c] = _rebuild(tableau, data, table)
    for j in range(n):
        h, precision = _cavity(tableau, table, j)
        for k in span(0, piece_count):
            masses[k], shrinkages[k], _, _ = condition(table, k, j, h, precision)
        exponentiate(masses, piece_count)
        for k in span(1, piece_count):
            masses[k] *= math.sqrt(shrinkages[k])
        chosen, scale = pick(masses, piece_count, uniform(chain.generator))
        for k in span(0, piece_count):
            var = table.var[k, j]
            offset = (table.mean[k, j] + var * h) * shrinkages[k] - ensemble.chains.centre[j]
            add_moments(sums, j, masses[k] * scale, offset, var * shrinkages[k], is_spike=k == 0)
        if chosen != tableau.pieces[j]:
            _set_piece(tableau, data, table, j, chosen)
    for _ in range(min(SWAPS, tableau.active[-1])):
        _swap(tableau, data, table, chain.generator, masses, shrinkages)

    values = masses[:n]
    _draw_values(tableau, values, chain.generator)
    for j in range(n):
        if values[j] != chain.x[j]:
            set_entry(ensemble.columns, chain, j, values[j])
