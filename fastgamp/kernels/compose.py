"""Denoiser tasks that are made of other denoiser tasks."""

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
