"""Gibbs sampling of which piece each entry is in, with the values integrated out.

The entries that are not zero are *free*: they adjust to every proposal, so no correlation among
them slows the chain. A swap takes one out and puts it back in any column, by its evidence there.

The state is ``[A^T W A + prior, A^T pull]``, swept on the free entries (Goodnight, 1979): only
their rows, the diagonal and the last column. A change of k free entries so costs about k n.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Entries
from fastgamp.kernels.chance import normal, uniform
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.task import Task, span
from fastgamp.matrices.gram import gram
from fastgamp.posteriors.sampling.draws import exponentiate, pick, tally
from fastgamp.posteriors.sampling.state import PADDING, VISIT_WORK, Chains, Target
from fastgamp.posteriors.sampling.table import Table, table_of

# Columns, for 200 MB; a sweep of milliseconds.
MAX_COLLAPSED = 5000
COLLAPSED_WORK = 4e6
# In a sweep; the nats by which an entry may sway a chain's evidence.
SWAPS = 2
LOST = 10.0


class _Swept(NamedTuple):
    """With S free and V their covariance. Another entry sees what S leaves of its column."""

    rows: np.ndarray  # V gram[S], but -V in the columns of S
    diagonal: np.ndarray  # another entry's precision; a free one's variance, negated
    field: np.ndarray  # another entry's field; a free one's mean
    free: np.ndarray  # S, and last its size
    piece: np.ndarray


@jit
def _subtract(target: np.ndarray, factor: float, row: np.ndarray) -> None:
    for j in span(0, len(row)):
        target[j] -= factor * row[j]


@jit
def _pivot(own: _Swept, j: int, pivot: float, field: float, sign: float) -> None:
    """Sweep on entry j, whose row follows the free ones', or with a negative `sign` undo that."""
    count = own.free[-1]
    row, scale = own.rows[count], 1 / pivot
    for a in range(count):
        factor = row[own.free[a]] * scale
        _subtract(own.rows[a], factor, row)
        own.rows[a, j] = sign * factor
    for k in span(0, len(row)):
        own.diagonal[k] -= row[k] * row[k] * scale
        own.field[k] -= row[k] * field * scale
        row[k] *= scale
    own.diagonal[j] = row[j] = -scale
    own.field[j] = sign * field * scale


@inline
def _cavity(own: _Swept, table: Table, j: int) -> tuple[float, float]:
    """The field and the precision on entry j, from the rows and the other free entries."""
    piece = own.piece[j]
    if not piece:
        return own.field[j], max(own.diagonal[j], 0.0)
    total, prior = -1 / own.diagonal[j], 1 / table.var[piece, j]
    return total * own.field[j] - prior * table.mean[piece, j], max(total - prior, 0.0)


@inline
def _given(table: Table, j: int, piece: int, h: float, precision: float) -> tuple[float, float]:
    """A piece's mass is ``exp(energy) sqrt(shrink)``, which takes no logarithm."""
    mean, var = table.mean[piece, j], table.var[piece, j]
    shrink = 1 / (1 + var * precision)
    gain = (var * h * h + mean * (2 * h - precision * mean)) * shrink
    return table.log_mass[piece, j] + gain / 2, shrink


@jit
def _set(own: _Swept, gram: np.ndarray, table: Table, j: int, piece: int) -> None:
    """Put entry j in a piece."""
    h, precision = _cavity(own, table, j)
    if own.piece[j]:
        place, last = 0, own.free[-1] - 1
        while own.free[place] != j:
            place += 1
        for k in span(0, len(gram)):
            own.rows[place, k], own.rows[last, k] = own.rows[last, k], own.rows[place, k]
        own.free[place], own.free[-1] = own.free[last], last
        _pivot(own, j, own.diagonal[j], own.field[j], -1.0)
        own.field[j], own.diagonal[j] = h, precision
    own.piece[j] = piece
    if piece:
        count, prior = own.free[-1], 1 / table.var[piece, j]
        row = own.rows[count]
        for k in span(0, len(gram)):
            row[k] = gram[j, k]
        for a in range(count):
            _subtract(row, gram[j, own.free[a]], own.rows[a])
        for a in range(count):
            row[own.free[a]] = own.rows[a, j]
        _pivot(own, j, precision + prior, h + prior * table.mean[piece, j], 1.0)
        own.free[count], own.free[-1] = j, count + 1


@jit
def _rebuild(own: _Swept, gram: np.ndarray, field: np.ndarray, table: Table) -> float:
    """Sweep afresh, which sheds the rounding errors. Return the log evidence of the pieces."""
    own.free[-1], evidence = 0, 0.0
    for j in range(len(gram)):
        own.diagonal[j], own.field[j] = gram[j, j], field[j]
    for j in range(len(gram)):
        piece, own.piece[j] = own.piece[j], 0
        if piece:
            energy, shrink = _given(table, j, piece, own.field[j], max(own.diagonal[j], 0.0))
            evidence += energy + math.log(shrink) / 2
            evidence -= table.log_mass[0, j] if table.log_mass[0, j] > -math.inf else 0.0
            _set(own, gram, table, j, piece)
    return evidence


