"""The Gaussians that stand in for a model, one for each entry, as in expectation propagation.

In the terms of `fastgamp.kernels.update`, a Gaussian model's denoiser is::

    slope = 1 / (spread + own spread)        mean = slope * (field + own field)

So a *site* is a field and a spread of its own: (-y, the noise variance) on a row, and the prior's
natural parameters on a column. It is chosen so that, at the present input, it returns the mean and
the slope of the model's own denoiser. A slope may be out of its reach, but a mean never is.
"""

import numpy as np

from fastgamp.model.base import Message

# Of a site, for the sake of those that are cut; all would leave no site.
MAX_TAKEN_UP = 0.9
# Of the largest, which keeps a site's spread finite.
LEAST_SLOPE = 1e-80
# Of SITE_MARGIN, CONVEX_MARGIN, BP_MARGIN: A site's least share of its line's total spread. The
# cavity loses as many digits, and a model that is not convex passes that error on to the means.
# BP's cavities need no such subtraction.
SITE_MARGIN = 1e-3
CONVEX_MARGIN = 1e-8
# Stands for that of a fixed entry or a masked row; its square is finite.
MAX_SPREAD = 1e100


@np.errstate(divide="ignore")
def own_spreads(message: Message) -> np.ndarray:
    """Those of the sites that match a denoiser, kept positive and finite."""
    model, size = message.model, len(message.denoiser_input)
    if model.traits.gaussian:  # they are known, and the message's own spread could swamp them
        message = message._replace(cavity=np.zeros(size))
    slope = message.outputs()[0][1]
    if model.traits.gaussian and model.kind == "prior":  # whose denoiser hides a flat one's inf
        slope = model.known_moments()[1] + np.zeros(size)
    own = 1 / np.maximum(slope, 0) - message.cavity
    return np.clip(own, 1 / MAX_SPREAD, MAX_SPREAD)


@np.errstate(all="ignore")
def with_spread(message: Message, spread: np.ndarray) -> Message:
    """Another input at which a Gaussian model's denoiser returns the same mean."""
    mean, blank = (
        message.outputs()[0][0],
        message._replace(denoiser_input=0 * message.denoiser_input, cavity=spread),
    )
    at_zero, slope = blank.outputs()[0]
    if_fixed = (
        message.denoiser_input + (spread - message.cavity) * mean
    )  # this would cancel elsewhere
    return blank._replace(denoiser_input=np.where(slope > 0, (mean - at_zero) / slope, if_fixed))


def proper(slope: np.ndarray, spread: np.ndarray, margin: float) -> np.ndarray:
    """The nearest slopes that sites can give: ``0 < slope * spread <= 1 - margin``.

    A model that is not log-concave passes these bounds where it wavers. Merely cutting that off
    would make every other entry too sure of itself, so the others take up what is cut.
    """
    share = slope * spread
    inside = np.clip(share, 0, 1)
    above, below = np.maximum(share - 1, 0).sum(), np.maximum(-share, 0).sum()
    if below:
        slope = slope * (1 - min(below / inside.sum(), MAX_TAKEN_UP))
    if above:
        room = (1 - inside) * (spread > 0)
        taken = min(above / room.sum(), MAX_TAKEN_UP)
        slope = slope + taken * np.divide(room, spread, out=room, where=spread > 0)
    unit = slope.max() if slope.max() > 0 else 1 / (spread.max() or 1.0)
    return np.minimum(np.maximum(slope, LEAST_SLOPE * unit), (1 - margin) / spread)


def damped(old: np.ndarray, new: np.ndarray, theta: float) -> np.ndarray:
    """`theta` of the way to a `new` mean or slope."""
    return new if theta == 1 else (1 - theta) * old + theta * new
