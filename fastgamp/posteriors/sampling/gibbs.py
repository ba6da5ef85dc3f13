"""Gibbs sampling of one entry at a time, and of pairs of entries whose columns are alike.

A pair is drawn from its joint distribution, over all its pieces but two spikes. So one column can
take over the other's effect in one step, where single draws would have to pass through both or
neither.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Entries
from fastgamp.kernels.chance import uniform
from fastgamp.kernels.jit import inline, jit, summing
from fastgamp.kernels.special import log_scale, squared_modulus
from fastgamp.kernels.task import Task, span
from fastgamp.matrices.correlation import Pairs, affordable, alike, squared_norms
from fastgamp.posteriors.sampling import draws
from fastgamp.posteriors.sampling.draws import exponentiate, pick, tally
from fastgamp.posteriors.sampling.state import PADDING, VISIT_WORK, Chains, Target
from fastgamp.posteriors.sampling.table import Table, table_of

# A squared z-score, and a correlation, for a pair.
HELD = 4.0
PARTNER = 0.3
MAX_PARTNERS = 16
# In sweeps, to find them; each is tried once in so many sweeps.
PAIR_WORK = 200
PAIR_STRIDE = 4


class _Columns(NamedTuple):
    """A as sorted CSC, whose full columns need no `rows`."""

    starts: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray  # of the rows
    diagonal: np.ndarray


@summing
def _dot(column: np.ndarray, pull: np.ndarray) -> complex:
    total = 0 * pull[0]
    for i in span(0, len(pull)):
        total += column[i].conjugate() * pull[i]
    return total


@inline
def _field(A: _Columns, j: int, x: np.ndarray, pull: np.ndarray) -> complex:
    """That on entry j from the rows and all the other entries."""
    total, first, last = A.diagonal[j] * x[j], A.starts[j], A.starts[j + 1]
    if last - first == len(pull):
        return total + _dot(A.values[first:last], pull)
    for k in span(first, last):
        total += A.values[k].conjugate() * pull[A.rows[k]]
    return total


@inline
def _move(A: _Columns, j: int, value: complex, x: np.ndarray, pull: np.ndarray) -> None:
    step, first, last = value - x[j], A.starts[j], A.starts[j + 1]
    x[j] = value
    if last - first < len(pull):
        for k in span(first, last):
            pull[A.rows[k]] -= A.weights[A.rows[k]] * A.values[k] * step
    else:
        for i in span(0, last - first):
            pull[i] -= A.weights[i] * A.values[np.uint64(first) + i] * step


@inline
def _given(table: Table, j: int, piece: int, h: complex) -> tuple[float, complex, float]:
    """A piece's log mass, mean and variance under the field h, before any cut."""
    mean, var = table.mean[piece, j], table.var[piece, j]
    gain = 2 * (mean.conjugate() * h).real + var * squared_modulus(h)
    return table.log_mass[piece, j] + log_scale(h) * gain, mean + var * h, var


