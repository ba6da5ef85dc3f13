"""Markov chains run in stages that double in length, until they agree or the effort is spent.

All stages but the last are the warm-up. A likelihood that is not Gaussian is replaced by a site for
each row, as in expectation propagation, which is matched to the draws of the stage before.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Csr
from fastgamp.common.accuracy import warn_of_accuracy
from fastgamp.common.progress import progress_bar
from fastgamp.gaussian.system import standard_normal
from fastgamp.kernels.parallel import even_bounds, over_chunks
from fastgamp.likelihoods import Likelihood
from fastgamp.methods import Messages, sites
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.methods.base import GivenModels
from fastgamp.model.base import Message
from fastgamp.model.pieces import Normal, shares
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.cavities import row_cavities
from fastgamp.posteriors.sampling.collapsed import CollapsedSampler, can_collapse
from fastgamp.posteriors.sampling.gibbs import GibbsSampler
from fastgamp.posteriors.sampling.pieces import tabulate
from fastgamp.posteriors.sampling.sampled import SampledPosterior, moments_of_z
from fastgamp.posteriors.sampling.state import Chains, Target
from fastgamp.priors import Prior

CHAINS = 4
# The first stage that may count has about this much work for each chain: a tenth of a second.
FIRST_STAGE_WORK = 5e7
# No later stage has more than this, which takes some seconds.
MAX_STAGE_WORK = 1e9
# The first stage has between so many sweeps, and a chain keeps between so many draws of any stage.
LEAST_DRAWS = 250
MOST_DRAWS = 2000
# The kept draws have about this many non-zero entries at most, which take 60 MB.
KEPT_ENTRIES = 5e6
# A stage of the warm-up is this share of the first stage, and there are at most so many.
WARM_UP_SHARE = 0.4
MAX_WARM_UPS = 10
# Ctrl-C waits for a compiled call, so one has at most this much work.
CALL_WORK = 20_000_000
# A chain stores about this many entries of x in one call.
PATH_ENTRIES = 100_000
# With this share of the variance between halves of chains, a mean errs by 0.05 standard deviations.
AGREED = 0.02
# With this share, R-hat is 1.1.
DISAGREED = 0.17
# Below this inclusion probability, disagreement about an entry's mean counts for less.
RARE_INCLUSION = 0.05
# Sites have settled if they move z by this many standard deviations, which a warm-up just resolves.
SETTLED_SHIFT = 0.1
# A site's variance is at least this share of z's mean square, or evidence would be rounding error.
LEAST_SITE_VAR = 1e-10
# However sure the solver is, a piece keeps this share of its prior probability at the start. So a
# chain that starts from nothing finds each entry's spike.
LEAST_START_SHARE = 1e-12


class Stage(NamedTuple):
    """The outcome of one stage. Each array has a row for each half of each chain.

    Attributes
    ----------
    inclusion : ndarray
        The probability that each entry is not 0.
    offset, squared_offset : ndarray
        The first two moments of x about the chains' centre.
    draws : csr_array
        Those that were kept, from all the chains.
    """

    inclusion: np.ndarray
    offset: np.ndarray
    squared_offset: np.ndarray
    draws: Csr

    @property
    def var(self) -> np.ndarray:
        """The variance of each entry, over all the chains."""
        return np.maximum(self.squared_offset.mean(axis=0) - abs(self.offset.mean(axis=0)) ** 2, 0)

    def disagreement(self) -> np.ndarray:
        """Return the share of each entry's variance that lies between halves: ``1 - 1 / R_hat^2``.

        The variance of its inclusion probability, over the most that can be, counts if it is more.
        """
        var = self.var
        of_mean = np.divide(self.offset.var(axis=0), var, out=np.zeros_like(var), where=var > 0)
        # A rare event adds little to anything, but one visit to it is most of a tiny variance.
        importance = np.minimum(self.inclusion.mean(axis=0) / RARE_INCLUSION, 1)
        return np.maximum(of_mean * importance, 4 * self.inclusion.var(axis=0))


def sample_posterior(job: Job, messages: Messages, given: GivenModels) -> SampledPosterior:
    """Return the posterior, by chains that start around the means of these messages."""
    rows, columns = messages
    runner = _StageRunner(job, rows, columns)
    for _ in range(MAX_WARM_UPS):
        stage = runner.run(WARM_UP_SHARE * runner.first_length(), "warm-up")
        if runner.match_sites(stage.draws) <= SETTLED_SHIFT:
            break

    centre = runner.chains.centre
    centre[:] = runner.chains.x.mean(axis=0)
    length = runner.first_length()
    while True:
        target = runner.target
        stage = runner.run(length, "sweeps")
        shift = runner.match_sites(stage.draws)
        disagreement = stage.disagreement()
        length *= 2
        has_settled = disagreement.max() <= AGREED and shift <= SETTLED_SHIFT
        if has_settled or length * runner.sampler.work > MAX_STAGE_WORK * job.effort:
            break
    _warn_if_unsettled(disagreement, shift)
    return SampledPosterior(
        job,
        mean=centre + stage.offset.mean(axis=0),
        var=stage.var,
        inclusion=stage.inclusion.mean(axis=0),
        draws=stage.draws,
        target=target,
        likelihood=rows.model,
    )


class _StageRunner:
    """The chains, the sampler that suits them, and their present target."""

    def __init__(self, job: Job, rows: Message[Likelihood], columns: Message[Prior]) -> None:
        self._job = job
        self._rows = rows
        rng = np.random.default_rng([job.seed, 3])
        x, x_var = columns.outputs()[0]
        offsets = np.sqrt(x_var) * standard_normal(rng, (CHAINS, len(x)), job.layout.dtype)
        self.chains = Chains.around(x, offsets, 1 + PATH_ENTRIES // len(x), rng)
        self.target = _matching_target(rows, columns.model)
        self.sampler = self._choose_sampler(columns, rng)

    def first_length(self) -> float:
        """Return the sweeps of the first stage that may count, from where the chains are."""
        affordable = max(FIRST_STAGE_WORK / self.sampler.work, LEAST_DRAWS)
        return min(affordable, MOST_DRAWS) * self._job.effort

    def run(self, length: float, title: str) -> Stage:
        """Make about `length` sweeps of each chain, in calls short enough to be interrupted."""
        from scipy.sparse import csr_array, vstack

        job = self._job
        chains = self.chains
        count, path_length, n = chains.path.shape
        bounds = even_bounds(count, min(job.threads, count))
        advance = over_chunks(self.sampler.task(self.target), bounds, CALL_WORK, job.threads)
        half = max(round(length / 2), 1)
        means = []
        draws = []
        done = 0
        with progress_bar(title, 2 * half, job.progress) as bar:
            for end in (half, 2 * half):
                chains.sums[:] = 0
                while done < end:
                    # The first calls are the shortest, since work may grow as the chains settle.
                    affordable = 1 + int(CALL_WORK / self.sampler.work)
                    sweeps = min(affordable, 1 + done, path_length, end - done)
                    chains.sweeps_per_call[0] = sweeps
                    advance()
                    if done == 0:
                        thinning = self._thinning(2 * half)
                    kept = chains.path[:, -done % thinning : sweeps : thinning]
                    draws.append(csr_array(kept.reshape(-1, n)))
                    done += sweeps
                    bar.advance(sweeps)
                means.append(chains.sums / half)
        inclusion, offset, squared_offset = np.concatenate(means).transpose(2, 0, 1)
        return Stage(inclusion.real, offset, squared_offset.real, vstack(draws, format="csr"))

    def match_sites(self, draws: Csr) -> float:
        """Move the target's sites towards those that suit the draws.

        Return how far the whole of that move would take z, in standard deviations.
        """
        if self._rows.model.traits.gaussian:
            return 0.0
        old = self.target
        z, z_var = moments_of_z(self._job.explicit_A, draws)
        p, p_var = row_cavities(old, z, z_var)
        new = _matching_target(self._rows._replace(denoiser_input=p, cavity=p_var), old.prior)
        weights_step = new.weights - old.weights
        weighted_y_step = new.weighted_y - old.weighted_y
        self.target = Target(
            old.prior,
            old.weights + EP_THETA * weights_step,
            old.weighted_y + EP_THETA * weighted_y_step,
        )
        mean_moves = abs(weighted_y_step - weights_step * z) ** 2 * z_var
        variance_moves = (weights_step * z_var) ** 2 / 2
        effective_dof = max(np.sum(old.weights * z_var), 1.0)
        return math.sqrt(np.sum(mean_moves + variance_moves) / effective_dof)

    def _choose_sampler(
        self, columns: Message[Prior], rng: np.random.Generator
    ) -> GibbsSampler | CollapsedSampler:
        """Return the collapsed sampler if both the prior and the solver expect few effects."""
        job = self._job
        A = job.explicit_A
        data_precision = self.target.data_precision(A)
        table = tabulate(self.target.prior, data_precision, job.layout.dtype, absorb=False)
        pieces = list(map(Normal, table.log_mass, table.mean, table.var))
        by_prior = shares(pieces)
        by_solver = shares([each.given(columns.denoiser_input, columns.cavity) for each in pieces])
        if not can_collapse(A, table, max(by_prior[1:].sum(), by_solver[1:].sum())):
            return GibbsSampler(A, self.chains)
        probabilities = np.maximum(by_solver, LEAST_START_SHARE * by_prior)
        return CollapsedSampler(A, self.chains, probabilities, rng, job.threads)

    def _thinning(self, length: int) -> int:
        """Return the sweeps between two kept draws, in a stage of this `length`."""
        x = self.chains.x
        affordable = KEPT_ENTRIES / (len(x) + int(np.count_nonzero(x)))
        wanted = MOST_DRAWS * max(self._job.effort, 1)
        return max(int(length / max(min(affordable, wanted), LEAST_DRAWS)), 1)


def _matching_target(rows: Message[Likelihood], prior: Prior) -> Target:
    """Return the target whose sites match the likelihood's denoiser at this message."""
    (s, _), (z, _) = rows.outputs()
    site_var = sites.matching_sites(rows)
    y = z - site_var * s
    # A poor z or the mean of a flat site may be huge, so the smaller gives the scale.
    mean_square = min(np.mean(abs(z) ** 2), np.mean(abs(y) ** 2))
    weights = 1 / np.maximum(site_var, LEAST_SITE_VAR * mean_square)
    return Target(prior, weights, weights * y)


def _warn_if_unsettled(disagreement: np.ndarray, shift: float) -> None:
    """Warn if the chains disagree on any entry, or if the sites still shift z."""
    stuck = np.flatnonzero(~(disagreement <= DISAGREED))
    if len(stuck):
        worst = ", ".join(map(str, stuck[np.argsort(-disagreement[stuck])][:5]))
        warn_of_accuracy(
            f"The sampler's chains disagree on {len(stuck)} of the {len(disagreement)} entries of"
            f" x, most of all on {worst}, so the figures of those should not be trusted."
            " A larger effort gives the chains longer."
        )
    if not shift <= 2 * SETTLED_SHIFT:
        warn_of_accuracy(
            "The sampler's Gaussian approximation of the likelihood has not settled: it still moves"
            f" z by {shift:.2g} standard deviations. A larger effort gives it longer."
        )
