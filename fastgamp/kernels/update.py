"""Half of a GAMP iteration, on a range of rows or of columns.

With a variance on the rows and a precision on the columns, the two halves are the same step::

    rows:     p = tau_p s + A x       (s, nu_s)  <- likelihood(p, tau_p)     tau_p = S x_var
    columns:  h = nu_r x - A^H s      (x, x_var) <- prior(h, nu_r)           nu_r = S^T nu_s

So one set of words serves both. A denoiser takes its *input*, p or h, and the *cavity*, tau_p or
nu_r. It returns the *mean*, s or x, and the *derivative* of that by the input, nu_s or x_var.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.entrywise import entries
from fastgamp.kernels.jit import inline, summing
from fastgamp.kernels.task import Static, constant, span

# The entries of a chunk's `controls`, which the caller may change between two updates.
THETA, DERIVATIVE_THETA, PER_ENTRY, CAVITY_SCALE, RELAXATION = range(5)

# `update` keeps three temporaries for each entry of a block, after the denoiser's outputs.
SCRATCH_PLANES = 3


class Tally(NamedTuple):
    """The sums over one side from which a step is judged.

    An entry's *extra damping* is the factor that `update` gives it if its denoiser amplifies.
    """

    change: float  # |denoised mean - old mean|^2
    amplified_change: float  # the part of that in entries with extra damping
    size: float  # |denoised mean|^2
    rounding: float  # |derivative * input|^2, whose root times eps is the mean's rounding error
    step: float  # |new mean - old mean|^2 / (derivative * extra damping)
    response: float  # |product - last product|^2 * derivative * extra damping
    derivative_sum: float  # the new derivative, times its weight


class Planes(NamedTuple):
    """One side's vectors. A mean or a product takes one plane, or two if it is complex."""

    state: np.ndarray  # the mean and the derivative
    previous: np.ndarray  # the state before the last update; no planes if none is to be undone
    inputs: np.ndarray  # the product, which an update turns into the input, and the cavity
    last_product: np.ndarray  # no planes if neither the damping nor a relaxation needs it
    denoised: np.ndarray  # for each chunk, a block of the denoiser's outputs and of scratch planes


@summing
def update(
    chunk: int,
    start: int,
    stop: int,
    planes: Planes,
    parts: Static,
    sign: float,
    weights: tuple[Any, Any, Any],
    is_prescribed: bool,
    denoiser: int,
    all_controls: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """Form the denoiser's input, denoise it, damp the state, and add to this chunk's `Tally`.

    `sign` is that of the product in the input: 1 on the rows, and -1 on the columns. `weights`
    holds three scalars or vectors:

    0. the cavity over ``controls[CAVITY_SCALE]``, which is read only if it `is_prescribed`;
    1. the weights of the derivatives in the tally;
    2. a mask that is 0 for the entries to leave out of the tally's norms.

    `all_controls` has one row of `controls`, or one for each chunk.
    If ``controls[PER_ENTRY]`` is 1, an entry whose denoiser amplifies, with
    ``q = derivative * cavity`` above 1, has an extra damping of ``1 / q``. The product is
    extrapolated by ``controls[RELAXATION]`` times its last move, as in PDHG.
    """
    state, previous, inputs, last_product, all_denoised = planes
    last = constant(parts)  # the plane of the derivative, or of the cavity
    denoised = all_denoised[chunk]
    controls = all_controls[chunk if len(all_controls) > 1 else 0]
    block = denoised.shape[1]
    squared_move = denoised[-3]  # of the product
    extra_damping = denoised[-2]
    larger_derivative = denoised[-1]  # of the old and the new
    theta = controls[THETA]
    derivative_theta = controls[DERIVATIVE_THETA]
    per_entry = controls[PER_ENTRY]
    cavity_scale = controls[CAVITY_SCALE]
    relaxation = controls[RELAXATION]
    change = amplified_change = size = rounding = step = response = derivative_sum = 0.0

    # Each loop touches few arrays, or the vectoriser gives up on proving them distinct.
    for start_of_block in range(start, stop, block):
        first = np.uint64(start_of_block)
        length = min(block, stop - start_of_block)
        if is_prescribed:
            for k in span(0, length):
                inputs[last, first + k] = cavity_scale * entries(weights, first + k)[0]

        # Measure how far the product has moved, and extrapolate it.
        for part in span(0, len(last_product)):
            for k in span(0, length):
                j = first + k
                move = inputs[part, j] - last_product[part, j]
                squared_move[k] = move * move + (squared_move[k] if part else 0.0)
                last_product[part, j] = inputs[part, j]
                inputs[part, j] += relaxation * move if relaxation else 0.0

        # Add the Onsager term, which turns the product into the denoiser's input.
        for part in range(last):
            for k in span(0, length):
                j = first + k
                # A likelihood that is not log-concave can make a precision negative.
                cavity = abs(inputs[last, j]) if sign < 0 else inputs[last, j]
                inputs[last, j] = cavity
                inputs[part, j] = cavity * state[part, j] + sign * inputs[part, j]

        for plane in span(0, len(previous)):
            for k in span(0, length):
                previous[plane, first + k] = state[plane, first + k]

        call(denoiser, chunk, start_of_block, start_of_block + length)

        for k in span(0, length):
            amplification = denoised[last, k] * inputs[last, first + k]
            extra_damping[k] = 1 / max(1.0, amplification) if per_entry else 1.0

        # Damp the derivatives.
        for k in span(0, length):
            j = first + k
            extra = extra_damping[k]
            old = state[last, j]
            new = _damped(old, denoised[last, k], derivative_theta * extra)
            state[last, j] = new
            larger_derivative[k] = max(old, new)
            derivative_sum += new * entries(weights, j)[1]
            # The paper's normalised matrix pairs nu_s with the x_var that was computed from it.
            response += squared_move[k] * extra * max(old if sign > 0 else new, 0.0)

        # Measure the means' step, if the damping may need that, and damp them.
        for part in range(last):
            if len(last_product):
                for k in span(0, length):
                    j = first + k
                    extra = extra_damping[k]
                    move = entries(weights, j)[2] * (denoised[part, k] - state[part, j])
                    amplified_change += move * move if extra < 0.999 else 0.0
                    derivative = larger_derivative[k]
                    step += move * move * extra / derivative if derivative > 0 else 0.0
            for k in span(0, length):
                j = first + k
                extra = extra_damping[k]
                old = state[part, j]
                new = denoised[part, k]
                mask = entries(weights, j)[2]
                move = mask * (new - old)
                sensitivity = mask * state[last, j] * inputs[part, j]
                state[part, j] = _damped(old, new, theta * extra)
                change += move * move
                size += mask * new * new
                rounding += sensitivity * sensitivity

    damped_step = theta * theta * step
    tally = Tally(change, amplified_change, size, rounding, damped_step, response, derivative_sum)
    for k in range(len(tally)):
        tallies[chunk, k] += tally[k]


@inline
def _damped(old: float, new: float, theta: float) -> float:
    # Not old + theta * (new - old), which would lose a new value far below the old one.
    return (1 - theta) * old + theta * new
