"""Half of a GAMP iteration, on a range of rows or of columns.

In variance form on the output side and precision form on the input side, the two halves are the
same step::

    rows:     p = tau_p s + A x       (s, nu_s)  <- likelihood(p, tau_p)     tau_p = S x_var
    columns:  h = nu_r x - A^H s      (x, x_var) <- prior(h, nu_r)           nu_r = S^T nu_s

Here p or h is the *field*, tau_p or nu_r the *spread*, s or x the *mean*, and nu_s or x_var the
*slope*, since it is the derivative of the mean by the field.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import inline, summing
from fastgamp.kernels.task import Static, constant, span

# Entries of `controls`.
THETA, SLOPE_THETA, PER_ENTRY, SCALE, RELAXATION = range(5)

SPARE = 3


class Tally(NamedTuple):
    """Sums over one side, from which the solver judges a step."""

    change: float  # |denoised mean - old mean|^2
    amplified: float  # the part of that in entries with their own damping
    size: float  # |denoised mean|^2
    rounding: float  # |slope * field|^2: the mean's rounding error is eps times its root
    step: float  # |new mean - old mean|^2 / (slope * own damping)
    response: float  # |product - last product|^2 * slope * own damping
    slope: float  # the new slope, weighted


class Planes(NamedTuple):
    """One side's vectors. A mean or a product takes one plane, or two if it is complex."""

    state: np.ndarray  # mean, slope
    previous: np.ndarray  # the state before the last update; no planes if none is to be undone
    inputs: np.ndarray  # product, spread; an update turns the product into the field
    last_product: np.ndarray  # no planes if neither the damping nor a relaxation needs it
    denoised: np.ndarray  # for each chunk, a block of the denoiser's output, and `SPARE` planes


@summing
def update(
    chunk: int,
    start: int,
    stop: int,
    planes: Planes,
    parts: Static,
    sign: float,
    weights: tuple[Any, Any, Any],
    prescribed: bool,
    denoiser: int,
    controls: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Form the field, denoise it, damp the state, and add to this chunk's `Tally`.

    `weights` holds three scalars or vectors: a profile, the weights of the tally's slope, and a
    mask that is 0 for entries to leave out of its norms. The spread, if `prescribed`, is the
    profile times ``controls[SCALE]``. If ``controls[PER_ENTRY]`` is 1, an entry whose denoiser
    amplifies, with ``q = slope * spread`` above 1, has its own further damping of ``1 / q``.
    The product is extrapolated by ``controls[RELAXATION]`` times its last move, as in PDHG.
    """
    state, previous, inputs, last_product, all_denoised = planes
    denoised, last = all_denoised[chunk], constant(parts)
    echo, own, larger = denoised[-3], denoised[-2], denoised[-1]
    theta, slope_theta = controls[THETA], controls[SLOPE_THETA]
    per_entry, scale, relaxation = controls[PER_ENTRY], controls[SCALE], controls[RELAXATION]
    change = amplified = size = rounding = step = response = slopes = 0.0

    # Each loop touches few arrays, or the vectoriser gives up on proving them distinct.
    for start_of_block in range(start, stop, len(own)):
        first, length = np.uint64(start_of_block), min(len(own), stop - start_of_block)
        if prescribed:
            for k in span(0, length):
                inputs[last, first + k] = scale * entries(weights, first + k)[0]
        for part in span(0, len(last_product)):
            for k in span(0, length):
                j = first + k
                moved = inputs[part, j] - last_product[part, j]
                echo[k] = moved * moved + (echo[k] if part else 0.0)
                last_product[part, j] = inputs[part, j]
                inputs[part, j] += relaxation * moved if relaxation else 0.0
        for part in range(last):
            for k in span(0, length):
                j = first + k
                # A likelihood that is not log-concave can make a precision negative.
                spread = abs(inputs[last, j]) if sign < 0 else inputs[last, j]
                inputs[last, j] = spread
                inputs[part, j] = spread * state[part, j] + sign * inputs[part, j]
        for plane in span(0, len(previous)):
            for k in span(0, length):
                previous[plane, first + k] = state[plane, first + k]

        call(denoiser, chunk, start_of_block, start_of_block + length)

        for k in span(0, length if per_entry else 0):
            own[k] = 1 / max(1.0, denoised[last, k] * inputs[last, first + k])
        for k in span(0, length):
            j, share = first + k, own[k] if per_entry else 1.0
            old = state[last, j]
            new = _blend(old, denoised[last, k], slope_theta * share)
            state[last, j], larger[k] = new, max(old, new)
            slopes += new * entries(weights, j)[1]
            # N pairs nu_s with the x_var that was computed from it.
            response += echo[k] * share * max(old if sign > 0 else new, 0.0)
        for part in range(last):
            for k in span(0, length if len(last_product) else 0):
                j, share = first + k, own[k] if per_entry else 1.0
                moved = entries(weights, j)[2] * (denoised[part, k] - state[part, j])
                amplified += moved * moved if share < 0.999 else 0.0
                step += moved * moved * share / larger[k] if larger[k] > 0 else 0.0
            for k in span(0, length):
                j, share = first + k, own[k] if per_entry else 1.0
                old, new, mask = state[part, j], denoised[part, k], entries(weights, j)[2]
                moved, noise = mask * (new - old), mask * state[last, j] * inputs[part, j]
                state[part, j] = _blend(old, new, theta * share)
                change += moved * moved
                size += mask * new * new
                rounding += noise * noise

    tally = Tally(change, amplified, size, rounding, theta * theta * step, response, slopes)
    for k in range(len(tally)):
        tallies[chunk, k] += tally[k]


@inline
def _blend(old: float, new: float, theta: float) -> float:
    # Not old + theta * (new - old), which would lose a new value far below the old one.
    return (1 - theta) * old + theta * new
