"""Puts the moves together. One step of a chain is:

1. a sweep over the entries, collapsed or single-site, which also sums their moments;
2. joint draws of some clusters of nearly dependent columns;
3. if anything was learned, now and then a jump, and a draw of the parameters given x.

The choices among the moves are random, and depend on the chain's parameters but not on its x. So
each keeps the posterior. A move that a problem does not need is not compiled.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.calls import call
from fastgamp.kernels.column_major import ByColumn
from fastgamp.kernels.jit import borrowing, inline, jit
from fastgamp.kernels.rng import uniform
from fastgamp.kernels.task import Task, span
from fastgamp.matrices import Matrix
from fastgamp.methods.learning import MAX_OFFSET
from fastgamp.posteriors.sampling import collapsed
from fastgamp.posteriors.sampling.clusters import Clusters, cluster_task, visit_rates
from fastgamp.posteriors.sampling.ensemble import (
    Ensemble,
    chain_of,
    next_sweep,
    prior_of,
    side_generator,
)
from fastgamp.posteriors.sampling.gibbs import (
    Cavity,
    Columns,
    Compiled,
    Slab,
    distribution_functions,
    draw_entries,
)
from fastgamp.posteriors.sampling.hyperprior import NOISE
from fastgamp.posteriors.sampling.learning import (
    Rows,
    Walk,
    jump_task,
    jumping_parts,
    parameter_task,
)
from fastgamp.posteriors.sampling.pieces import tabulate
from fastgamp.posteriors.sampling.search import Search, by_column
from fastgamp.posteriors.sampling.state import (
    LEAST_SITE_VAR,
    VISIT_WORK,
    Chains,
    Target,
    add_moments,
)
from fastgamp.posteriors.sampling.unknowns import Unknowns

# With more active entries than this, only a share of the sweeps are collapsed, at the same cost.
FREELY_COLLAPSED = 20.0
# The clusters may take this share of a sweep's work, or this much if it is a single-site one.
CLUSTER_SHARE = 0.5
LEAST_CLUSTER_WORK = 5000.0
# If effects have been missed, a chain that expects this many times another's count is given up.
FAR_DENSER = 10.0
# A step jumps with at least the first chance, and else with this multiple of the jumps' success.
LEAST_JUMP_CHANCE = 0.1
JUMPS_PER_SUCCESS = 1.5


class Collapse(NamedTuple):
    """When sweeps may be collapsed, and on how many threads."""

    most_active: float
    active_counts: np.ndarray  # what each chain expects, which its learned parameters change
    threads: int


class _Moves(NamedTuple):
    """The tasks of a step, of which any may be None."""

    collapsed: Task | None
    single_site: Task | None
    clusters: Task | None
    jump: Task | None
    parameters: Task | None


class Sampler:
    """Advances chains on any matrix with readable entries, under any prior that has pieces.

    Without `collapse`, a step depends only on the chains' x and generators, and on the arguments of
    `task`. Without `unknowns`, the parameters are those of the target.

    Attributes
    ----------
    search : Search
        What `find_clusters` has found out about A so far.
    """

    def __init__(
        self,
        A: Matrix,
        chains: Chains,
        collapse: Collapse | None = None,
        unknowns: Unknowns | None = None,
    ) -> None:
        self._A = A
        self._chains = chains
        self._collapse = collapse or Collapse(-1.0, np.zeros(len(chains.x)), 1)
        self._unknowns = unknowns
        self.search = Search(A)
        self._log_evidence = np.full(len(chains.x), np.nan)
        self._weights = np.zeros(0)
        self._gram: np.ndarray | None = None
        self._clusters: Clusters | None = None  # the last task's, while the columns stay the same
        self._cluster_work = 0.0
        self._jump_chance = 0.0
        if unknowns and len(jumping_parts(unknowns.places)):
            self._jump_chance = 0.5

    @property
    def work(self) -> float:
        """That of a step from where the chains are, in multiply-adds."""
        work = self._sweep_work() + self._cluster_work
        if self._unknowns:
            n = self._A.shape[1]
            work += self._jump_chance * (self._single_site_work() + 2 * VISIT_WORK * n)
            work += VISIT_WORK * (n / 4 + 50 * np.count_nonzero(self._unknowns.walk.widths))
        return work

    def find_clusters(self, target: Target, work: float) -> np.ndarray:
        """Return the members of the clusters that suit the chains' x, for about so much `work`."""
        columns, residuals, unit = self._pose(target)
        if self._unknowns:
            unit *= math.exp(-self._unknowns.walk.offsets[:, NOISE].mean())
        x = self._chains.x
        members = self.search.clusters(columns, unit, x, residuals.mean(axis=0), work, self._gram)
        if self._unknowns and self.search.has_missed_effects:
            _rescue_dense_chains(self._chains, self._unknowns.walk)
        return members

    def task(self, target: Target, members: np.ndarray, share: float = CLUSTER_SHARE) -> Task:
        """Return a task that continues a range of the chains, with clusters of these `members`.

        Those may take this `share` of a sweep's work.
        """
        chains = self._chains
        count = len(chains.x)
        if not self._unknowns:  # or else the chains' evidences are under different priors
            collapsed.rescue_lost_chains(chains, self._log_evidence)
        columns, residuals, unit = self._pose(target)
        table = tabulate(target.prior, unit * columns.squared_norms, chains.x.dtype)
        copies = count * (2 if self._jump_chance else 1) if self._unknowns else 1
        ensemble = Ensemble.of(columns, chains, residuals, unit, table, copies)
        measure, draw = distribution_functions(table)
        correlations = np.zeros(0)

        moves = _Moves(None, None, None, None, None)
        if self._gram is not None:
            correlations = target.correlations(self._A) / unit
            chunks = min(self._collapse.threads, count)
            task = collapsed.sweep_task(
                ensemble, self._gram, correlations, self._log_evidence, chunks
            )
            moves = moves._replace(collapsed=task)
        if self._unknowns or min(self._collapsed_shares()) < 1:
            moves = moves._replace(single_site=Task(_sweep, ensemble, measure, draw))
        self._cluster_work = 0.0
        if len(members):
            if self._clusters is None or self._clusters.members is not members:
                self._clusters = Clusters.of(columns, members, chains.x.dtype)
            clusters = self._clusters
            least_work = LEAST_CLUSTER_WORK * (1 - min(self._collapsed_shares()))
            work = max(share * self._sweep_work(), least_work)
            rates, self._cluster_work = visit_rates(columns, clusters, work)
            moves = moves._replace(clusters=cluster_task(ensemble, clusters, rates, draw))
        if self._unknowns:
            walk = self._unknowns.walk
            family = self._unknowns.family(table, unit * columns.squared_norms)
            rows = _rows(target, self._unknowns.row_count, correlations)
            moves = moves._replace(parameters=parameter_task(ensemble, family, walk, rows))
            if self._jump_chance:
                self._adapt_jumps(walk.jumps)
                moves = moves._replace(jump=jump_task(ensemble, family, walk, measure, draw))
        most_active = -1.0 if self._gram is None else self._collapse.most_active
        active_counts = self._collapse.active_counts
        return Task(_advance, chains, moves, active_counts, most_active, self._jump_chance)

    def _adapt_jumps(self, jumps: np.ndarray) -> None:
        """Set the chance of a jump by how many of the last task's were taken."""
        tried, taken = jumps.sum(axis=0)
        if tried:
            chance = JUMPS_PER_SUCCESS * taken / tried
            self._jump_chance = float(np.clip(chance, LEAST_JUMP_CHANCE, 1))
        jumps[:] = 0

    @functools.cached_property
    def _by_column(self) -> tuple[Matrix, ByColumn]:
        return by_column(self._A)

    def _collapsed_shares(self) -> list[float]:
        most_active, active_counts, _ = self._collapse
        return [_collapsed_share(count, most_active) for count in active_counts]

    def _has_gram(self) -> bool:
        """Return True if some chain can collapse its sweeps, or could before."""
        return self._gram is not None or max(self._collapsed_shares()) > 0

    def _sweeps_on_gram(self) -> bool:
        """Return True if single entries are cheaper to move by the Gram matrix than by A."""
        n = self._A.shape[1]
        most_moved = n if self._unknowns else self._collapse.active_counts.max()
        return self._has_gram() and most_moved * n <= 2 * self._A.costs.entries

    def _single_site_work(self) -> float:
        n = self._A.shape[1]
        if self._sweeps_on_gram():
            return n * (VISIT_WORK + np.count_nonzero(self._chains.pieces, axis=1).max())
        return n * VISIT_WORK + self._A.costs.entries

    def _sweep_work(self) -> float:
        """Return the mean work of the slowest chain's sweep."""
        shares = np.array(self._collapsed_shares())
        active_counts = np.count_nonzero(self._chains.pieces, axis=1)
        work = shares * collapsed.sweep_work(self._A.shape[1], active_counts)
        return float(np.max(work + (1 - shares) * self._single_site_work()))

    def _pose(self, target: Target) -> tuple[Columns, np.ndarray, float]:
        """Return the columns and the chains' residuals for weights of at most 1, and their unit.

        So weights that are all alike keep their columns when the noise changes.
        """
        unit = float(target.weights.max())
        target = target.in_noise(unit)
        is_gram_due = self._has_gram() and self._gram is None
        if is_gram_due or not np.array_equal(target.weights, self._weights):
            self._weights = target.weights
            self._columns = self._weighted_columns(target)
            self._clusters = None
        x = self._chains.x
        if self._columns.is_gram:
            return self._columns, target.correlations(self._A) - x @ self._gram, unit
        return self._columns, target.residuals(self._by_column[0], x), unit

    def _weighted_columns(self, target: Target) -> Columns:
        """Return the columns under a target's weights, and make the Gram matrix if it is due."""
        n = self._A.shape[1]
        ones = np.ones(n)
        if self._has_gram():
            gram = np.ascontiguousarray(self._A.gram(target.weights, self._collapse.threads))
            self._gram = gram
            if self._sweeps_on_gram():
                entries = ByColumn(np.arange(n + 1) * n, np.zeros(0, np.uint32), gram.ravel())
                columns = Columns.uncentred(entries, ones, ones, gram.diagonal().copy())
                return columns._replace(is_gram=True)
        A, entries = self._by_column
        return Columns.uncentred(entries, ones, target.weights, target.data_precision(A))


