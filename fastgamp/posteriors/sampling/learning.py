"""Two moves that draw the learned parameters of a chain.

The first draws each given x, by slice sampling. That is all it takes where the data tell the
effects one by one. Where they tell only their sum, as in noise or a polygenic trait, x pins the
rate and the slab far more tightly than the data do, and that move crawls.

So the second *jumps* to other parameters, and takes x along. The entries change to the new prior
one at a time, and each is drawn afresh as it does. Metropolis' ratio is then the product of their
evidences under the new prior over those under the old, each at the cavity that it met. The jump
back visits the entries in reverse, so the direction is chosen at random.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import borrowing, borrowing_sums, jit
from fastgamp.kernels.rng import uniform
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Task, span
from fastgamp.posteriors.sampling import hyperprior
from fastgamp.posteriors.sampling.ensemble import (
    Ensemble,
    chain_of,
    next_sweep,
    prior_of,
    side_generator,
)
from fastgamp.posteriors.sampling.gibbs import (
    Cavity,
    Compiled,
    Slab,
    TabulatedPrior,
    draw_entries,
    log_mass,
)
from fastgamp.posteriors.sampling.hyperprior import (
    COUNT,
    FIXED,
    LOG_VAR,
    MASS,
    NOISE,
    Family,
    Hyperprior,
)

# A slice steps out at most so many times, and is shrunk at most so many.
MAX_STEPS_OUT = 20
MAX_SHRINKS = 60
# In the mean of a prior's offsets, a sweep that has no effect counts as this share of one.
IDLE_WEIGHT = 1e-3
# The length of a jump is uniform in its logarithm between these, in units of the offsets.
SHORTEST_JUMP = 0.2
LONGEST_JUMP = 3.0
# If a part learns both its rate and its slab, this share of its jumps keep their product.
RIDGE_SHARE = 0.6


class Rows(NamedTuple):
    """What the noise is drawn from, in the units of an ensemble's weights.

    Attributes
    ----------
    measurements : float
        Their number.
    base_precision : float
        The factor on the weights if the noise's offset is 0.
    least_offset : float
    energy, correlations : float, ndarray
        ``y^H W y`` and ``A^H W y``, which only a Gram matrix needs.
    """

    measurements: float
    base_precision: float
    least_offset: float
    energy: float
    correlations: np.ndarray


class Walk(NamedTuple):
    """The chains' parameters. The arrays but the first two have a row for each chain.

    Attributes
    ----------
    widths : ndarray
        The first width of each offset's slice, or 0 if it is not learned.
    owners : ndarray
        The part of the prior that each offset belongs to.
    offsets : ndarray
    sums : ndarray
        For each offset, its weighted sum over the sweeps and the sum of the weights. A prior's
        count for each entry that is not 0, so that their mean is that of a typical effect.
    active_counts : ndarray
        The number of effects that the offsets expect.
    jumps : ndarray
        The counts of the jumps that were tried, and of those that were taken.
    """

    widths: np.ndarray
    owners: np.ndarray
    offsets: np.ndarray
    sums: np.ndarray
    active_counts: np.ndarray
    jumps: np.ndarray


class _Given(NamedTuple):
    """The statistics of x and of the residual that the parameters are drawn from."""

    sums: np.ndarray
    misfit: float  # the weighted sum of the squared residuals, at the base's noise
    measurements: float
    least_noise_offset: float


class _Saved(NamedTuple):
    """Space for what a jump that is refused must put back, with a row for each chain."""

    x: np.ndarray
    pieces: np.ndarray
    residuals: np.ndarray


def parameter_task(ensemble: Ensemble, family: Family, walk: Walk, rows: Rows) -> Task:
    """Give each chain the prior and the noise of its offsets, and return the move that draws those.

    The ensemble must have a table for each chain.
    """
    count = len(walk.offsets)
    scratch = np.empty((count, *family.hyperprior.log_shares.shape, 6))
    is_drawing = np.zeros(1, bool)
    task = Task(_draw_parameters, ensemble, family, walk, rows, scratch, is_drawing)
    for c in range(count):
        task(0, c, c + 1)
    is_drawing[0] = True
    return task


def jump_task(
    ensemble: Ensemble, family: Family, walk: Walk, measure: Compiled, draw: Compiled
) -> Task:
    """Return the move that jumps, which `parameter_task`'s must follow.

    The ensemble must have two tables for each chain.
    """
    chains = ensemble.chains
    saved = _Saved(*map(np.empty_like, (chains.x, chains.pieces, ensemble.residuals)))
    proposals = np.empty_like(walk.offsets)
    changes = np.empty((len(chains.x), *family.hyperprior.places.shape))
    parts = jumping_parts(family.hyperprior.places)
    return Task(_jump, ensemble, family, walk, parts, proposals, changes, saved, measure, draw)


def jumping_parts(places: np.ndarray) -> np.ndarray:
    """Return the parts that learn a rate or a variance."""
    return np.flatnonzero(places[:, 0, MASS] | places[:, :, LOG_VAR].max(axis=1))


# Drawing the parameters given x


@borrowing_sums
def _misfit(ensemble: Ensemble, c: int, rows: Rows) -> float:
    """Return the sum of the squares of chain c's residuals, with the ensemble's weights."""
    residual = ensemble.residuals[c]
    total = 0.0
    if ensemble.columns.is_gram:
        for j in span(0, len(residual)):
            total += (ensemble.chains.x[c, j] * (rows.correlations[j] + residual[j])).real
        return max(rows.energy - total, 0.0)
    for i in span(0, len(residual)):
        total += squared_modulus(residual[i]) / ensemble.columns.weights[i]
    return total


@jit
def _log_density(
    hyper: Hyperprior, offsets: np.ndarray, place: int, part: int, given: _Given
) -> float:
    """Return the terms of the log posterior that depend on one offset of a part."""
    if place != NOISE:
        total = hyperprior.log_prior(hyper, offsets, part, given.sums)
        return total + hyperprior.log_hyperprior(hyper, offsets, part)
    if offsets[NOISE] < given.least_noise_offset:
        return -math.inf
    energy = given.measurements * offsets[NOISE] + given.misfit * math.exp(-offsets[NOISE])
    total = -hyper.half_dimension * energy
    for each in range(len(hyper.sizes)):
        total += hyperprior.log_hyperprior(hyper, offsets, each)
    return total


@jit
def _draw_offset(
    hyper: Hyperprior,
    offsets: np.ndarray,
    place: int,
    part: int,
    width: float,
    given: _Given,
    generator: np.ndarray,
) -> None:
    """Draw one offset given the others, by slice sampling with stepping out."""
    start = offsets[place]
    level = _log_density(hyper, offsets, place, part, given) + math.log(uniform(generator))
    low = start - width * uniform(generator)
    high = low + width
    steps_down = int(MAX_STEPS_OUT * uniform(generator))
    for _ in range(steps_down):
        offsets[place] = low
        if not _log_density(hyper, offsets, place, part, given) > level:
            break
        low -= width
    for _ in range(MAX_STEPS_OUT - 1 - steps_down):
        offsets[place] = high
        if not _log_density(hyper, offsets, place, part, given) > level:
            break
        high += width

    for _ in range(MAX_SHRINKS):
        offsets[place] = low + (high - low) * uniform(generator)
        if _log_density(hyper, offsets, place, part, given) > level:
            return
        if offsets[place] < start:
            low = offsets[place]
        else:
            high = offsets[place]
    offsets[place] = start


@jit
def _draw_parameters(
    chunk: int,
    c: int,
    stop: int,
    ensemble: Ensemble,
    family: Family,
    walk: Walk,
    rows: Rows,
    scratch: np.ndarray,
    is_drawing: np.ndarray,
) -> None:
    """Draw the offsets of chain c if `is_drawing`, and give it their prior and noise."""
    chains = ensemble.chains
    offsets = walk.offsets[c]
    if is_drawing[0]:
        hyperprior.sum_statistics(family, chains.x[c], chains.pieces[c], scratch[c])
        misfit = _misfit(ensemble, c, rows) if walk.widths[NOISE] else 0.0
        given = _Given(
            scratch[c], rows.base_precision * misfit, rows.measurements, rows.least_offset
        )
        generator = side_generator(chains, c)
        for place, width in enumerate(walk.widths):
            if width:
                part = walk.owners[place]
                _draw_offset(family.hyperprior, offsets, place, part, width, given, generator)
                effects = family.hyperprior.sizes[part] - scratch[c, part, 0, COUNT]
                weight = 1.0 if place == NOISE else effects + IDLE_WEIGHT
                walk.sums[c, place, 0] += weight * offsets[place]
                walk.sums[c, place, 1] += weight
    table = prior_of(ensemble, c).pieces
    walk.active_counts[c] = hyperprior.write_table(family, offsets, table, scratch[c])
    ensemble.noise_precisions[c] = rows.base_precision * math.exp(-offsets[NOISE])


# Jumping


@borrowing
def _copy(source: np.ndarray, destination: np.ndarray) -> None:
    for i in span(0, len(source)):
        destination[i] = source[i]


@borrowing
def _propose(
    hyper: Hyperprior, offsets: np.ndarray, part: int, proposal: np.ndarray, generator: np.ndarray
) -> None:
    """Change a part's rate and keep its snr, or change one of them. The way back is as likely."""
    _copy(offsets, proposal)
    step = SHORTEST_JUMP * (LONGEST_JUMP / SHORTEST_JUMP) ** uniform(generator)
    if uniform(generator) < 0.5:
        step = -step
    rate_place = hyper.places[part, 0, MASS]
    var_places = hyper.places[part, :, LOG_VAR]
    learns_var = var_places[1] != FIXED
    if rate_place != FIXED and (not learns_var or uniform(generator) < RIDGE_SHARE):
        proposal[rate_place] += step
        step = hyperprior.log_rate_ratios(hyper, offsets, part)[1]
        step -= hyperprior.log_rate_ratios(hyper, proposal, part)[1]
    for place in var_places:
        if place != FIXED:
            proposal[place] = offsets[place] + step


