"""Single-site Gibbs sampling, under any separable prior with a density.

The chain's density is ``p(x) exp((weighted_y^T z - z^T diag(weights) z / 2) / noise_var)``, with
``z = B x``. It keeps the residual ``weighted_y - weights z``, so drawing one entry given the rest
costs a pass or two over its column. `draw_entries` is that sweep. It is one of the moves of
`fastgamp.posteriors.sampling.sampler`, and it drives `LearningChain`, which is the estimators' one
short chain.

The random numbers of a step are keyed by the sweep and the column. So two chains that part by a
rounding error meet again, where with one stream they would stay apart.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.column_major import ByColumn
from fastgamp.kernels.jit import borrowing, borrowing_sums, jit
from fastgamp.kernels.rng import uniform
from fastgamp.kernels.special import exp_negative, is_complex, squared_modulus
from fastgamp.kernels.task import Static, Task, constant, span
from fastgamp.matrices import ColumnMajorMatrix
from fastgamp.posteriors.sampling import draws
from fastgamp.posteriors.sampling.draws import exponentiate, pick
from fastgamp.posteriors.sampling.pieces import PieceTable, condition

# The keys of two sweeps are this far apart, which leaves two for every column.
KEY_STRIDE = 1 << 34

Compiled = Callable[..., Any]


class Columns(NamedTuple):
    """The matrix ``B = (A - 1 centres^T) diag(scales)`` of `Standardised`, and its rows' weights.

    The centres are 0, or else the weighted means. With those, no column sees a multiple of the
    weights in the residual. So a move need only touch the rows in which A has entries, and an
    intercept with a flat prior is integrated out.

    If `is_gram`, the entries are those of ``B^T diag(weights) B``, and a residual is kept after its
    product with ``B^T``. Then an entry of x that stays as it is costs no pass.
    """

    entries: ByColumn  # those of A
    centres: np.ndarray
    scales: np.ndarray
    squared_norms: np.ndarray  # the diagonal of B^H diag(weights) B
    signs: np.ndarray  # a column whose sign is negative mirrors its Gaussian draws
    weights: np.ndarray
    total_weight: np.ndarray  # one number
    is_gram: bool = False

    @classmethod
    def uncentred(
        cls, entries: ByColumn, scales: np.ndarray, weights: np.ndarray, squared_norms: np.ndarray
    ) -> "Columns":
        """Return columns whose centres are 0, and whose signs are positive."""
        n = len(scales)
        total_weight = np.array([weights.sum()])
        return cls(entries, np.zeros(n), scales, squared_norms, np.ones(n), weights, total_weight)


class TabulatedPrior(NamedTuple):
    """A prior in which entry j has column ``groups[j]`` of a table of pieces."""

    pieces: PieceTable
    groups: np.ndarray
    has_spike: np.ndarray  # for each entry
    is_mixture: Static  # whether there are several pieces beside the spike

    @classmethod
    def of(cls, pieces: PieceTable, groups: np.ndarray) -> "TabulatedPrior":
        has_spike = pieces.log_mass[0, groups] > -np.inf
        is_mixture = Static(len(pieces.var) > 2)
        return cls(pieces, groups.astype(np.uint32), has_spike, is_mixture)


class Chain(NamedTuple):
    """The state of one chain."""

    x: np.ndarray
    pieces: np.ndarray  # the piece that each entry was drawn from
    residual: np.ndarray  # up to a multiple of the weights, if the columns are centred
    residual_sum: np.ndarray  # one number, which only centred columns read or keep true
    generator: np.ndarray
    masses: np.ndarray  # space for those of an entry's pieces


class Sweep(NamedTuple):
    """What one sweep is given. An entry at 0 is visited with the probability `tried_share`."""

    key: np.uint64
    noise_precision: float
    tried_share: float
    is_backward: bool


class Cavity(NamedTuple):
    """The factor ``exp(h x_j - precision x_j^2 / 2)`` by which the rows multiply x_j's pieces."""

    h: complex
    precision: float


class _CutGaussian(NamedTuple):
    """One piece under a cavity. The mean and the variance are those before the cut."""

    number: int
    mean: complex
    var: float
    low: float
    high: float


