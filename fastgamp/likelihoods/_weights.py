"""Turns the denoiser of any ``p(y | z)`` into that of ``p(y | z + offset)^weight``.

The mode of that times ``N(z; p, p_var)`` is the unweighted denoiser's at ``weight p_var``. So is
the mean if the noise is Gaussian. Any other mean takes a quadrature.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals
from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import entries, read, write
from fastgamp.kernels.jit import jit
from fastgamp.kernels.quadrature import RESOLUTION, Loss, moments_on_line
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
        return cls(loss, Quadrature(moments_on_line, loss, map_denoiser))


class Refinement(NamedTuple):
    """The quadrature that corrects a weighted mean, with the parameters of its loss."""

    quadrature: Quadrature
    parameters: tuple[Any, ...]
    log_evidence: np.ndarray  # an output, which is NaN for a row that takes no quadrature


def weighted(
    bind: Callable[[Slot], Task],
    slot: Slot,
    weights: Reals,
    offset: Numbers = 0.0,
    refinement: Refinement | None = None,
) -> Task:
    """Return the weighted denoiser, given the function that would `bind` the unweighted one.

    A row of weight 0 keeps its prediction.
    """
    layout = slot.layout
    size = slot.inputs.shape[1]
    row_weights = np.full(size, weights)
    offsets = layout.fill(np.empty((layout.parts, size)), offset)
    inner_inputs = layout.zeros(size)
    denoiser = bind(slot._replace(inputs=inner_inputs))
    refine = None
    if refinement:
        refine = Task(
            _refine,
            *refinement.quadrature,
            refinement.parameters,
            row_weights,
            inner_inputs,
            Static(layout.parts),
            slot.outputs,
            refinement.log_evidence,
        )
    return Task(
        _weigh, row_weights, offsets, slot.inputs, inner_inputs, denoiser, refine, slot.outputs
    )


@jit
def _weigh(
    chunk: int,
    start: int,
    stop: int,
    weights: np.ndarray,
    offsets: np.ndarray,
    inputs: np.ndarray,
    inner_inputs: np.ndarray,
    denoiser: int,
    refine: int,
    all_outputs: np.ndarray,
) -> None:
    """Run the tasks `denoiser` and `refine` at ``p + offset`` and ``weight p_var``.

    They read those from `inner_inputs`. Their outputs are then restated for p and p_var.
    """
    outputs = all_outputs[chunk]
    var_plane = len(offsets)  # which follows the real or complex mean's
    first = np.uint64(start)
    for part in span(0, var_plane):
        for i in span(start, stop):
            inner_inputs[part, i] = inputs[part, i] + offsets[part, i]
    for i in span(start, stop):
        inner_inputs[var_plane, i] = inputs[var_plane, i] * weights[i]
    call(denoiser, chunk, start, stop)
    call(refine, chunk, start, stop)
    for plane in range(var_plane + 1):
        s = outputs[plane]  # and at last nu_s
        z = outputs[var_plane + 1 + plane]  # and at last z_var
        for i in span(start, stop):
            k = i - first
            weight = weights[i]
            restated = z[k] / weight if plane == var_plane else z[k] - offsets[plane, i]
            s[k] = s[k] * weight if weight else 0.0
            z[k] = restated if weight else inputs[plane, i]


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
    log_evidence: np.ndarray,
) -> None:
    """Replace the unweighted denoiser's outputs by those of a quadrature, where they differ.

    Inputs and outputs are those of `_weigh`'s inner tasks, whose variances are times the weight.
    """
    for i in span(start, stop):
        p, scaled_var = read(inputs, i, parts)
        weight = weights[i]
        log_evidence[i] = math.nan
        if not (scaled_var > 0 and weight != 1):
            continue
        p_var = scaled_var / weight
        row_parameters = entries(parameters, i)
        log_evidence[i], z, z_var = integrate(loss, locate, p, p_var, weight, row_parameters)

        # Where the denoiser agrees, its s and nu_s are the better, since it takes no differences.
        k = i - np.uint64(start)
        old_z, old_var = read(outputs[chunk, len(inputs) :], k, parts)
        error = abs(old_z - z) / math.sqrt(z_var) + abs(old_var / weight / z_var - 1)
        if error > RESOLUTION:
            var_reduction = 1 - weight * z_var / scaled_var
            nu_s = var_reduction / scaled_var if abs(var_reduction) > RESOLUTION else 0.0
            write(outputs[chunk], k, ((p - z) * (1 / scaled_var), nu_s, z, weight * z_var))
