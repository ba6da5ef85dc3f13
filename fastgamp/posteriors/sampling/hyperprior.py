"""The density of the parameters that were learned, and how they change a table of pieces.

Each is an *offset* from its value in a base table: in the log odds of not being zero, in the
logarithm of a piece's weight or variance, in a piece's mean, or in the logarithm of the noise
variance. The hyperprior has no scale of its own. For each part of the prior, with n entries:

- The rate's density is in proportion to ``1 / (rate + 0.01 / n)``. That is uniform in the
  logarithm of the expected number of effects from a hundredth up, so it may well be that x is 0.
- Let snr be the variance that a slab gives z at that rate, over the noise's. Then its share in the
  two, ``snr / (1 + snr)``, is uniform. So a dense x may have tiny effects, but
  not so tiny that together they explain nothing.
- A mean is Cauchy on the scale at which its snr is 1, and a mixture's weights are uniform.

The noise variance is uniform in its logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, inline, jit
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import span
from fastgamp.posteriors.sampling.pieces import PieceTable

# The rate's hyperprior falls off below this expected number of effects.
LEAST_EFFECTS = 0.01

# The first two places in a vector of offsets. What is not learned has the first, which stays 0.
FIXED = 0
NOISE = 1
# The kinds of offset that a piece has. The spike's `MASS` is in the log odds against it.
MASS, LOG_VAR, REAL, IMAGINARY = range(4)
# A piece's statistics are these sums over its entries, of which u is the distance from its centre.
COUNT, PRECISION, REAL_SUM, IMAGINARY_SUM, SQUARES, PULL = range(6)


class Hyperprior(NamedTuple):
    """The offsets of each part of the prior, and what their density depends on.

    Attributes
    ----------
    sizes : ndarray
        The number of each part's entries.
    places : ndarray
        For each part, piece and kind, the place of the offset.
    log_shares : ndarray
        For each part, the base's log odds against the spike, and its slabs' log weights.
    means : ndarray
        For each part and piece, the base's mean if that is learned.
    snrs : ndarray
        For each part and piece, the base's snr if the density has a term for it, and else 0.
    gains : ndarray
        For each part, the base's snr for a slab whose mean square is 1.
    half_dimension : float
        It is 1/2 in a real problem, and 1 in a complex one.
    """

    sizes: np.ndarray
    places: np.ndarray
    log_shares: np.ndarray
    means: np.ndarray
    snrs: np.ndarray
    gains: np.ndarray
    half_dimension: float


class Family(NamedTuple):
    """The priors that offsets can reach.

    Attributes
    ----------
    base : PieceTable
        The prior at which all offsets are 0.
    parts : ndarray
        The part of the prior that each entry is in.
    active_counts : ndarray
        For each part, the number of entries that the base expects not to be 0.
    hyperprior : Hyperprior
    imaginary_unit : complex or float
        It is 0.0 in a real problem.
    """

    base: PieceTable
    parts: np.ndarray
    active_counts: np.ndarray
    hyperprior: Hyperprior
    imaginary_unit: complex


@inline
def _softplus(t: float) -> float:
    return max(t, 0.0) + math.log1p(math.exp(-abs(t)))


@jit
def log_rate_ratios(hyper: Hyperprior, offsets: np.ndarray, part: int) -> tuple[float, float]:
    """Return the logarithms of the spike's and the slabs' probabilities, over the base's."""
    place = hyper.places[part, 0, MASS]
    if place == FIXED:
        return 0.0, 0.0
    base_odds = hyper.log_shares[part, 0]
    of_spike = _softplus(base_odds) - _softplus(base_odds + offsets[place])
    return of_spike, of_spike + offsets[place]


@jit
def _log_total_weight(hyper: Hyperprior, offsets: np.ndarray, part: int) -> float:
    """Return the logarithm of what a part's weights add up to after their offsets."""
    if hyper.places[part, 1, MASS] == FIXED:
        return 0.0
    total = 0.0
    for piece in range(1, hyper.places.shape[1]):
        offset = offsets[hyper.places[part, piece, MASS]]
        total += math.exp(hyper.log_shares[part, piece] + offset)
    return math.log(total)


@borrowing
def _shift(hyper: Hyperprior, offsets: np.ndarray, part: int, piece: int) -> complex:
    """Return the offset of a piece's mean."""
    places = hyper.places[part, piece]
    return complex(offsets[places[REAL]], offsets[places[IMAGINARY]])