class Slab(NamedTuple):
    """An entry's distribution given the others, and given that it is not in the spike.

    Its mass is ``factor exp(exponent)``. `piece` is one of its pieces, picked by their masses.
    """

    exponent: float
    factor: float
    mean: complex
    var: float
    piece: _CutGaussian


# Reading and moving one entry


@borrowing
def _column_dot(A: ByColumn, j: int, residual: np.ndarray) -> complex:
    """Return the inner product of column j, which may be complex, with the residual."""
    first = A.starts[j]
    last = A.starts[j + 1]
    values = A.values[first:last]
    if len(values) == len(residual):
        return _full_dot(values, residual)
    # Two partial sums hide the latency of addition, without the slow gathers of vectors.
    rows = A.rows[first:last]
    even = odd = 0.0
    for k in span(0, len(values)):
        even, odd = odd, even + values[k].conjugate() * residual[rows[k]]
    return even + odd


@borrowing_sums
def _full_dot(values: np.ndarray, residual: np.ndarray) -> complex:
    total = 0.0
    for i in span(0, len(values)):
        total += values[i].conjugate() * residual[i]
    return total


@borrowing
def correlation(B: Columns, j: int, residual: np.ndarray) -> complex:
    """Return the inner product of a residual with column j, before it is centred and scaled."""
    return residual[j] if B.is_gram else _column_dot(B.entries, j, residual)


@borrowing
def _cavity(B: Columns, chain: Chain, sweep: Sweep, j: int) -> Cavity:
    """Return what the rows say of entry j, given all the other entries."""
    centred = correlation(B, j, chain.residual) - B.centres[j] * chain.residual_sum[0]
    h = (B.scales[j] * centred + B.squared_norms[j] * chain.x[j]) * sweep.noise_precision
    return Cavity(h, B.squared_norms[j] * sweep.noise_precision)


@borrowing
def set_entry(B: Columns, chain: Chain, j: int, value: complex) -> None:
    """Give entry j a value, and bring the residual up to date."""
    step = B.scales[j] * (value - chain.x[j])
    chain.x[j] = value
    chain.residual_sum[0] -= step * B.centres[j] * B.total_weight[0]
    subtract_column(B, j, step, chain.residual)


@borrowing
def subtract_column(B: Columns, j: int, step: complex, residual: np.ndarray) -> None:
    """Take `step` times the weights times column j, uncentred and unscaled, from a residual."""
    first = B.entries.starts[j]
    last = B.entries.starts[j + 1]
    values = B.entries.values[first:last]
    if len(values) == len(residual):
        for i in span(0, len(values)):
            residual[i] -= step * (B.weights[i] * values[i])
    else:
        rows = B.entries.rows[first:last]
        for k in span(0, len(values)):
            residual[rows[k]] -= step * (B.weights[rows[k]] * values[k])


# An entry's conditional distribution


@borrowing
def _slab(prior: TabulatedPrior, chain: Chain, j: int, cavity: Cavity, measure: Compiled) -> Slab:
    """Return the mixture of all of entry j's pieces but the spike, under a cavity."""
    if not constant(prior.is_mixture):
        return _piece_as_slab(prior, j, 1, cavity, measure)
    masses = chain.masses  # place k is that of piece k + 1
    count = len(prior.pieces.var) - 1
    for k in range(count):
        masses[k] = _piece_as_slab(prior, j, k + 1, cavity, measure).exponent
    exponent = exponentiate(masses, count)
    for k in range(count):
        masses[k] *= _piece_as_slab(prior, j, k + 1, cavity, measure).factor
    chosen, scale = pick(masses, count, uniform(chain.generator))
    picked = _piece_as_slab(prior, j, chosen + 1, cavity, measure)

    # Moments about the picked piece's mean lose no variance to rounding.
    offset = 0 * picked.mean
    squared_offset = 0.0
    for k in range(count):
        piece = _piece_as_slab(prior, j, k + 1, cavity, measure)
        offset += masses[k] * (piece.mean - picked.mean)
        squared_offset += masses[k] * (piece.var + squared_modulus(piece.mean - picked.mean))
    var = squared_offset * scale - squared_modulus(offset * scale)
    return Slab(exponent, 1 / scale, picked.mean + offset * scale, var, picked.piece)


