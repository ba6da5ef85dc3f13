"""How far the data decide the parameters that a run has learned, and other values that they allow.

The chains of `sampling` draw those parameters along with x. A Gaussian prior's posterior is instead
averaged over a few values of them, which this module chooses.

Near its maximum, the evidence for a variance v is that of K squares, each with the mean ``v + b``.
Here b stands for all else that adds to them. K and b follow from the evidence's curvature and from
v's degrees of freedom. Under Jeffreys' prior, ``v + b`` is then an inverse gamma that is cut off at
b. That is exact for the noise of a regression, where it gives Student's t, and it holds where the
best v is 0 too.
"""

import numpy as np

from fastgamp.gaussian import GaussianSystem
from fastgamp.methods import Messages, Start
from fastgamp.methods.evidence import EvidenceSlopes
from fastgamp.methods.learning import Evidence
from fastgamp.model.base import Message
from fastgamp.posteriors import marginals
from fastgamp.priors import Prior

# A posterior is averaged over so many values of the parameters.
NODES = 8
# That is left out if each log variance is known this well, since no deviation would grow by 2%.
KNOWN_DEVIATION = 0.2
# Squares that fall further short of their mean than this are taken to be a fluke.
LEAST_FIT = 0.1
# One standard deviation of a prior's parameters may move the variances by this share of their sum,
# and no inclusion probability by more than the second number.
MAX_VARIANCE_SHIFT = 0.3
MAX_INCLUSION_SHIFT = 0.2


@np.errstate(all="ignore")
def is_prior_decided(columns: Message[Prior], start: Start, occupied: np.ndarray) -> bool:
    """Return True if any prior that the data allow would give much the same figures."""
    _, x_var = columns.outputs()[0]
    has_pieces = columns.model.has_pieces(np.iscomplexobj(columns.denoiser_input))
    inclusion = marginals.inclusion_prob(columns) if has_pieces else 0.0
    for prior in start.prior.neighbours(Evidence.of(columns, occupied)):
        moved = columns._replace(model=prior)
        if not np.abs(moved.outputs()[0][1] - x_var).sum() <= MAX_VARIANCE_SHIFT * x_var.sum():
            return False
        if (
            has_pieces
            and abs(marginals.inclusion_prob(moved) - inclusion).max() > MAX_INCLUSION_SHIFT
        ):
            return False
    return True


@np.errstate(all="ignore")
def plausible_messages(system: GaussianSystem, messages: Messages, start: Start) -> list[Messages]:
    """Return the messages under `NODES` equally likely pairs of Gaussian models, or none.

    None are needed if the models are all but known. The messages' cavities must hold.
    """
    from scipy.special import gammainc, gammaincinv, ndtr

    slopes = EvidenceSlopes(system, messages, start)
    covariance = slopes.covariance()
    deviations = np.sqrt(covariance.diagonal())
    is_scale = slopes.is_scale()
    if not np.isfinite(covariance).all() or np.all(deviations[is_scale] <= KNOWN_DEVIATION):
        return []

    scores = _correlated_scores(covariance / deviations / deviations[:, None])
    half_dofs = slopes.half_dofs()
    # This is the squares' mean over v + b. It is below 1 where the best v is 0.
    fit = np.clip(1 + slopes.gradient_without_hyperprior() / half_dofs, LEAST_FIT, 1)
    curvature = deviations**-2 / fit
    share = np.clip(curvature / half_dofs, slopes.mean_shares(), 1)  # of v in v + b
    shape = np.maximum(curvature / share**2, half_dofs / share)  # K / 2
    above_b = gammainc(shape, shape * fit / (1 - share))
    ratios = (shape * fit / gammaincinv(shape, ndtr(-scores) * above_b) - (1 - share)) / share
    is_loose = is_scale & (deviations > KNOWN_DEVIATION / 10)
    steps = np.where(is_loose, np.log(ratios), scores * deviations)

    rows, columns = messages
    plausible = []
    for step in np.where(np.isfinite(steps), steps, 0.0):
        row_step, column_step = np.split(step, [start.likelihood.size])
        likelihood = start.likelihood.moved(row_step)
        prior = start.prior.moved(column_step)
        plausible.append((rows._replace(model=likelihood), columns._replace(model=prior)))
    return plausible


def _correlated_scores(correlation: np.ndarray) -> np.ndarray:
    """Return `NODES` normal scores for each parameter, from a Latin hypercube of mirrored pairs."""
    from scipy.special import ndtri

    rng = np.random.default_rng(0)
    half = NODES // 2
    sizes = ndtri((half + 0.5 + np.arange(half)) / NODES)
    sizes /= np.sqrt(np.mean(sizes**2))
    values, vectors = np.linalg.eigh(correlation)
    shape = half, len(values)
    independent = rng.permuted(np.broadcast_to(sizes[:, None], shape), axis=0)
    independent *= rng.choice([-1, 1], shape)
    scores = independent * np.sqrt(np.maximum(values, 0)) @ vectors.T
    scores /= np.sqrt(np.mean(scores**2, axis=0))
    return np.concatenate([scores, -scores])