@jit
def _swap(own: _Swept, gram: np.ndarray, table: Table, seed: np.ndarray, room: np.ndarray) -> None:
    j, (count, n) = own.free[int(uniform(seed) * own.free[-1])], table.var.shape
    if table.log_mass[0, j] == -math.inf:
        return
    _set(own, gram, table, j, 0)
    odds, shrinks = room[0, : (count - 1) * n], room[1]
    for piece in range(1, count):
        first = np.uint64((piece - 1) * n)
        for k in span(0, n):
            energy, shrink = _given(table, k, piece, own.field[k], max(own.diagonal[k], 0.0))
            odds[first + k] = -math.inf if own.piece[k] else energy - table.log_mass[0, k]
            shrinks[first + k] = shrink
    exponentiate(odds)
    for k in span(0, len(odds)):
        odds[k] *= math.sqrt(shrinks[k])
    piece, j = divmod(pick(odds, seed)[0], n)
    _set(own, gram, table, j, piece + 1)


@jit
def _draw(own: _Swept, x: np.ndarray, seed: np.ndarray) -> None:
    """Draw each free value in turn, and condition the later ones on it. That spoils the state."""
    for j in range(len(x)):
        x[j] = 0
    for a in range(own.free[-1]):
        j = own.free[a]
        var = -own.rows[a, j]
        x[j] = normal(seed, own.field[j], max(var, 0.0))
        for b in range(a + 1, own.free[-1] if var > 0 else 0):
            slope = -own.rows[a, own.free[b]] / var
            own.field[own.free[b]] += slope * (x[j] - own.field[j])
            for later in range(b, own.free[-1]):
                own.rows[b, own.free[later]] -= slope * own.rows[a, own.free[later]]


@jit
def _sweeps(
    chunk: int,
    start: int,
    stop: int,
    chains: Chains,
    gram: np.ndarray,
    field: np.ndarray,
    table: Table,
    evidence: np.ndarray,
    swaps: int,
    swept: _Swept,
    room: np.ndarray,
) -> None:
    count, n = table.var.shape
    shares, shrinks = room[chunk, 0, :count], room[chunk, 1]
    for c in range(start, stop):
        x, seed, sums = chains.x[c], chains.seeds[c], chains.sums[c]
        own = _Swept(swept[0][chunk], swept[1][c], swept[2][c], swept[3][c], swept[4][c])
        for sweep in range(chains.plan[0]):
            evidence[c] = _rebuild(own, gram, field, table)
            for j in range(n):
                h, precision = _cavity(own, table, j)
                for k in span(0, count):
                    shares[k], shrinks[k] = _given(table, j, k, h, precision)
                exponentiate(shares)
                for k in span(1, count):
                    shares[k] *= math.sqrt(shrinks[k])
                chosen, scale = pick(shares, seed)
                for k in span(0, count):
                    mean, var = table.mean[k, j], table.var[k, j]
                    offset = (mean + var * h) * shrinks[k] - chains.centre[j]
                    tally(sums, j, k, shares[k] * scale, offset, var * shrinks[k])
                if chosen != own.piece[j]:
                    _set(own, gram, table, j, chosen)
            for _ in range(min(swaps, own.free[-1])):
                _swap(own, gram, table, seed, room[chunk])
            _draw(own, x, seed)
            for j in span(0, n):
                chains.path[c, sweep, j] = x[j]


def is_suited(table: Table, A: Entries, free: float) -> bool:
    """Whether all pieces are real Gaussians, and a sweep with so many `free` entries is cheap."""
    has_atoms = np.any((table.var[1:] == 0) & (table.log_mass[1:] > -np.inf))
    if table.is_cut or has_atoms or A.dtype.kind == "c" or A.shape[1] > MAX_COLLAPSED:
        return False
    return free * free * A.shape[1] <= COLLAPSED_WORK + A.size


class Collapsed:
    """Half of the chains start from the solver's `shares` of the pieces, and half from nothing."""

    def __init__(
        self, A: Entries, chains: Chains, shares: np.ndarray, rng: np.random.Generator, threads: int
    ) -> None:
        self._A, self._chains, self._threads, n = A, chains, threads, A.shape[1]
        levels, totals = rng.random((len(chains.x), 1, n)), np.cumsum(shares, axis=0)
        levels[1::2] = 0
        self._pieces = np.argmax(totals > levels * totals[-1], axis=1)
        self._evidence, self._weights = np.zeros(len(levels)), np.zeros(0)

    @property
    def work(self) -> float:
        """That of a sweep, from where the chains are."""
        free, n = int(np.count_nonzero(self._pieces, axis=1).max()), self._A.shape[1]
        return n * (2 * free * free + VISIT_WORK * (1 + SWAPS / 2))

    def task(self, target: Target) -> Task:
        """Sweeps from where the chains are. One that is lost in a poor mode joins the best."""
        A, (prior, weights, pull), pieces = self._A, target, self._pieces
        best = np.argmax(self._evidence)
        margin = LOST * (1 + np.sqrt(np.count_nonzero(pieces[best])))
        pieces[self._evidence < self._evidence[best] - margin] = pieces[best]
        if not np.array_equal(weights, self._weights):
            self._gram, self._weights = (
                np.ascontiguousarray(gram(A, weights, self._threads)),
                weights,
            )
        table = table_of(prior, self._gram.diagonal(), A.dtype, is_applied=False)
        (count, n), chunks = pieces.shape, min(self._threads, len(pieces))
        rows = np.empty((chunks, n, n))  # only those that are used take memory
        diagonal, field = np.empty((2, count, n))
        swept = _Swept(rows, diagonal, field, np.empty((count, n + 1), np.int64), pieces)
        room = np.empty((chunks, 2, table.var.size + PADDING))
        own = self._gram, pull @ A, table, self._evidence, SWAPS, swept, room
        return Task(_sweeps, self._chains, *own)