@borrowing
def _piece_as_slab(
    prior: TabulatedPrior, j: int, piece: int, cavity: Cavity, measure: Compiled
) -> Slab:
    pieces = prior.pieces
    group = prior.groups[j]
    exponent, shrinkage, mean, var = condition(pieces, piece, group, cavity.h, cavity.precision)
    gaussian = _CutGaussian(piece, mean, var, pieces.low[piece, group], pieces.high[piece, group])
    log_inside, mean, var = measure(mean, var, gaussian.low, gaussian.high)
    factor = shrinkage if is_complex(mean) else math.sqrt(shrinkage)
    return Slab(exponent + log_inside, factor, mean, var, gaussian)


@borrowing
def _masses(
    exponent: float, factor: float, other_exponent: float, other_factor: float
) -> tuple[float, float]:
    """Return two masses ``factor exp(exponent)``, over the exponential of the larger exponent."""
    ratio = exp_negative(abs(exponent - other_exponent))
    is_larger = exponent > other_exponent
    return factor * (1.0 if is_larger else ratio), other_factor * (ratio if is_larger else 1.0)


@borrowing
def _spike_log_mass(prior: TabulatedPrior, j: int) -> float:
    """Return the log mass of entry j's spike. It is a point at 0, so no cavity changes it."""
    return prior.pieces.log_mass[0, prior.groups[j]]


@borrowing
def log_mass(prior: TabulatedPrior, j: int, cavity: Cavity, measure: Compiled) -> float:
    """Return the logarithm of the integral of entry j's prior times a cavity."""
    exponent = _spike_log_mass(prior, j)
    factor = 1.0
    for piece in range(1, len(prior.pieces.var)):
        slab = _piece_as_slab(prior, j, piece, cavity, measure)
        if slab.exponent > -math.inf:
            slab_mass, earlier_mass = _masses(slab.exponent, slab.factor, exponent, factor)
            factor = slab_mass + earlier_mass
            exponent = max(exponent, slab.exponent)
    return exponent + math.log(factor)


@borrowing
def _draw_from_slab(B: Columns, chain: Chain, j: int, slab: Slab, draw: Compiled) -> None:
    """Set entry j to a draw from its slab."""
    piece, mean, var, low, high = slab.piece
    chain.pieces[j] = piece
    sign = B.signs[j]
    if sign < 0:
        low, high = -high, -low
    set_entry(B, chain, j, sign * draw(chain.generator, sign * mean, var, low, high))


@borrowing
def _key_generator(chain: Chain, sweep: Sweep, step: int) -> None:
    """Start the random numbers of one step of a sweep."""
    chain.generator[0] = sweep.key + np.uint64(step)


# The sweep, and a move between columns


@borrowing
def draw_entries(
    B: Columns,
    prior: TabulatedPrior,
    chain: Chain,
    sweep: Sweep,
    measure: Compiled,
    draw: Compiled,
    record: Compiled,
    statistics: tuple[Any, ...],
) -> None:
    """Draw each entry given the others, and let `record` add its distribution to `statistics`.

    Most entries of a sparse x stay at 0, so only a share of those are tried. Multiplying the
    spike's mass by that share keeps detailed balance, as in Barker's rule.

    `record` is given the probabilities of the slab and of the spike, each over the probability of
    this visit. So in its sums the entries that are tried stand for the rest.
    """
    last = np.uint64(len(chain.x) - 1)
    for place in span(0, len(chain.x)):
        j = last - place if sweep.is_backward else place
        _key_generator(chain, sweep, j)
        is_tried = uniform(chain.generator) <= sweep.tried_share
        if not is_tried and chain.x[j] == 0 and prior.has_spike[j]:
            continue
        cavity = _cavity(B, chain, sweep, j)
        slab = _slab(prior, chain, j, cavity, measure)
        slab_mass, spike_mass = _masses(slab.exponent, slab.factor, _spike_log_mass(prior, j), 1.0)
        total = slab_mass + sweep.tried_share * spike_mass
        takes_slab = uniform(chain.generator) * total < slab_mass  # which waits for no division
        scale = 1 / total
        record(statistics, j, cavity, slab, slab_mass * scale, spike_mass * scale, measure)
        chain.pieces[j] = 0
        if takes_slab:
            _draw_from_slab(B, chain, j, slab, draw)
        elif chain.x[j] != 0:
            set_entry(B, chain, j, 0.0)


