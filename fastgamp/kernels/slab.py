"""A Gibbs sweep over a table's columns under a spike-and-slab prior, and a bound on its doubt."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.chance import normal, uniform
from fastgamp.kernels.jit import borrowing, inline, jit, summing
from fastgamp.kernels.special import decay
from fastgamp.kernels.table import ByColumn, column_dot
from fastgamp.kernels.task import span


class Entries(NamedTuple):
    """For each column less its centre, and scaled."""

    centres: np.ndarray
    scales: np.ndarray
    gain: np.ndarray  # the column's curvature
    signs: np.ndarray  # of its random numbers, which so turn with the column and with y
    is_free: np.ndarray
    x: np.ndarray


class Residual(NamedTuple):
    """`pull` is the weighted residual, but for a multiple of the weights, which no column sees."""

    weights: np.ndarray
    pull: np.ndarray
    sums: np.ndarray  # of those two


@inline
def _weigh(
    X: ByColumn, own: Entries, r: Residual, j: int, precision: float
) -> tuple[float, float, float]:
    """Entry j's mean and variance in the slab, given the rest, and the fall in the loss there."""
    field = own.scales[j] * (column_dot(X, j, r.pull, False) - own.centres[j] * r.sums[1])
    field += own.gain[j] * own.x[j]
    var = 1 / (own.gain[j] + precision)
    return var * field, var, var * field * field / 2


@borrowing
def _put(X: ByColumn, own: Entries, r: Residual, j: int, value: float) -> None:
    step, own.x[j] = own.scales[j] * (value - own.x[j]), value
    r.sums[1] -= step * own.centres[j] * r.sums[0]
    first, last = X.starts[j], X.starts[j + 1]
    values, weights, pull = X.values[first:last], r.weights, r.pull
    if len(values) == len(pull):
        for i in span(0, len(values)):
            pull[i] -= step * weights[i] * values[i]
    else:
        rows = X.rows[first:last]
        for k in span(0, len(values)):
            pull[rows[k]] -= step * weights[rows[k]] * values[k]


@inline
def _reseed(seed: np.ndarray, count: int, place: int) -> None:
    """Each step has numbers of its own, so two chains that part by a rounding error meet again."""
    seed[0] = (count << 34) + place


@borrowing
def _draw_entries(
    count: int, X: ByColumn, own: Entries, r: Residual, given: np.ndarray, seed: np.ndarray
) -> tuple[float, float, float, float]:
    """An entry at 0 is tried only with some probability, which Barker's rule then allows for."""
    rate, variance, noise_var, flat, tried = given[0], given[1], given[2], given[3], given[4]
    against, precision, sharpness = (1 - rate) / rate, 1 / variance, 1 / noise_var
    excess = deficit = energy = known = 0.0
    for j in range(len(own.x)):
        _reseed(seed, count, j)
        if uniform(seed) > tried and not own.x[j] and not own.is_free[j]:
            continue
        mean, var, fall = _weigh(X, own, r, j, flat if own.is_free[j] else precision)
        chance = 1.0
        if not own.is_free[j]:
            slab, spike = math.sqrt(var * precision), against * decay(fall * sharpness)
            chance = slab / (slab + tried * spike)  # which is also p over the chance of a visit
            lead = chance - rate * (slab + spike) / (slab + tried * spike)
            excess, deficit = excess + max(lead, 0.0), deficit + max(-lead, 0.0)
            energy, known = energy + chance * mean * mean, known + chance * own.gain[j] * var
        if uniform(seed) < chance:
            _put(X, own, r, j, mean + own.signs[j] * normal(seed, 0.0, var * noise_var))
        elif own.x[j]:
            _put(X, own, r, j, 0.0)
    return excess, deficit, energy, known


@borrowing
def _move_effects(
    count: int,
    X: ByColumn,
    own: Entries,
    r: Residual,
    given: np.ndarray,
    seed: np.ndarray,
    order: np.ndarray,
) -> None:
    """Between two columns that are near in `order`, of which just one is in use."""
    precision, noise_var, shift = 1 / given[1], given[2], 1 + count % 3
    for place in range(count % 2, len(order) - shift, 2):
        j, k = order[place], order[place + shift]
        if (own.x[j] == 0) == (own.x[k] == 0):
            continue
        _put(X, own, r, j if own.x[j] else k, 0.0)
        mean, var, fall = _weigh(X, own, r, j, precision)
        other_mean, other_var, other_fall = _weigh(X, own, r, k, precision)
        odds = math.exp((other_fall - fall) / noise_var) * math.sqrt(other_var / var)
        _reseed(seed, count, len(own.x) + j)
        if uniform(seed) * (1 + odds) >= 1:
            j, mean, var = k, other_mean, other_var
        _put(X, own, r, j, mean + own.signs[j] * normal(seed, 0.0, var * noise_var))


@summing
def sweep(
    count: int,
    start: int,
    stop: int,
    X: ByColumn,
    own: Entries,
    r: Residual,
    order: np.ndarray,
    given: np.ndarray,
    seed: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The sweep of number `count`.

    It is `given` the rate, the slab's variance over that of the noise, the latter, the precision of
    a free entry, and the share of the zeros to try. With p the probability of the slab, the `sums`
    are of its excess over the rate, of its deficit, of p mean^2, of p times the share that the data
    fix, of x^2, and of the entries that are not 0.
    """
    sums[0], sums[1], sums[2], sums[3] = _draw_entries(count, X, own, r, given, seed)
    _move_effects(count, X, own, r, given, seed, order)
    squares = used = 0.0
    for j in span(0, len(own.x)):
        x = 0.0 if own.is_free[j] else own.x[j]
        squares, used = squares + x * x, used + (x != 0)
    sums[4], sums[5] = squares, used


@jit
def least_cavities(
    chunk: int,
    start: int,
    stop: int,
    X: ByColumn,
    own: Entries,
    r: Residual,
    used: np.ndarray,
    precisions: np.ndarray,
    lost: np.ndarray,
    out: np.ndarray,
) -> None:
    """Raise `out` to the variance that each z would have from any one entry of x alone.

    That entry is `used` with some probability, and its row has `lost` some weight. Only a square's
    excess over its column's mean counts, so the zeros of a sparse column need no visit.
    """
    column = np.empty(len(out))
    for j in range(start, stop):
        if not used[j]:
            continue
        values, rows = X.values[X.starts[j] : X.starts[j + 1]], X.rows[X.starts[j] :]
        centre, scale, mean = own.centres[j], own.scales[j], own.gain[j] / r.sums[0]
        is_full = len(values) == len(out)
        is_filled = not is_full and (centre * scale) ** 2 > mean
        if is_filled:
            column[:] = 0
            for k in span(0, len(values)):
                column[rows[k]] = values[k]
        for k in range(len(out) if is_filled else len(values)):
            i = k if is_full or is_filled else np.int64(rows[k])
            square = (((column[k] if is_filled else values[k]) - centre) * scale) ** 2
            excess = max(square - mean, 0.0)
            out[i] = max(out[i], used[j] * excess / (precisions[j] - lost[i] * excess))
