"""The compiled loops behind `Likelihood.loss` and `Likelihood.slopes`."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgamp.common import Numbers, Reals
from fastgamp.common.threads import ceiling
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import jit
from fastgamp.kernels.parallel import over_range
from fastgamp.kernels.task import Task, span
from fastgamp.model.base import DENOISER_WORK

# Binding a task to its arrays takes about as long as copying this many entries in and out.
MAX_BUFFERED = 10_000


class RowFunction:
    """A kernel ``kernel(chunk, start, stop, *arguments, z, *outputs)``, as a function of z.

    Binding a kernel costs many times more than running it on a short z. So a short z is copied to
    a buffer that is bound once, while a long one is bound where it lies.

    Parameters
    ----------
    kernel, arguments
        The kernel takes a range of the rows of z.
    shape, dtype
        Those of z.
    outputs
        The shape and the type of each array that the kernel fills.
    """

    def __init__(
        self,
        kernel: Callable[..., None],
        arguments: tuple[Any, ...],
        shape: tuple[int, ...],
        dtype: type,
        outputs: Sequence[tuple[tuple[int, ...], type]],
    ) -> None:
        self._kernel = kernel
        self._arguments = arguments
        self._dtype = dtype
        self._output_types = outputs
        self._is_buffered = np.prod(shape) <= MAX_BUFFERED
        if self._is_buffered:
            self._z: np.ndarray = np.empty(shape, dtype)
            self._task, self._outputs = self._bind(self._z)
            self._lock = threading.Lock()  # threads may share a likelihood

    def __call__(self, z: np.ndarray) -> list[np.ndarray]:
        if self._is_buffered:
            with self._lock:
                self._z[:] = z
                self._task(0, 0, len(z))
                return [output.copy() for output in self._outputs]
        task, outputs = self._bind(np.require(z, self._dtype, ["ALIGNED"]))
        threads = ceiling.get(1)  # Outside a solve or a fit, nobody has allowed any more.
        over_range(task, len(z), threads, DENOISER_WORK * z.size / len(z))()
        return outputs

    def _bind(self, z: np.ndarray) -> tuple[Task, list[np.ndarray]]:
        outputs: list[np.ndarray] = [np.empty(shape, dtype) for shape, dtype in self._output_types]
        return Task(self._kernel, *self._arguments, z, *outputs), outputs


@jit
def row_losses(
    chunk: int,
    start: int,
    stop: int,
    loss: Callable[..., float],
    parameters: tuple[Any, ...],
    weighting: tuple[Reals, Numbers],
    z: np.ndarray,
    losses: np.ndarray,
) -> None:
    """Write ``weight * loss(z + offset, *parameters)``, which is 0 wherever the weight is."""
    for i in span(start, stop):
        weight, offset = entries(weighting, i)
        value = loss(z[i] + offset, *entries(parameters, i))
        losses[i] = weight * value if weight else 0.0


@jit
def row_slopes(
    chunk: int,
    start: int,
    stop: int,
    denoiser: Callable[..., Any],
    parameters: tuple[Any, ...],
    weighting: tuple[Reals, Numbers],
    z: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Write the two derivatives of `row_losses`, which are a denoiser's s and nu_s at p_var = 0."""
    for i in span(start, stop):
        weight, offset = entries(weighting, i)
        outputs = denoiser(z[i] + offset, 0.0, *entries(parameters, i))
        gradient[i] = weight * outputs[0] if weight else 0.0
        curvature[i] = weight * outputs[1] if weight else 0.0