@borrowing
def _exchange(
    B: Columns,
    prior: TabulatedPrior,
    chain: Chain,
    sweep: Sweep,
    j: int,
    k: int,
    measure: Compiled,
    draw: Compiled,
) -> None:
    """Draw two entries that both have spikes, given that just one of them is not 0."""
    _key_generator(chain, sweep, len(chain.x) + j)
    chain.pieces[j] = chain.pieces[k] = 0
    set_entry(B, chain, j if chain.x[j] != 0 else k, 0.0)
    slab_j = _slab(prior, chain, j, _cavity(B, chain, sweep, j), measure)
    slab_k = _slab(prior, chain, k, _cavity(B, chain, sweep, k), measure)
    exponent_j = slab_j.exponent + _spike_log_mass(prior, k)
    exponent_k = slab_k.exponent + _spike_log_mass(prior, j)
    mass_j, mass_k = _masses(exponent_j, slab_j.factor, exponent_k, slab_k.factor)
    takes_j = uniform(chain.generator) * (mass_j + mass_k) < mass_j
    _draw_from_slab(B, chain, j if takes_j else k, slab_j if takes_j else slab_k, draw)


def distribution_functions(pieces: PieceTable) -> tuple[Compiled, Compiled]:
    """Return the simplest `measure` and `draw` functions that serve these pieces."""
    if pieces.has_bounds:
        return draws.measure_cut, draws.draw_cut
    if np.iscomplexobj(pieces.mean):
        return draws.measure_whole, draws.draw_complex
    return draws.measure_whole, draws.draw_real


# A chain that learns its prior


class PriorEvidence(NamedTuple):
    """Sums over the entries that have a spike, from which a prior's parameters are updated.

    With p an entry's conditional probability of not being 0, the first four estimate sums over all
    those entries from the ones that were tried. The last two describe x after the sweep.

    Attributes
    ----------
    excess, deficit : float
        The sums of the positive and of the negative parts of ``p - rate``.
    squared_means : float
        The sum of p times the squared conditional mean of an entry that is not 0.
    effective_dof : float
        The sum of p times the data's share in the precision of an entry that is not 0.
    squared_norm, nonzeros : float
    """

    excess: float
    deficit: float
    squared_means: float
    effective_dof: float
    squared_norm: float
    nonzeros: float


class LearningChain:
    """One chain on a real matrix, whose prior, noise and sites may change between sweeps.

    After each sweep, effects are exchanged between columns that are near in an order. Unlike a
    search for correlated pairs, that costs next to nothing. Call `set_sites` first.

    Parameters
    ----------
    A : ColumnMajorMatrix
    scales : ndarray
        The factors on A's columns.
    is_centred : bool
        Whether the model has an intercept with a flat prior. It is integrated out.
    x : ndarray
        The start, which the sweeps change in place.
    pieces : PieceTable
        The prior, with a column for each group. Its finite numbers may be changed in place.
    groups : ndarray
        The group of each entry.

    Attributes
    ----------
    columns : Columns
        Their `signs` may be changed in place.
    order : ndarray
        The entries that have a spike. It may be permuted in place.
    """

    def __init__(
        self,
        A: ColumnMajorMatrix,
        scales: np.ndarray,
        is_centred: bool,
        x: np.ndarray,
        pieces: PieceTable,
        groups: np.ndarray,
    ) -> None:
        m, n = A.shape
        self._A = A
        self._is_centred = is_centred
        self._weighted_y = np.zeros(m)
        self.columns = Columns.uncentred(A.arrays, scales, np.zeros(m), np.zeros(n))
        prior = TabulatedPrior.of(pieces, groups)
        self.order = np.flatnonzero(prior.has_spike)
        generator = np.zeros(1, np.uint64)
        masses = np.empty(len(pieces.var))
        self._chain = Chain(x, np.zeros(n, np.int32), np.zeros(m), np.zeros(1), generator, masses)
        self._settings = np.zeros(3)
        self._sums = np.zeros(len(PriorEvidence._fields))
        self._task = Task(
            _sweep_and_sum_evidence,
            self.columns,
            prior,
            self._chain,
            self.order,
            self._settings,
            self._sums,
            *distribution_functions(pieces),
        )

    def set_sites(self, weights: np.ndarray, weighted_y: np.ndarray) -> None:
        """Give the rows new sites, and centre the columns for their weights."""
        B = self.columns
        total_weight = weights.sum()
        self._weighted_y[:] = weighted_y
        B.weights[:] = weights
        B.total_weight[0] = total_weight
        if self._is_centred:
            B.centres[:] = self._A.adjoint_times(weights / total_weight)
        _, variances = self._A.deviations(weights, B.centres)
        B.squared_norms[:] = variances * total_weight * B.scales**2

    def correlations(self) -> np.ndarray:
        """Return ``B^T weighted_y``."""
        B = self.columns
        uncentred = self._A.adjoint_times(self._weighted_y)
        return (uncentred - B.centres * self._weighted_y.sum()) * B.scales

    def sweep(
        self, number: int, z: np.ndarray, noise_var: float, rate: float, tried_share: float
    ) -> tuple[np.ndarray, PriorEvidence]:
        """Make one sweep, and return the new z and the evidence on the prior.

        Parameters
        ----------
        number : int
            It keys the random numbers, so it must not repeat.
        z : ndarray
            The present ``B x``, plus any intercept. The new one has the intercept's mean given x.
        noise_var : float
            The factor on the variances of all the sites.
        rate : float
            The prior probability of not being 0, with which the evidence is compared.
        tried_share : float
            The probability that an entry at 0 is visited.
        """
        chain = self._chain
        weights = self.columns.weights
        np.subtract(self._weighted_y, weights * z, out=chain.residual)
        chain.residual_sum[0] = chain.residual.sum()
        self._settings[:] = noise_var, rate, tried_share
        self._task(number, 0, 0)
        z = (self._weighted_y - chain.residual) / weights
        if self._is_centred:
            z += chain.residual_sum[0] / self.columns.total_weight[0]
        return z, PriorEvidence(*self._sums.tolist())