@jit
def _redraw_pair(
    A: _Columns,
    table: Table,
    pair: tuple[int, int, complex],
    x: np.ndarray,
    pull: np.ndarray,
    seed: np.ndarray,
    weights: np.ndarray,
    draw: Callable[..., Any],
) -> None:
    (j, k, c), count = pair, len(table.var)
    h_j, h_k = _field(A, j, x, pull) + c * x[k], _field(A, k, x, pull) + c.conjugate() * x[j]
    weights[0], square = -math.inf, squared_modulus(c)
    for both in range(1, count * count):
        mass_j, a, u = _given(table, j, both // count, h_j)
        mass_k, b, v = _given(table, k, both % count, h_k)
        volume = max(1 - square * u * v, 1e-15)
        gain = square * (v * squared_modulus(a) + u * squared_modulus(b))
        gain = (gain - 2 * (a.conjugate() * c * b).real) / volume - math.log(volume)
        weights[both] = mass_j + mass_k + log_scale(c) * gain
    exponentiate(weights)
    first, second = divmod(pick(weights, seed)[0], count)
    (_, a, u), (_, b, v) = _given(table, j, first, h_j), _given(table, k, second, h_k)
    volume = max(1 - square * u * v, 1e-15)
    a = draw(seed, (a - u * c * b) / volume, u / volume, -math.inf, math.inf)
    b = draw(seed, b - v * c.conjugate() * a, v, -math.inf, math.inf)
    # The draw ignores the bounds, so Metropolis' rule refuses just what falls outside them.
    is_inside = table.low[first, j] <= a.real <= table.high[first, j]
    if is_inside and table.low[second, k] <= b.real <= table.high[second, k]:
        _move(A, j, a, x, pull)
        _move(A, k, b, x, pull)


@jit
def _sweeps(
    chunk: int,
    start: int,
    stop: int,
    chains: Chains,
    A: _Columns,
    table: Table,
    pairs: Pairs,
    stride: int,
    pulls: np.ndarray,
    room: np.ndarray,
    measure: Callable[..., Any],
    draw: Callable[..., Any],
) -> None:
    count, n = table.var.shape
    shares, for_pairs = room[chunk, :count], room[chunk, : count * count]
    for c in range(start, stop):
        x, pull, seed, sums = chains.x[c], pulls[c], chains.seeds[c], chains.sums[c]
        for sweep in range(chains.plan[0]):
            for j in range(n):
                h = _field(A, j, x, pull)
                for k in range(count):
                    log_mass, mean, var = _given(table, j, k, h)
                    shares[k] = log_mass + measure(mean, var, table.low[k, j], table.high[k, j])[0]
                exponentiate(shares)
                chosen, scale = pick(shares, seed)
                for k in range(count):
                    _, mean, var = _given(table, j, k, h)
                    low, high = table.low[k, j], table.high[k, j]
                    if k == chosen and (k or x[j]):
                        _move(A, j, draw(seed, mean, var, low, high), x, pull)
                    _, mean, var = measure(mean, var, low, high)
                    tally(sums, j, k, shares[k] * scale, mean - chains.centre[j], var)
            for p in range(int(uniform(seed) * stride), len(pairs.first), stride):
                pair = pairs.first[p], pairs.second[p], pairs.product[p]
                if x[pair[0]] != 0 or x[pair[1]] != 0:
                    _redraw_pair(A, table, pair, x, pull, seed, for_pairs, draw)
            for j in range(n):
                chains.path[c, sweep, j] = x[j]


class Gibbs:
    """For any matrix and any pieces. A sweep costs about one product with A."""

    def __init__(self, A: Entries, chains: Chains) -> None:
        self._A, self._chains, (m, n) = A, chains, A.shape
        if isinstance(A, np.ndarray):
            self._columns = np.arange(n + 1) * m, np.zeros(0, np.uint32), A.T.ravel()
        else:
            by_column = A.tocsc()
            by_column.sort_indices()
            rows = by_column.indices.astype(np.uint32)
            self._columns = by_column.indptr.astype(np.int64), rows, by_column.data
        self.work = A.size + VISIT_WORK * n

    def task(self, target: Target) -> Task:
        """Sweeps from where the chains are."""
        A, chains, (prior, weights, pull) = self._A, self._chains, target
        diagonal = squared_norms(A, weights)
        table = table_of(prior, diagonal, A.dtype, is_applied=True)
        pulls = np.ascontiguousarray(pull - weights * (chains.x @ A.T))

        # Only an effect that the data insist on can hold a chain in one column.
        evidence = np.max(abs(chains.x) ** 2, axis=0) * diagonal
        ranked = np.argsort(-evidence)[: np.count_nonzero(evidence > HELD)]
        chosen = affordable(A, ranked, PAIR_WORK * self.work)
        pairs = alike(A, chosen, PARTNER, MAX_PARTNERS, weights)
        pairs = pairs._replace(product=pairs.product.astype(A.dtype))

        draw = draws.draw_complex if A.dtype.kind == "c" else draws.draw_real
        own = (draws.measure_cut, draws.draw_cut) if table.is_cut else (draws.measure_whole, draw)
        columns = _Columns(*self._columns, weights, diagonal)
        room = np.empty((len(pulls), len(table.var) ** 2 + PADDING))
        return Task(_sweeps, chains, columns, table, pairs, PAIR_STRIDE, pulls, room, *own)