def _rescue_dense_chains(chains: Chains, walk: Walk) -> None:
    """Move each chain that is far denser than the sparsest to that one's state.

    Its slab is too narrow to take up large effects that cancel, so it would not notice them.
    """
    sparsest = np.argmin(walk.active_counts)
    is_dense = walk.active_counts > FAR_DENSER * max(walk.active_counts[sparsest], 1)
    for state in chains.x, chains.pieces, walk.offsets, walk.active_counts:
        state[is_dense] = state[sparsest]


def _rows(target: Target, count: float, correlations: np.ndarray) -> Rows:
    """Return what the noise is drawn from. It keeps the floor that `Target.matching` has."""
    unit = float(target.weights.max())
    energy = float(np.sum(abs(target.weighted_y / unit) ** 2 / (target.weights / unit)))
    floor = LEAST_SITE_VAR * unit * energy / np.sum(target.weights / unit)
    least_offset = min(math.log(floor + math.exp(-MAX_OFFSET)), 0.0)
    return Rows(count, unit, least_offset, energy, correlations)


@inline
def _collapsed_share(active_count: float, most_active: float) -> float:
    """Return the chance that a chain which expects so many active entries collapses a sweep."""
    if not active_count <= most_active:
        return 0.0
    return (FREELY_COLLAPSED / max(active_count, FREELY_COLLAPSED)) ** 2


