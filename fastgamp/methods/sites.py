"""The Gaussians that stand in for a model, one for each entry, as in expectation propagation.

In the terms of `fastgamp.kernels.update`, the denoiser of a Gaussian model is::

    derivative = 1 / (cavity + site)        mean = derivative * (input + site_input)

On a row, `site` is the noise variance and `site_input` is -y. On a column they are the prior's
precision, and that times its mean. So `site`, like `cavity`, is a variance on the rows and a
precision on the columns.

A site is chosen so that, at the present input, it gives the mean and the derivative of the true
model's denoiser. It can give any mean, but only derivatives between 0 and ``1 / cavity``.
"""

import numpy as np

from fastgamp.model.base import Message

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
    leverage = derivative * cavity
    clipped = np.clip(leverage, 0, 1)
    excess = np.maximum(leverage - 1, 0).sum()
    deficit = np.maximum(-leverage, 0).sum()
    if deficit:
        derivative = derivative * (1 - min(deficit / clipped.sum(), MAX_COMPENSATION))
    if excess:
        headroom = (1 - clipped) * (cavity > 0)
        share = min(excess / headroom.sum(), MAX_COMPENSATION)
        largest_rise = np.divide(headroom, cavity, out=headroom, where=cavity > 0)
        derivative = derivative + share * largest_rise
    scale = derivative.max()
    if not scale > 0:
        scale = 1 / (cavity.max() or 1.0)
    return np.minimum(np.maximum(derivative, MIN_DERIVATIVE * scale), (1 - margin) / cavity)


def damped(old: np.ndarray, new: np.ndarray, theta: float) -> np.ndarray:
    """Return ``(1 - theta) old + theta new``. Without damping, that is `new` itself."""
    return new if theta == 1 else (1 - theta) * old + theta * new
