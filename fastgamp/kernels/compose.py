"""Tasks that wrap other tasks: for blocks of models, for views, and for packed problems."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import inline, jit, summing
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
    denoiser_inputs: np.ndarray,
    denoiser_outputs: np.ndarray,
    rest: int,
) -> None:
    """Hand `denoiser` the entries that belong to it, and then run the task `rest`.

    `runs` has a column for each range of those entries, in order. It holds the range's two ends,
    and the index that its first entry has for the denoiser.
    """
    # A bisection finds the first run that ends after `start`.
    run = 0
    beyond = runs.shape[1]
    while run < beyond:
        middle = (run + beyond) // 2
        if runs[1, middle] > start:
            beyond = middle
        else:
            run = middle + 1

    while run < runs.shape[1] and runs[0, run] < stop:
        end = min(runs[1, run], stop)
        for first in range(max(runs[0, run], start), end, BLOCK):
            length = min(BLOCK, end - first)
            local = first - runs[0, run] + runs[2, run]
            for plane in span(0, len(inputs)):
                for k in range(length):
                    denoiser_inputs[plane, local + k] = inputs[plane, first + k]
            call(denoiser, chunk, local, local + length)
            for plane in span(0, denoiser_outputs.shape[1]):
                for k in range(length):
                    outputs[chunk, plane, first - start + k] = denoiser_outputs[chunk, plane, k]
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
    is_signed: np.ndarray,
    Ax: np.ndarray,
    on_rows: int,
    s: np.ndarray,
    inner_s: np.ndarray,
    occupied: np.ndarray,
) -> None:
    """Turn products with A into those with the centred matrix, run `on_rows`, and pass s inward.

    `offsets` holds what is added to every row of each plane. A variance is the sum
    ``|a|^2 - 2 Re(a conj(c)) + |c|^2``, which cancels, so it is at least `floor` times the first,
    unless `is_signed` says that some of the variances which it sums are negative.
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
                least = -np.inf if is_signed[k] else floor * inner_Ax[variance, i]
                Ax[c, i] = occupied[i] * max(centred, least)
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
    stride: int,
    offset: int,
    packed_inputs: np.ndarray,
    inputs: np.ndarray,
    task: int,
    outputs: np.ndarray,
    packed_outputs: np.ndarray,
    rest: int,
) -> None:
    """Unpack some problems' `inputs`, run their `task`, pack their `outputs`, and run `rest`.

    Row c of `planes` has the indices of problem c's packed planes. Unpacked, its entry i lies at
    ``i * stride + offset + c``.
    """
    rows = max(BLOCK // stride, 1)
    for first in range(start, stop, rows):
        last = min(first + rows, stop)
        for c in range(len(planes)):
            place = first * stride + offset + c
            for k in range(len(inputs)):
                plane = planes[c, k]
                _copy(packed_inputs, (plane, first, 1), inputs, (k, place, stride), last - first)
        call(task, chunk, first * stride, last * stride)
        for c in range(len(planes)):
            place = first * stride + offset + c
            for k in range(len(outputs)):
                plane = planes[c, k]
                _copy(outputs, (k, place, stride), packed_outputs, (plane, first, 1), last - first)
    call(rest, chunk, start, stop)


@inline
def _copy(
    source: np.ndarray,
    read: tuple[int, int, int],
    target: np.ndarray,
    write: tuple[int, int, int],
    count: int,
) -> None:
    """Copy `count` entries. `read` and `write` each hold a plane, a first index and a step."""
    from_plane, from_first, from_step = np.uint64(read[0]), np.uint64(read[1]), np.uint64(read[2])
    to_plane, to_first, to_step = np.uint64(write[0]), np.uint64(write[1]), np.uint64(write[2])
    if read[2] == 1 and write[2] == 1:  # which the compiler can vectorise
        for i in span(0, count):
            target[to_plane, to_first + i] = source[from_plane, from_first + i]
    else:
        for i in span(0, count):
            target[to_plane, to_first + i * to_step] = source[
                from_plane, from_first + i * from_step
            ]


@summing
def weigh_tied(
    chunk: int, start: int, stop: int, z: np.ndarray, weights: np.ndarray, ties: np.ndarray, k: int
) -> None:
    """Multiply each group of `k` entries of z by ``-ties ties^T`` with `weights` as diagonal."""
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
    """Multiply `planes` by `weights` in place.

    If ``uses_y[0]`` is set, y is subtracted first, and receives what `planes` held.
    """
    if uses_y[0]:
        for plane in span(0, len(y)):
            for i in span(start, stop):
                z = planes[plane, i]
                planes[plane, i] = z - y[plane, i]
                y[plane, i] = z
    for plane in span(0, len(planes)):
        for i in span(start, stop):
            planes[plane, i] *= weights[i]
