"""Runs chains in stages that double in length, until they agree or the effort is spent.

All stages but the last are the warm-up. A likelihood that is not Gaussian is replaced by a site for
each row, as in expectation propagation, which is matched to the last stage's draws.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr
from fastgamp.kernels.parallel import even_bounds, over_chunks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.correlation import squared_norms
from fastgamp.methods import Messages, sites
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.model.base import Message
from fastgamp.model.pieces import Normal, shares
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling import collapsed
from fastgamp.posteriors.sampling.gibbs import Gibbs
from fastgamp.posteriors.sampling.sampled import Sampled, cavities
from fastgamp.posteriors.sampling.state import Chains, Target
from fastgamp.posteriors.sampling.table import can_be_zero, table_of
from fastgamp.priors import Prior
from fastgamp.solver.result import warn_of_accuracy

# Of MAX_ROUNDS, ROUND_TOL: of matching sites; the second is in standard deviations.
MAX_ROUNDS = 10
# The second is over the first stage that counts.
CHAINS = 4
WARM_UP = 0.4
# Of a stage: a tenth of a second, and some seconds.
LEAST_SAMPLING = 5e7
MOST_SAMPLING = 1e9
# Draws are kept by each chain; 60 MB in all.
LEAST_SWEEPS = 250
DRAWS = 2000
DRAW_ENTRIES = 5e6
# Between two chances to be interrupted.
CALL_WORK = 20_000_000
PATH_ENTRIES = 100_000
# Variance between halves of chains: an error of 0.05 sd; R-hat 1.1.
AGREED = 0.02
DISAGREED = 0.17
# An inclusion probability below which disagreement counts for less.
RARE = 0.05
# In standard deviations, which the draws of a warm-up can just resolve.
SITE_SHIFT = 0.1
# Of z's power; with less, a column's evidence would be rounding error.
LEAST_NOISE = 1e-10

Sampler = Gibbs | collapsed.Collapsed


class Stage(NamedTuple):
    """The moments have a row for each half of each chain."""

    included: np.ndarray
    offset: np.ndarray
    square: np.ndarray
    draws: Csr

    @property
    def var(self) -> np.ndarray:
        return np.maximum(self.square.mean(axis=0) - abs(self.offset.mean(axis=0)) ** 2, 0)

    def scatter(self) -> np.ndarray:
        """The share of each entry's variance that lies between the halves: ``1 - 1 / R_hat^2``.

        Doubt about its inclusion counts too, where that is more.
        """
        # A rare event adds little to anything, but one visit to it is most of a tiny variance.
        included, var = self.included.mean(axis=0), self.var
        weight = np.minimum(included / RARE, 1)
        of_mean = np.divide(self.offset.var(axis=0), var, out=0 * var, where=var > 0)
        return np.maximum(of_mean * weight, 4 * self.included.var(axis=0))


def sampled(job: Job, messages: Messages) -> Sampled:
    """The posterior, by chains that start around the means of these messages."""
    (rows, columns), rng = messages, np.random.default_rng([job.seed, 3])
    (x, x_var), n = columns.outputs()[0], job.A.shape[1]
    target, offsets = _target(rows, columns.model), job.normal(rng, CHAINS, n)
    chains = Chains.around(x, np.sqrt(x_var) * offsets, 1 + PATH_ENTRIES // n, rng)
    sampler = _sampler(job, chains, target, columns, rng)

    def shortest() -> float:
        affordable = max(LEAST_SAMPLING / sampler.work, LEAST_SWEEPS)
        return min(affordable, DRAWS) * job.effort

    is_gaussian, shift = rows.model.traits.gaussian, math.inf
    for _ in range(1 if is_gaussian else MAX_ROUNDS):
        stage = _stage(job, chains, sampler, target, shortest() * WARM_UP, "warm-up")
        if not is_gaussian:
            target, shift = _matched(job, target, rows, stage.draws)
        if shift <= SITE_SHIFT:
            break
    length, chains.centre[:] = shortest(), chains.x.mean(axis=0)
    while True:
        stage, used = _stage(job, chains, sampler, target, length, "sweeps"), target
        target, shift = (used, 0.0) if is_gaussian else _matched(job, used, rows, stage.draws)
        scatter, length = stage.scatter(), 2 * length
        is_spent = length * sampler.work > MOST_SAMPLING * job.effort
        if is_spent or (scatter.max() <= AGREED and shift <= SITE_SHIFT):
            break
    _warn_of(scatter, shift)
    moments = chains.centre + stage.offset.mean(axis=0), stage.var, stage.included.mean(axis=0)
    return Sampled(job, *moments, stage.draws, used, can_be_zero(columns.model, n))


def _target(rows: Message[Likelihood], prior: Prior) -> Target:
    """With the sites that match the likelihood's denoiser."""
    (s, _), (z, _) = rows.outputs()
    spreads = sites.own_spreads(rows)
    data = z - spreads * s
    power = min(np.mean(abs(z) ** 2), np.mean(abs(data) ** 2))  # a poor z or a flat site is huge
    weights = 1 / np.maximum(spreads, LEAST_NOISE * power)
    return Target(prior, weights, weights * data)