@borrowing
def _record_evidence(
    statistics: tuple[np.ndarray, np.ndarray, float],
    j: int,
    cavity: Cavity,
    slab: Slab,
    inclusion: float,
    exclusion: float,
    measure: Compiled,
) -> None:
    """Add entry j's terms to the first four sums of `PriorEvidence`."""
    sums, has_spike, rate = statistics
    if has_spike[j]:
        surplus = inclusion - rate * (inclusion + exclusion)
        sums[0] += max(surplus, 0.0)
        sums[1] += max(-surplus, 0.0)
        sums[2] += inclusion * squared_modulus(slab.mean)
        sums[3] += inclusion * cavity.precision * slab.var


@borrowing_sums
def _measure_effects(x: np.ndarray, has_spike: np.ndarray) -> tuple[float, float]:
    """Return the squared norm of the entries that have a spike, and how many of them are not 0."""
    squared_norm = nonzeros = 0.0
    for j in span(0, len(x)):
        value = x[j]
        effect = value if has_spike[j] else 0.0
        squared_norm += effect * effect
        nonzeros += 1.0 if effect != 0 else 0.0
    return squared_norm, nonzeros


@jit
def _sweep_and_sum_evidence(
    number: int,
    start: int,
    stop: int,
    B: Columns,
    prior: TabulatedPrior,
    chain: Chain,
    order: np.ndarray,
    settings: np.ndarray,
    sums: np.ndarray,
    measure: Compiled,
    draw: Compiled,
) -> None:
    """Do the compiled part of `LearningChain.sweep`, and write its `PriorEvidence` to `sums`."""
    noise_var = settings[0]
    rate = settings[1]
    tried_share = settings[2]
    sweep = Sweep(np.uint64(number * KEY_STRIDE), 1 / noise_var, tried_share, False)
    for k in range(len(sums)):
        sums[k] = 0.0
    statistics = sums, prior.has_spike, rate
    draw_entries(B, prior, chain, sweep, measure, draw, _record_evidence, statistics)

    # In six sweeps, each column meets the three on either side of it.
    distance = 1 + number % 3
    for place in range(number % 2, len(order) - distance, 2):
        j = order[place]
        k = order[place + distance]
        if (chain.x[j] == 0) != (chain.x[k] == 0):
            _exchange(B, prior, chain, sweep, j, k, measure, draw)
    sums[4], sums[5] = _measure_effects(chain.x, prior.has_spike)