@borrowing
def _record_moments(
    statistics: tuple[np.ndarray, np.ndarray],
    j: int,
    cavity: Cavity,
    slab: Slab,
    inclusion: float,
    exclusion: float,
    measure: Compiled,
) -> None:
    """Add entry j's conditional moments about a centre to its sums."""
    sums, centre = statistics
    add_moments(sums, j, exclusion, -centre[j], 0.0, is_spike=True)
    add_moments(sums, j, inclusion, slab.mean - centre[j], slab.var, is_spike=False)


@jit
def _sweep(
    chunk: int, c: int, stop: int, ensemble: Ensemble, measure: Compiled, draw: Compiled
) -> None:
    """Draw each entry of chain c given the others, and sum its moments."""
    prior = prior_of(ensemble, c)
    chain = chain_of(ensemble, c)
    sweep = next_sweep(ensemble, c, False)
    statistics = ensemble.chains.sums[c], ensemble.chains.centre
    draw_entries(ensemble.columns, prior, chain, sweep, measure, draw, _record_moments, statistics)


@jit
def _advance(
    chunk: int,
    start: int,
    stop: int,
    chains: Chains,
    moves: _Moves,
    active_counts: np.ndarray,
    most_active: float,
    jump_chance: float,
) -> None:
    """Advance chains `start` to `stop` by their sweeps per call, and store their paths."""
    for c in range(start, stop):
        generator = side_generator(chains, c)
        for step in range(chains.sweeps_per_call[0]):
            is_collapsed = uniform(generator) < _collapsed_share(active_counts[c], most_active)
            call(moves.collapsed if is_collapsed else moves.single_site, chunk, c, c + 1)
            call(moves.clusters, chunk, c, c + 1)
            if uniform(generator) < jump_chance:
                call(moves.jump, chunk, c, c + 1)
            call(moves.parameters, chunk, c, c + 1)
            for j in span(0, chains.x.shape[1]):
                chains.path[c, step, j] = chains.x[c, j]