def _matched(job: Job, old: Target, rows: Message[Likelihood], draws: Csr) -> tuple[Target, float]:
    """Sites that suit the draws better, and how far they move z, in deviations."""
    z, z_var, p, p_var = cavities(job.entries, old, draws)
    new = _target(rows._replace(denoiser_input=p, cavity=p_var), old.prior)
    weights, pull = new.weights - old.weights, new.pull - old.pull
    moves = abs(pull - weights * z) ** 2 * z_var + (weights * z_var) ** 2 / 2
    shift = math.sqrt(moves.sum() / max(np.sum(old.weights * z_var), 1.0))
    theta = EP_THETA
    return Target(old.prior, old.weights + theta * weights, old.pull + theta * pull), shift


def _sampler(
    job: Job, chains: Chains, target: Target, columns: Message[Prior], rng: np.random.Generator
) -> Sampler:
    A = job.entries
    table = table_of(target.prior, squared_norms(A, target.weights), A.dtype, is_applied=False)
    pieces = list(map(Normal, table.log_mass, table.mean, table.var))
    expected = shares(pieces)
    found = shares([piece.given(columns.denoiser_input, columns.cavity) for piece in pieces])
    if not collapsed.is_suited(table, A, max(expected[1:].sum(), found[1:].sum())):
        return Gibbs(A, chains)
    # However sure the solver is, a chain that starts from nothing must find each entry's spike.
    return collapsed.Collapsed(A, chains, np.maximum(found, 1e-12 * expected), rng, job.threads)


def _stage(
    job: Job, chains: Chains, sampler: Sampler, target: Target, length: float, title: str
) -> Stage:
    """About `length` sweeps of each chain, in calls so short that they can be interrupted."""
    from scipy.sparse import csr_array, vstack

    (count, room, n), half = chains.path.shape, max(round(length / 2), 1)
    bounds = even_bounds(count, min(job.threads, count))
    run = over_chunks(sampler.task(target), bounds, CALL_WORK, job.threads)
    sums, draws, done, thinning = [], [], 0, 0
    with job.showing(title, 2 * half) as show:
        for end in (half, 2 * half):
            chains.sums[:] = 0
            while done < end:
                # The first calls are shorter still, since the work may grow as the chains settle.
                size = min(1 + int(CALL_WORK / sampler.work), 1 + done, room, end - done)
                chains.plan[0] = size
                run()
                thinning = thinning or _thinning(chains.x, 2 * half, job.effort)
                kept = chains.path[:, -done % thinning : size : thinning]
                draws.append(csr_array(kept.reshape(-1, n)))
                done += size
                show(size)
            sums.append(chains.sums / half)
    included, offset, square = np.concatenate(sums).transpose(2, 0, 1)
    return Stage(included.real, offset, square.real, vstack(draws, format="csr"))


def _thinning(x: np.ndarray, length: int, effort: float) -> int:
    """The sweeps between two draws that are kept."""
    room = DRAW_ENTRIES / (len(x) + int(np.count_nonzero(x)))
    return max(int(length / max(min(room, DRAWS * max(effort, 1)), LEAST_SWEEPS)), 1)


def _warn_of(scatter: np.ndarray, shift: float) -> None:
    if len(stuck := np.flatnonzero(~(scatter <= DISAGREED))):
        worst = ", ".join(map(str, stuck[np.argsort(-scatter[stuck])][:5]))
        warn_of_accuracy(
            f"The sampler's chains disagree on {len(stuck)} of the {len(scatter)} entries of x,"
            f" most of all on {worst}, so the figures of those should not be trusted."
            " A larger effort gives the chains longer."
        )
    if not shift <= 2 * SITE_SHIFT:
        warn_of_accuracy(
            "The sampler's Gaussian approximation of the likelihood has not settled: it still moves"
            f" z by {shift:.2g} standard deviations. A larger effort gives it longer."
        )
