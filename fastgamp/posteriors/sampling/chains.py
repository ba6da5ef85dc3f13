"""Markov chains run in stages that double in length, until they agree or the effort is spent.

All stages but the last are the warm-up. Each begins with a search for clusters of columns. A
likelihood that is not Gaussian is replaced by a site for each row, as in expectation propagation,
which is matched to the draws of the stage before. Any parameters of a likelihood that the chains do
not draw are learned again from those.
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
from fastgamp.methods import Messages
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.methods.base import GivenModels
from fastgamp.methods.learning import Evidence, Learning
from fastgamp.model.base import Message
from fastgamp.model.pieces import Normal, shares
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling import collapsed
from fastgamp.posteriors.sampling.cavities import row_cavities
from fastgamp.posteriors.sampling.hyperprior import NOISE
from fastgamp.posteriors.sampling.pieces import PieceTable, tabulate
from fastgamp.posteriors.sampling.sampled import SampledPosterior, moments_of_z
from fastgamp.posteriors.sampling.sampler import Collapse, Sampler
from fastgamp.posteriors.sampling.state import Chains, Target
from fastgamp.posteriors.sampling.unknowns import Unknowns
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
# A result's own figures come with no warning if such entries hold under this share of the variance.
SLIGHT_DOUBT = 0.05
# Below this inclusion probability, disagreement about an entry's mean counts for less.
RARE_INCLUSION = 0.05
# Sites have settled if they move z by this many standard deviations, which a warm-up just resolves.
SETTLED_SHIFT = 0.1
# The search for clusters may add this share to the work of a stage.
SEARCH_SHARE = 0.4
# After each stage, a likelihood that learns takes this many steps.
LEARNING_STEPS = 3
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
    """Return the posterior, by chains that start around the means of these messages.

    It is averaged over the parameters that the `given` models leave to be learned.
    """
    runner = _StageRunner(job, messages, given)
    for _ in range(MAX_WARM_UPS):
        stage = runner.run(WARM_UP_SHARE * runner.first_length(), "GIBBS warm-up")
        if runner.match_sites(stage.draws) <= SETTLED_SHIFT:
            break

    centre = runner.chains.centre
    centre[:] = runner.chains.x.mean(axis=0)
    length = runner.first_length()
    while True:
        stage = runner.run(length, "GIBBS sweeps")
        target, likelihood = runner.typical_models()
        shift = runner.match_sites(stage.draws)
        disagreement = stage.disagreement()
        length *= 2
        has_settled = disagreement.max() <= AGREED / min(job.effort, 1) and shift <= SETTLED_SHIFT
        if has_settled or length * runner.sampler.work > MAX_STAGE_WORK * job.effort:
            break
    # Among very many entries, brief chains always disagree on a few.
    in_doubt = stage.var[disagreement > DISAGREED].sum()
    if not (job.is_brief and in_doubt < SLIGHT_DOUBT * stage.var.sum() and shift <= SETTLED_SHIFT):
        _warn_if_unsettled(disagreement, shift)
    return SampledPosterior(
        job,
        mean=centre + stage.offset.mean(axis=0),
        var=stage.var,
        inclusion=stage.inclusion.mean(axis=0),
        draws=stage.draws,
        target=target,
        likelihood=likelihood,
        is_averaged=given[1].learns,
    )


class _StageRunner:
    """The chains, the sampler that suits them, and their present target."""

    def __init__(self, job: Job, messages: Messages, given: GivenModels) -> None:
        rows, columns = messages
        A = job.explicit_A
        self._job = job
        self._rows = rows
        rng = np.random.default_rng([job.seed, 3])
        x, x_var = columns.outputs()[0]
        offsets = np.sqrt(x_var) * standard_normal(rng, (CHAINS, len(x)), job.layout.dtype)
        self.chains = Chains.around(x, offsets, 1 + PATH_ENTRIES // len(x), rng)

        self._unknowns = unknowns = Unknowns(given, messages, CHAINS)
        self.target = Target.matching(rows, unknowns.base)
        data_precision = self.target.data_precision(A)
        table = tabulate(unknowns.base, data_precision, job.layout.dtype)
        unknowns.start(unknowns.family(table, data_precision), messages, self.target.weights)
        collapse = Collapse(
            collapsed.most_active(A, table), unknowns.walk.active_counts, job.threads
        )
        if collapse.active_counts.min() <= collapse.most_active:
            priors = map(unknowns.prior_at, unknowns.walk.offsets)
            tables = [tabulate(prior, data_precision, job.layout.dtype) for prior in priors]
            self._draw_pieces(tables, columns, rng)
        self.sampler = Sampler(A, self.chains, collapse, unknowns)

        self._learning = None
        is_scale_free = rows.model.traits.sign_only and unknowns.learns_scale
        if given[0].learns and not (unknowns.learns_noise or is_scale_free):
            scales = (rows.model.power(lambda values: float(np.mean(values))) or 1.0,)
            self._learning = Learning(given[0], scales, job.layout.is_complex, rows.model)

    def typical_models(self) -> tuple[Target, Likelihood]:
        """Return the target and the likelihood at the last stage's mean offsets."""
        unknowns = self._unknowns
        offsets = unknowns.mean_offsets()
        target = self.target._replace(prior=unknowns.prior_at(offsets))
        likelihood = unknowns.likelihood_at(offsets, self._rows.model)
        return target.in_noise(math.exp(offsets[NOISE])), likelihood

    def first_length(self) -> float:
        """Return the sweeps of the first stage that may count, from where the chains are."""
        affordable = max(FIRST_STAGE_WORK / self.sampler.work, LEAST_DRAWS)
        effort = self._job.effort
        # A small effort is to be quick also where each sweep is, and the count is at its limit.
        return min(affordable, MOST_DRAWS * min(effort, 1) ** 0.5) * effort

    def run(self, length: float, title: str) -> Stage:
        """Make about `length` sweeps of each chain, in calls short enough to be interrupted."""
        from scipy.sparse import csr_array, vstack

        job = self._job
        chains = self.chains
        count, path_length, n = chains.path.shape
        bounds = even_bounds(count, min(job.threads, count))
        search_work = SEARCH_SHARE * count * length * self.sampler.work
        task = self.sampler.task(self.target, self.sampler.find_clusters(self.target, search_work))
        advance = over_chunks(task, bounds, job.threads)
        self._unknowns.walk.sums[:] = 0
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
        if self._rows.model.traits.gaussian and not self._learning:
            return 0.0
        old = self.target
        z, z_var = moments_of_z(self._job.explicit_A, draws)
        p, p_var = row_cavities(old, z, z_var)
        self._rows = self._rows._replace(denoiser_input=p, cavity=p_var)
        if self._learning:
            for _ in range(LEARNING_STEPS):
                self._learning.advance(Evidence.of(self._rows, np.ones(len(p))), theta=1.0)
            self._rows = self._rows._replace(model=self._learning.model)
        new = Target.matching(self._rows, old.prior)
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

    def _draw_pieces(
        self, tables: list[PieceTable], columns: Message[Prior], rng: np.random.Generator
    ) -> None:
        """Start each chain from a draw of the pieces of its table, given the solver's cavities.

        If they share one prior, so that the lost can be told by their evidence, every other chain
        starts with each entry in its first possible piece, which is the spike if there is one.
        """
        chains = self.chains
        levels = rng.random(chains.x.shape)
        if not self._unknowns:
            levels[1::2] = 0
        for c, table in enumerate(tables):
            pieces = list(map(Normal, table.log_mass, table.mean, table.var))
            posterior = [each.given(columns.denoiser_input, columns.cavity) for each in pieces]
            probabilities = np.maximum(shares(posterior), LEAST_START_SHARE * shares(pieces))
            cumulative = np.cumsum(probabilities, axis=0)
            chains.pieces[c] = np.argmax(cumulative > levels[c] * cumulative[-1], axis=0)
        chains.x[chains.pieces == 0] = 0

    def _thinning(self, length: int) -> int:
        """Return the sweeps between two kept draws, in a stage of this `length`."""
        x = self.chains.x
        affordable = KEPT_ENTRIES / (len(x) + int(np.count_nonzero(x)))
        wanted = MOST_DRAWS * max(self._job.effort, 1)
        return max(int(length / max(min(affordable, wanted), LEAST_DRAWS)), 1)


def _warn_if_unsettled(disagreement: np.ndarray, shift: float) -> None:
    """Warn if the chains disagree on any entry, or if the sites still shift z."""
    stuck = np.flatnonzero(~(disagreement <= DISAGREED))
    if len(stuck):
        worst = ", ".join(map(str, stuck[np.argsort(-disagreement[stuck])][:5]))
        warn_of_accuracy(
            f"The sampler's chains disagree on {len(stuck)} of the {len(disagreement)} entries of"
            f" x, most of all on {worst}, so the figures of those should not be trusted."
            " A larger effort in fastgamp.posterior gives the chains longer."
        )
    if not shift <= 2 * SETTLED_SHIFT:
        warn_of_accuracy(
            "The sampler's Gaussian approximation of the likelihood has not settled: it still moves"
            f" z by {shift:.2g} standard deviations. A larger effort gives it longer."
        )
