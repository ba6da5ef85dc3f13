"""Tasks that wrap other tasks: for blocks, for centring, and for shared sweeps."""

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


@jit
def centre_rows(
    chunk: int,
    start: int,
    stop: int,
    Ax: np.ndarray,
    offsets: np.ndarray,
    floor: float,
    inputs: np.ndarray,
    on_rows: int,
    state: np.ndarray,
    s: np.ndarray,
    occupied: np.ndarray,
) -> None:
    """Turn products with A into those with the centred matrix, run `on_rows`, and pass back.

    The sweep's channels are the mean's planes, a cross term, and the variance, because
    ``|a - mu|^2 = |a|^2 - 2 Re(a conj(mu)) + |mu|^2``. `offsets` holds what is the same for every
    row. The sum cancels, so `floor` times its first term is the least that it is taken to be.
    """
    last = len(state) - 1
    for i in span(start, stop):
        for part in span(0, last):
            inputs[part, i] = occupied[i] * (Ax[part, i] + offsets[part])
        centred = Ax[-1, i] - 2 * Ax[last, i] + offsets[last]
        inputs[last, i] = occupied[i] * max(centred, floor * Ax[-1, i])
    call(on_rows, chunk, start, stop)
    for i in span(start, stop):
        for channel in span(0, last + 1):
            s[channel, i] = occupied[i] * state[channel, i]
        s[-1, i] = s[last, i]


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