@jit
def log_hyperprior(hyper: Hyperprior, offsets: np.ndarray, part: int) -> float:
    """Return the log density of a part's offsets, given the noise's, up to a constant."""
    places = hyper.places[part]
    dimension = hyper.half_dimension
    total = 0.0
    if places[0, MASS] != FIXED:
        odds = hyper.log_shares[part, 0] + offsets[places[0, MASS]]
        log_rate = -_softplus(-odds)
        least_rate = LEAST_EFFECTS / hyper.sizes[part]
        total += log_rate - _softplus(odds) - math.log(math.exp(log_rate) + least_rate)
    log_snr_ratio = log_rate_ratios(hyper, offsets, part)[1] - offsets[NOISE]
    for piece in range(1, len(places)):
        if places[piece, MASS] != FIXED:  # the weights are Gamma variables over their sum
            log_weight = hyper.log_shares[part, piece] + offsets[places[piece, MASS]]
            total += log_weight - math.exp(log_weight)
        if hyper.snrs[part, piece] > 0:
            log_snr = math.log(hyper.snrs[part, piece]) + log_snr_ratio
            log_snr += offsets[places[piece, LOG_VAR]]
            total += log_snr - 2 * _softplus(log_snr)
        if places[piece, REAL] != FIXED:
            mean = hyper.means[part, piece] + _shift(hyper, offsets, part, piece)
            snr = hyper.gains[part] * math.exp(log_snr_ratio) * squared_modulus(mean)
            total += dimension * log_snr_ratio - (dimension + 0.5) * math.log1p(snr)
    return total


@borrowing
def _is_cut(table: PieceTable, piece: int, j: int) -> bool:
    """Return True for a piece that a scale stretches about 0, and not about its mean."""
    return table.low[piece, j] > -math.inf or table.high[piece, j] < math.inf


@borrowing
def sum_statistics(family: Family, x: np.ndarray, pieces: np.ndarray, sums: np.ndarray) -> None:
    """Fill `sums` with the statistics of each part and piece, which `log_prior` reads."""
    base = family.base
    for place in range(sums.size):
        sums.flat[place] = 0
    for j in span(0, len(x)):
        piece = pieces[j]
        part = family.parts[j]
        sums[part, piece, COUNT] += 1
        if piece == 0 or base.var[piece, j] == 0:
            continue
        precision = 1 / base.var[piece, j]
        u = x[j] if _is_cut(base, piece, j) else x[j] - base.mean[piece, j]
        sums[part, piece, PRECISION] += precision
        sums[part, piece, REAL_SUM] += precision * u.real
        sums[part, piece, IMAGINARY_SUM] += precision * u.imag
        sums[part, piece, SQUARES] += precision * squared_modulus(u)
        if _is_cut(base, piece, j):
            sums[part, piece, PULL] += precision * (u * base.mean[piece, j]).real


@jit
def log_prior(hyper: Hyperprior, offsets: np.ndarray, part: int, sums: np.ndarray) -> float:
    """Return the log density of a part of x and its pieces under some offsets, up to a constant."""
    dimension = hyper.half_dimension
    of_spike, of_slabs = log_rate_ratios(hyper, offsets, part)
    of_slabs -= _log_total_weight(hyper, offsets, part)
    total = sums[part, 0, COUNT] * of_spike
    for piece in range(1, hyper.places.shape[1]):
        places = hyper.places[part, piece]
        own = sums[part, piece]
        log_var = offsets[places[LOG_VAR]]
        shift = _shift(hyper, offsets, part, piece)
        squares = own[SQUARES] + squared_modulus(shift) * own[PRECISION]
        squares -= 2 * (shift.real * own[REAL_SUM] + shift.imag * own[IMAGINARY_SUM])
        shrinkage = math.exp(-log_var / 2)
        total += own[COUNT] * (of_slabs + offsets[places[MASS]] - dimension * log_var)
        total += shrinkage * (own[PULL] - dimension * shrinkage * squares)
    return total


@jit
def write_table(
    family: Family, offsets: np.ndarray, table: PieceTable, changes: np.ndarray
) -> float:
    """Make `table` the prior at some offsets, and return the count of effects that it expects.

    `changes` is space for four numbers for each part and piece.
    """
    base = family.base
    hyper = family.hyperprior
    active_count = 0.0
    for part in range(len(hyper.sizes)):
        of_spike, of_slabs = log_rate_ratios(hyper, offsets, part)
        active_count += family.active_counts[part] * math.exp(of_slabs)
        of_slabs -= _log_total_weight(hyper, offsets, part)
        changes[part, 0, MASS] = of_spike
        for piece in range(1, len(base.var)):
            places = hyper.places[part, piece]
            changes[part, piece, MASS] = of_slabs + offsets[places[MASS]]
            changes[part, piece, LOG_VAR] = math.exp(offsets[places[LOG_VAR]] / 2)
            changes[part, piece, REAL] = offsets[places[REAL]]
            changes[part, piece, IMAGINARY] = offsets[places[IMAGINARY]]

    for j in span(0, len(family.parts)):
        table.log_mass[0, j] = base.log_mass[0, j] + changes[family.parts[j], 0, MASS]
    for piece in range(1, len(base.var)):
        for j in span(0, len(family.parts)):
            part = family.parts[j]
            stretch = changes[part, piece, LOG_VAR]
            mean = base.mean[piece, j] * (stretch if _is_cut(base, piece, j) else 1.0)
            table.log_mass[piece, j] = base.log_mass[piece, j] + changes[part, piece, MASS]
            table.var[piece, j] = base.var[piece, j] * stretch * stretch
            mean += changes[part, piece, REAL]
            table.mean[piece, j] = mean + changes[part, piece, IMAGINARY] * family.imaginary_unit
    return active_count
