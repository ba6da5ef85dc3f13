"""Tasks that wrap other tasks: for blocks, for centring, and for shared sweeps."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import jit, summing
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import span


@jit
def relay(
    chunk: int,
    start: int,
    stop: int,
    runs: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    denoiser: int,
    own_inputs: np.ndarray,
    own_outputs: np.ndarray,
    rest: int,
) -> None:
    """Hand `denoiser` the entries that it owns, and then run the task `rest`.

    `runs` has a column for each range of them, in order: its two ends, and its first own index.
    """
    run, beyond = 0, runs.shape[1]
    while run < beyond:  # find the first that ends after `start`
        middle = (run + beyond) // 2
        run, beyond = (run, middle) if runs[1, middle] > start else (middle + 1, beyond)
    while run < runs.shape[1] and runs[0, run] < stop:
        end = min(runs[1, run], stop)
        for first in range(max(runs[0, run], start), end, BLOCK):
            length, own = min(BLOCK, end - first), first - runs[0, run] + runs[2, run]
            for plane in span(0, len(inputs)):
                for k in range(length):
                    own_inputs[plane, own + k] = inputs[plane, first + k]
            call(denoiser, chunk, own, own + length)
            for plane in span(0, own_outputs.shape[1]):
                for k in range(length):
                    outputs[chunk, plane, first - start + k] = own_outputs[chunk, plane, k]
        run += 1
    call(rest, chunk, start, stop)


class CentredPlanes(NamedTuple):
    """The indices, among the planes of A's sweep, of those that a centred sweep needs."""

    means: np.ndarray
    crosses: np.ndarray  # the real part of each variance's cross term
    variances: np.ndarray


@jit
def centre_rows(
    chunk: int,
    start: int,
    stop: int,
    planes: CentredPlanes,
    inner_Ax: np.ndarray,
    offsets: np.ndarray,
    floor: float,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    inner_s: np.ndarray,
    occupied: np.ndarray,
) -> None:
    """Turn products with A into those with the centred matrix, run `on_rows`, and pass s inward.

    `offsets` holds what is added to every row of each plane. A variance is the sum
    ``|a|^2 - 2 Re(a conj(c)) + |c|^2``, which cancels, so it is at least `floor` times the first.
    """
    plain = len(planes.means)
    if len(Ax):
        for c in span(0, plain):
            mean = np.uint64(planes.means[c])
            for i in span(start, stop):
                Ax[c, i] = occupied[i] * (inner_Ax[mean, i] + offsets[c])
        for k in range(len(planes.variances)):
            c = np.uint64(plain + k)
            variance = np.uint64(planes.variances[k])
            cross = np.uint64(planes.crosses[k])
            for i in span(start, stop):
                centred = inner_Ax[variance, i] - 2 * inner_Ax[cross, i] + offsets[c]
                Ax[c, i] = occupied[i] * max(centred, floor * inner_Ax[variance, i])
        call(on_rows, chunk, start, stop)
    if len(s):
        for c in span(0, plain):
            mean = np.uint64(planes.means[c])
            for i in span(start, stop):
                inner_s[mean, i] = occupied[i] * s[c, i]
        for k in range(len(planes.variances)):
            c = np.uint64(plain + k)
            variance = np.uint64(planes.variances[k])
            cross = np.uint64(planes.crosses[k])
            for i in span(start, stop):
                inner_s[variance, i] = inner_s[cross, i] = occupied[i] * s[c, i]


@jit
def select_rows(
    chunk: int,
    start: int,
    stop: int,
    rows: np.ndarray,
    before: np.ndarray,
    inner_Ax: np.ndarray,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    inner_s: np.ndarray,
) -> None:
    """Run `on_rows` on those of the sorted `rows` that lie in a range of a larger matrix's rows.

    ``before[i]`` counts the chosen rows above row i. The others get 0 in `inner_s`.
    """
    first, last = before[start], before[stop]
    for c in span(0, len(Ax)):
        for k in span(first, last):
            Ax[c, k] = inner_Ax[c, np.uint64(rows[k])]
    if first < last:
        call(on_rows, chunk, first, last)
    for c in span(0, len(s)):
        for i in span(start, stop):
            inner_s[c, i] = 0
        for k in span(first, last):
            inner_s[c, np.uint64(rows[k])] += s[c, k]


