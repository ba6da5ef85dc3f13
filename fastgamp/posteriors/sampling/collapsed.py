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
from fastgamp.posteriors.sampling.pieces import PieceTable, condition, tabulate
from fastgamp.posteriors.sampling.state import PADDING, VISIT_WORK, Chains, Target, add_moments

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


def can_collapse(A: Matrix, table: PieceTable, active_count: float) -> bool:
    """Return True if all slabs are real Gaussians, and sweeps with so many active are cheap."""
    n = A.shape[1]
    has_point_masses = np.any((table.var[1:] == 0) & (table.log_mass[1:] > -np.inf))
    if table.has_bounds or has_point_masses or np.iscomplexobj(table.mean) or n > MAX_COLLAPSED:
        return False
    return active_count**2 * n <= MAX_EXTRA_WORK + A.costs.entries


class CollapsedSampler:
    """A sampler for Gaussian slabs, few of which are in use at a time.

    Half of the chains start from a draw of the pieces, whose `probabilities` have a row for each
    piece. The others start with each entry in its first possible piece, which is the spike if any.
    """

    def __init__(
        self,
        A: Matrix,
        chains: Chains,
        probabilities: np.ndarray,
        rng: np.random.Generator,
        threads: int,
    ) -> None:
        count, n = chains.x.shape
        self._A = A
        self._chains = chains
        self._threads = threads
        levels = rng.random((count, 1, n))
        levels[1::2] = 0
        cumulative = np.cumsum(probabilities, axis=0)
        self._pieces = np.argmax(cumulative > levels * cumulative[-1], axis=1)
        self._log_evidence = np.zeros(count)
        self._gram_weights = np.zeros(0)

    @property
    def work(self) -> float:
        """That of a sweep from where the chains are, in multiply-adds."""
        active_count = int(np.count_nonzero(self._pieces, axis=1).max())
        return self._A.shape[1] * (2 * active_count**2 + VISIT_WORK * (1 + SWAPS / 2))

    def task(self, target: Target) -> Task:
        """Return a task that continues a range of the chains, under this target."""
        self._rescue_lost_chains()
        if not np.array_equal(target.weights, self._gram_weights):
            self._gram = np.ascontiguousarray(self._A.gram(target.weights, self._threads))
            self._gram_weights = target.weights
        table = tabulate(target.prior, self._gram.diagonal(), self._gram.dtype, absorb=False)
        count, n = self._pieces.shape
        chunks = min(self._threads, count)
        tableaus = _Tableau(
            rows=np.empty((chunks, n, n)),  # only the rows that are written take memory
            diagonal=np.empty((count, n)),
            last_column=np.empty((count, n)),
            active=np.empty((count, n + 1), np.int64),
            pieces=self._pieces,
        )
        return Task(
            _sample_collapsed,
            self._chains,
            self._gram,
            target.correlations(self._A),
            table,
            self._log_evidence,
            tableaus,
            np.empty((chunks, 2, table.var.size + PADDING)),
        )

    def _rescue_lost_chains(self) -> None:
        """Move each chain that is in a far poorer mode than the best to the best one's pieces."""
        best = np.argmax(self._log_evidence)
        margin = EVIDENCE_SWAY * (1 + np.sqrt(np.count_nonzero(self._pieces[best])))
        is_lost = self._log_evidence < self._log_evidence[best] - margin
        self._pieces[is_lost] = self._pieces[best]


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
def _set_piece(tableau: _Tableau, gram: np.ndarray, table: PieceTable, j: int, piece: int) -> None:
    """Put entry j in a piece, by undoing its pivot if it is active, and pivoting if it will be."""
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
            row[k] = gram[j, k]
        for a in range(count):
            _subtract(row, gram[j, active[a]], rows[a])
        for a in range(count):
            row[active[a]] = rows[a, j]
        prior_precision = 1 / table.var[piece, j]
        prior_h = prior_precision * table.mean[piece, j]
        _pivot(tableau, j, precision + prior_precision, h + prior_h, 1.0)
        active[count] = j
        active[-1] = count + 1


@jit
def _rebuild(
    tableau: _Tableau, gram: np.ndarray, correlations: np.ndarray, table: PieceTable
) -> float:
    """Pivot afresh, which sheds the rounding errors, and return the log evidence of the pieces."""
    tableau.active[-1] = 0
    for j in range(len(gram)):
        tableau.diagonal[j] = gram[j, j]
        tableau.last_column[j] = correlations[j]
    log_evidence = 0.0
    for j in range(len(gram)):
        piece = tableau.pieces[j]
        if piece == 0:
            continue
        tableau.pieces[j] = 0
        h, precision = _inactive_cavity(tableau, j)
        exponent, shrinkage, _, _ = condition(table, piece, j, h, precision)
        log_evidence += exponent + math.log(shrinkage) / 2
        if table.log_mass[0, j] > -math.inf:
            log_evidence -= table.log_mass[0, j]
        _set_piece(tableau, gram, table, j, piece)
    return log_evidence


@jit
def _swap(
    tableau: _Tableau,
    gram: np.ndarray,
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
    _set_piece(tableau, gram, table, j, 0)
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
    _set_piece(tableau, gram, table, j, slab + 1)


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
def _sample_collapsed(
    chunk: int,
    start: int,
    stop: int,
    chains: Chains,
    gram: np.ndarray,
    correlations: np.ndarray,
    table: PieceTable,
    log_evidence: np.ndarray,
    tableaus: _Tableau,
    scratch: np.ndarray,
) -> None:
    """Advance chains `start` to `stop` by their sweeps per call, and store their paths."""
    piece_count, n = table.var.shape
    masses = scratch[chunk, 0]
    shrinkages = scratch[chunk, 1]
    for c in range(start, stop):
        x = chains.x[c]
        generator = chains.generators[c]
        sums = chains.sums[c]
        tableau = _Tableau(
            tableaus.rows[chunk],
            tableaus.diagonal[c],
            tableaus.last_column[c],
            tableaus.active[c],
            tableaus.pieces[c],
        )
        for step in range(chains.sweeps_per_call[0]):
            log_evidence[c] = _rebuild(tableau, gram, correlations, table)
            for j in range(n):
                h, precision = _cavity(tableau, table, j)
                for k in span(0, piece_count):
                    masses[k], shrinkages[k], _, _ = condition(table, k, j, h, precision)
                exponentiate(masses, piece_count)
                for k in span(1, piece_count):
                    masses[k] *= math.sqrt(shrinkages[k])
                chosen, scale = pick(masses, piece_count, uniform(generator))
                for k in span(0, piece_count):
                    var = table.var[k, j]
                    offset = (table.mean[k, j] + var * h) * shrinkages[k] - chains.centre[j]
                    share = masses[k] * scale
                    add_moments(sums, j, share, offset, var * shrinkages[k], is_spike=k == 0)
                if chosen != tableau.pieces[j]:
                    _set_piece(tableau, gram, table, j, chosen)
            for _ in range(min(SWAPS, tableau.active[-1])):
                _swap(tableau, gram, table, generator, masses, shrinkages)
            _draw_values(tableau, x, generator)
            for entry in span(0, n):
                chains.path[c, step, entry] = x[entry]
