"""Tasks that wrap other tasks: for blocks, for masks, for centring, and for shared sweeps."""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import call, span


@jit
def relay(
    chunk: int,
    start: int,
    stop: int,
    offset: int,
    inputs: np.ndarray,
    outputs: np.ndarray,
    denoiser: int,
    own_inputs: np.ndarray,
    own_outputs: np.ndarray,
    rest: int,
) -> None:
    """Hand `denoiser` the entries that it owns, from `offset` on, and then run the task `rest`."""
    end = min(stop - offset, own_inputs.shape[1])
    for first in range(max(start - offset, 0), end, BLOCK):
        length = min(BLOCK, end - first)
        for plane in span(0, len(inputs)):
            for k in range(first, first + length):
                own_inputs[plane, k] = inputs[plane, offset + k]
        call(denoiser, chunk, first, first + length)
        for plane in span(0, len(inputs)):
            for k in range(length):
                outputs[chunk, plane, offset + first - start + k] = own_outputs[chunk, plane, k]
    call(rest, chunk, start, stop)


@jit
def mask(
    chunk: int,
    start: int,
    stop: int,
    denoiser: int,
    observed: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Run a likelihood's `denoiser`, but leave z at its prediction where nothing is observed."""
    call(denoiser, chunk, start, stop)
    planes = len(inputs)
    for i in range(start, stop):
        if not observed[i]:
            for plane in range(planes):
                outputs[chunk, plane, i - start] = 0
                outputs[chunk, planes + plane, i - start] = inputs[plane, i]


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