@jit
def add_to_rows(
    chunk: int, start: int, stop: int, terms: np.ndarray, Ax: np.ndarray, on_rows: int
) -> None:
    """Add each of `terms` to the planes `Ax`, and then run `on_rows`."""
    for term in span(0, len(terms)):
        for c in span(0, len(Ax)):
            for i in span(start, stop):
                Ax[c, i] += terms[term, c, i]
    call(on_rows, chunk, start, stop)


@jit
def hand_over(
    chunk: int,
    start: int,
    stop: int,
    planes: np.ndarray,
    shared_inputs: np.ndarray,
    inputs: np.ndarray,
    task: int,
    outputs: np.ndarray,
    shared_outputs: np.ndarray,
    rest: int,
) -> None:
    """Run one problem's `task` on its own copy of some shared `planes`, then the task `rest`."""
    for first in range(start, stop, BLOCK):
        last = min(first + BLOCK, stop)
        for own in span(0, len(inputs)):
            shared = planes[own]
            for i in span(first, last):
                inputs[own, i] = shared_inputs[shared, i]
        call(task, chunk, first, last)
        for own in span(0, len(outputs)):
            shared = planes[own]
            for i in span(first, last):
                shared_outputs[shared, i] = outputs[own, i]
    call(rest, chunk, start, stop)


@jit
def interleave(
    chunk: int,
    start: int,
    stop: int,
    k: int,
    first_problem: int,
    planes: np.ndarray,
    apart_inputs: np.ndarray,
    inputs: np.ndarray,
    task: int,
    outputs: np.ndarray,
    apart_outputs: np.ndarray,
) -> None:
    """Run `task` on vectors that hold `k` problems in turn, while a sweep holds those apart.

    `planes` has a row for each problem from the first that the sweep has, with its planes there.
    """
    rows, stride = max(BLOCK // k, 1), np.uint64(k)
    for first in range(start, stop, rows):
        last = min(first + rows, stop)
        for c in range(len(planes)):
            place = np.uint64(first_problem + c)
            for own in span(0, len(inputs)):
                plane = planes[c, own]
                for i in span(first, last):
                    inputs[own, i * stride + place] = apart_inputs[plane, i]
        call(task, chunk, first * k, last * k)
        for c in range(len(planes)):
            place = np.uint64(first_problem + c)
            for own in span(0, len(outputs)):
                plane = planes[c, own]
                for i in span(first, last):
                    apart_outputs[plane, i] = outputs[own, i * stride + place]


@summing
def weigh_tied(
    chunk: int, start: int, stop: int, z: np.ndarray, weights: np.ndarray, ties: np.ndarray, k: int
) -> None:
    """Multiply each `k` neighbours by ``-ties ties^T``, with `weights` for its diagonal."""
    for first in range(start, stop, k):
        total = 0.0
        for i in span(first, first + k):
            total += ties[i] * z[i]
        for i in span(first, first + k):
            z[i] = weights[i] * z[i] - ties[i] * (total - ties[i] * z[i])


@jit
def weigh_rows(
    chunk: int,
    start: int,
    stop: int,
    planes: np.ndarray,
    weights: np.ndarray,
    y: np.ndarray,
    uses_y: np.ndarray,
) -> None:
    """Weigh `planes` in place or, if it `uses_y`, ``planes - y``. Then `y` gets what they held."""
    for plane in span(0, len(y) * uses_y[0]):
        for i in span(start, stop):
            planes[plane, i], y[plane, i] = planes[plane, i] - y[plane, i], planes[plane, i]
    for plane in span(0, len(planes)):
        for i in span(start, stop):
            planes[plane, i] *= weights[i]
