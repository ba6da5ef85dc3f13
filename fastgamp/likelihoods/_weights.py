"""Turns the denoiser of any ``p(y | z)`` into that of ``p(y | z + offset)^weight``.

The mode of that times ``N(z; p, p_var)`` is the plain denoiser's at ``weight p_var``. So is the
mean if the noise is Gaussian. Any other mean takes a quadrature.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals
from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import entries, read, write
from fastgamp.kernels.jit import jit
from fastgamp.kernels.quadrature import RESOLUTION, Loss, on_line
from fastgamp.kernels.task import Static, Task, span
from fastgamp.model.base import Slot


class Quadrature(NamedTuple):
    """One of the rules of `fastgamp.kernels.quadrature`, and its first two arguments."""

    integrate: Callable[..., Any]
    loss: Loss  # it must keep every term that holds a learnable parameter
    locate: Callable[..., Any]


class Density(NamedTuple):
    """A likelihood's ``loss(z, *parameters) = -log p(y | z)``, and how to integrate its powers."""

    loss: Loss
    quadrature: Quadrature | None = None  # a power of a Gaussian needs none

    @classmethod
    def convex(cls, loss: Loss, map_denoiser: Callable[..., Any]) -> "Density":
        """Return the density of a loss that is convex in a real z."""
        return cls(loss, Quadrature(on_line, loss, map_denoiser))


@jit
def _weigh(
    chunk: int,
    start: int,
    stop: int,
    weights: np.ndarray,
    offsets: np.ndarray,
    inputs: np.ndarray,
    own_inputs: np.ndarray,
    denoiser: int,
    refine: int,
    all_outputs: np.ndarray,
) -> None:
    """Run a plain `denoiser` on `own_inputs`, then the task `refine`, and restate their outputs."""
    outputs, last, first = all_outputs[chunk], len(offsets), np.uint64(start)
    for part in span(0, last):
        for i in span(start, stop):
            own_inputs[part, i] = inputs[part, i] + offsets[part, i]
    for i in span(start, stop):
        own_inputs[last, i] = inputs[last, i] * weights[i]
    call(denoiser, chunk, start, stop)
    call(refine, chunk, start, stop)
    for plane in range(last + 1):
        scores, estimates = outputs[plane], outputs[last + 1 + plane]
        for i in span(start, stop):
            k, weight = i - first, weights[i]
            own = estimates[k] / weight if plane == last else estimates[k] - offsets[plane, i]
            scores[k] = scores[k] * weight if weight else 0.0
            estimates[k] = own if weight else inputs[plane, i]


@jit
def _refine(
    chunk: int,
    start: int,
    stop: int,
    integrate: Callable[..., Any],
    loss: Loss,
    locate: Callable[..., Any],
    parameters: tuple[Any, ...],
    weights: np.ndarray,
    inputs: np.ndarray,
    parts: Static,
    outputs: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Put the posterior's own moments in the place of a plain denoiser's, where they differ."""
    for i in span(start, stop):
        (p, spread), weight = read(inputs, i, parts), weights[i]
        evidence[i] = math.nan
        if spread > 0 and weight != 1:
            own = p, spread / weight, weight, entries(parameters, i)
            evidence[i], z, z_var = integrate(loss, locate, *own)
            k, narrowing = i - np.uint64(start), 1 - weight * z_var / spread
            # A plain denoiser that agrees has the better slopes, for it takes no differences.
            plain, plain_var = read(outputs[chunk, len(inputs) :], k, parts)
            miss = abs(plain - z) / math.sqrt(z_var) + abs(plain_var / weight / z_var - 1)
            if miss > RESOLUTION:
                nu_s = narrowing / spread if abs(narrowing) > RESOLUTION else 0.0
                write(outputs[chunk], k, ((p - z) * (1 / spread), nu_s, z, weight * z_var))


class Refinement(NamedTuple):
    """What `weighted` needs for a mean, and where it leaves the log evidence, or else NaN."""

    quadrature: Quadrature
    parameters: tuple[Any, ...]
    evidence: np.ndarray


def weighted(
    bind: Callable[[Slot], Task],
    slot: Slot,
    weights: Reals,
    offset: Numbers = 0.0,
    refinement: Refinement | None = None,
) -> Task:
    """The denoiser, given what would `bind` the plain one. A row of weight 0 keeps its p."""
    size, layout, refine = slot.inputs.shape[1], slot.layout, None
    each, own = np.full(size, weights), slot._replace(inputs=layout.zeros(size))
    offsets = layout.fill(np.empty((layout.parts, size)), offset)
    if refinement:
        planes = own.inputs, Static(layout.parts), slot.outputs, refinement.evidence
        refine = Task(_refine, *refinement.quadrature, refinement.parameters, each, *planes)
    return Task(_weigh, each, offsets, slot.inputs, own.inputs, bind(own), refine, slot.outputs)