@borrowing
def _record_log_ratio(
    statistics: tuple[np.ndarray, TabulatedPrior, TabulatedPrior],
    j: int,
    cavity: Cavity,
    slab: Slab,
    inclusion: float,
    exclusion: float,
    measure: Compiled,
) -> None:
    """Add the logarithm of entry j's evidence under the new prior over that under the old."""
    log_ratio, new, old = statistics
    log_ratio[0] += log_mass(new, j, cavity, measure) - log_mass(old, j, cavity, measure)


@jit
def _jump(
    chunk: int,
    c: int,
    stop: int,
    ensemble: Ensemble,
    family: Family,
    walk: Walk,
    parts: np.ndarray,
    proposals: np.ndarray,
    changes: np.ndarray,
    saved: _Saved,
    measure: Compiled,
    draw: Compiled,
) -> None:
    """Try to take chain c to other parameters of one of these `parts`."""
    chain = chain_of(ensemble, c)
    generator = side_generator(ensemble.chains, c)
    offsets = walk.offsets[c]
    proposal = proposals[c]
    part = parts[int(uniform(generator) * len(parts))]
    _propose(family.hyperprior, offsets, part, proposal, generator)
    new = prior_of(ensemble, len(proposals) + c)
    hyperprior.write_table(family, proposal, new.pieces, changes[c])
    _copy(chain.x, saved.x[c])
    _copy(chain.pieces, saved.pieces[c])
    _copy(chain.residual, saved.residuals[c])

    log_ratio = changes[c, 0, 0]  # which has served its purpose
    log_ratio[0] = hyperprior.log_hyperprior(family.hyperprior, proposal, part)
    log_ratio[0] -= hyperprior.log_hyperprior(family.hyperprior, offsets, part)
    sweep = next_sweep(ensemble, c, uniform(generator) < 0.5)
    statistics = log_ratio, new, prior_of(ensemble, c)
    draw_entries(ensemble.columns, new, chain, sweep, measure, draw, _record_log_ratio, statistics)

    walk.jumps[c, 0] += 1
    if math.log(uniform(generator)) < log_ratio[0]:
        walk.jumps[c, 1] += 1
        _copy(proposal, offsets)
    else:
        _copy(saved.x[c], chain.x)
        _copy(saved.pieces[c], chain.pieces)
        _copy(saved.residuals[c], chain.residual)
