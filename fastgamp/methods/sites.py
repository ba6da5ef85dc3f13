"""The Gaussians that stand in for a model, one for each entry, as in expectation propagation.

In the terms of `fastgamp.kernels.update`, the denoiser of a Gaussian model is::

    derivative = 1 / (cavity + site)        mean = derivative * (input + site_input)

On a row, `site` is the noise variance and `site_input` is -y. On a column they are the prior's
precision, and that times its mean. So `site`, like `cavity`, is a variance on the rows and a
precision on the columns.

A site is chosen so that, at the present input, it gives the mean and the derivative of the true
model's denoiser. It can give any mean, but only derivatives between 0 and ``1 / cavity``.
"""

from typing import Any

import numpy as np

from fastgamp.kernels.jit import borrowing_sums, inline
from fastgamp.kernels.task import Task, span
from fastgamp.model.base import Message, Model

Values = Any  # an array, or in compiled code a number

# A site is at least this share of ``cavity + site``. The cavity is found by a subtraction that
# loses as many digits, and a model that is not convex passes that error on to the means.
SITE_MARGIN = 1e-3
# A convex model does not, so it can have a far smaller margin.
CONVEX_MARGIN = 1e-8
# This stands for the infinite site of a fixed entry or a masked row. Its square is still finite.
MAX_SITE = 1e140
# A derivative is at least this share of the largest, which keeps its site finite.
MIN_DERIVATIVE = 1e-80
# To make up for clipped derivatives, the others go at most this share of the way to their bound.
# All the way would leave no site.
MAX_COMPENSATION = 0.9


@np.errstate(divide="ignore")
def matching_sites(message: Message) -> np.ndarray:
    """Return the sites that match a denoiser at `message`, kept positive and finite.

    They are variances for a likelihood, and precisions for a prior.
    """
    model = message.model
    size = len(message.denoiser_input)
    if model.traits.gaussian:  # its sites are the same at any cavity, and a large one swamps them
        message = message._replace(cavity=np.zeros(size))
    if model.traits.gaussian and model.kind == "prior":
        # The denoiser would hide the infinite variance of a flat prior.
        derivative = model.known_moments()[1] + np.zeros(size)
    else:
        _, derivative = message.outputs()[0]
    site = 1 / np.maximum(derivative, 0) - message.cavity
    return np.clip(site, 1 / MAX_SITE, MAX_SITE)


@np.errstate(all="ignore")
def with_cavity(message: Message, cavity: np.ndarray) -> Message:
    """Return the message with another `cavity` at which a Gaussian model gives the same mean."""
    mean, _ = message.outputs()[0]
    at_zero = message._replace(denoiser_input=np.zeros_like(message.denoiser_input), cavity=cavity)
    mean_at_zero, derivative = at_zero.outputs()[0]
    inverted = (mean - mean_at_zero) / derivative
    # This form cancels badly, so it serves only the fixed entries, whose derivative is 0.
    shifted = message.denoiser_input + (cavity - message.cavity) * mean
    return at_zero._replace(denoiser_input=np.where(derivative > 0, inverted, shifted))


def attainable_derivatives(derivative: np.ndarray, cavity: np.ndarray, margin: float) -> np.ndarray:
    """Return the nearest derivatives that sites can give: ``0 < derivative cavity <= 1 - margin``.

    A model that is not log-concave passes these bounds where it wavers between two values. Merely
    clipping there would make every other entry too sure of itself, so the others make up for what
    is clipped.
    """
    vectors = [np.ascontiguousarray(vector) for vector in (derivative, cavity)]
    attainable = np.empty(len(derivative))
    Task(attain, *vectors, margin, attainable)(0, 0, len(derivative))
    return attainable


@borrowing_sums
def attain(
    chunk: int,
    start: int,
    stop: int,
    derivative: np.ndarray,
    cavity: np.ndarray,
    margin: float,
    attainable: np.ndarray,
) -> None:
    """Write the `attainable_derivatives` of a range that must cover one problem."""
    excess = deficit = within = headroom = 0.0
    for j in span(start, stop):
        leverage = derivative[j] * cavity[j]
        clipped = min(max(leverage, 0.0), 1.0)
        excess += max(leverage - 1, 0.0)
        deficit += max(-leverage, 0.0)
        within += clipped
        headroom += 1 - clipped if cavity[j] > 0 else 0.0
    kept_share = 1 - min(deficit / within, MAX_COMPENSATION) if deficit else 1.0
    rise = min(excess / headroom, MAX_COMPENSATION) if excess else 0.0

    scale = largest_cavity = 0.0
    for j in span(start, stop):
        clipped = min(max(derivative[j] * cavity[j], 0.0), 1.0)
        largest_rise = (1 - clipped) / cavity[j] if cavity[j] > 0 else 0.0
        attainable[j] = kept_share * derivative[j] + (rise * largest_rise if rise else 0.0)
    for j in span(start, stop):
        scale = attainable[j] if attainable[j] > scale else scale
        largest_cavity = cavity[j] if cavity[j] > largest_cavity else largest_cavity
    least = MIN_DERIVATIVE * (scale or 1 / (largest_cavity or 1.0))
    for j in span(start, stop):
        # These comparisons pass on a NaN.
        most = (1 - margin) / cavity[j]
        raised = least if attainable[j] < least else attainable[j]
        attainable[j] = most if raised > most else raised


def margin_for(model: Model) -> float:
    """Return the least share of ``cavity + site`` that a site of this model must have."""
    return CONVEX_MARGIN if model.traits.convex else SITE_MARGIN


# These take the vectors of one problem or, in compiled code, one entry.


@inline
def damped(old: Values, new: Values, theta: float) -> Values:
    """Return ``(1 - theta) old + theta new``. Without damping, that is `new` itself."""
    return new if theta == 1 else (1 - theta) * old + theta * new


@inline
def moved(site: Values, cavity: Values, derivative: Values, theta: float) -> Values:
    """Return the site whose derivative is `theta` of the way to this one."""
    return 1 / damped(1 / (cavity + site), derivative, theta) - cavity


@inline
def input_change(site: Values, cavity: Values, move: Values, theta: float) -> Values:
    """Return the change of a site's input that takes its mean `theta` of the way along a `move`."""
    return theta * move * (cavity + site)
