"""The row step for a matrix whose column means are taken out without being subtracted."""

import numpy as np

from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import call, span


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
