"""Relaxed belief propagation: GAMP without the assumption that each entry's share is small.

Every entry of A holds a message, which the kernels of `fastgamp.kernels.messages` update. They know
only Gaussian noise. Any other likelihood is replaced by a site on each row, which is matched to it
before every sweep.

Updating the columns in turn is stable where updating all at once is not. A batch of columns that
touches a small share of the rows is as good as in turn, and is enough work to share among threads.
In a long column the denoiser is linearised about the column's mean, which saves a call for each
entry.

A real entry takes 28 bytes, or 24 if single precision holds the values.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian.cost import memory_budget
from fastgamp.gaussian.system import explicit_matrix
from fastgamp.kernels import messages as kernels
from fastgamp.kernels.memory import LINE_BYTES
from fastgamp.kernels.messages import START, STOP, BatchBuffers, Graph
from fastgamp.kernels.parallel import balanced_bounds, over_chunks, over_range, over_stages
from fastgamp.kernels.task import Static, Task
from fastgamp.matrices.entries import ALL, in_double
from fastgamp.methods import sites
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, SEPARABLE, Need, Snapshot
from fastgamp.methods.misfit import MisfitEstimator
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.propagation import Iterates, Propagation
from fastgamp.methods.work import unfused_step_work
from fastgamp.model.base import Slot
from fastgamp.priors import Prior

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A site is at least this share of ``cavity + site``. That is far less than EP needs, because BP
# does not find its cavities by subtracting the sites.
BP_MARGIN = 1e-12
# A row's running sum has rounding errors in proportion to its p_var when it was last summed afresh.
# A noise variance below this share of that would feel them.
MIN_NOISE_SHARE = 1e-8
# A batch has this many entries for each row of A, so that few of its columns meet in a row.
BATCH_ENTRIES_PER_ROW = 0.25
# It has no more entries than this, so that it stays in the cache.
MAX_BATCH_ENTRIES = 32_768
# A thread's chunk of a batch has at least this many entries, which repay its wait for the others.
MIN_BATCH_CHUNK = 500
# With this many entries in a column, a message differs from x by under a quarter of a deviation.
LONG_COLUMN = 20
# A pass over an entry and its message costs about this many multiply-adds of a plain sweep.
ENTRY_WORK = 6
# Laying out the graph costs about this many, and a usual run takes so many steps.
SET_UP_SWEEPS = 30
USUAL_STEPS = 25
# This many numbers separate two chunks' buffers, as adjacent cache lines are fetched together.
CHUNK_PADDING = 2 * LINE_BYTES // 8

# An operator is written out, and a large mapped matrix is read in, only if the copy fits.
_ENTRIES = Need(
    "a matrix whose entries fit in the budget of memory",
    lambda problem: problem.A.has_columns or problem.A.costs.explicit_bytes <= memory_budget(),
)


class Bp(Propagation):
    """Relaxed belief propagation. A step is one sweep over the columns."""

    name = "bp"
    needs = (ONE_PROCESS, _ENTRIES, SEPARABLE, FREE_DAMPING, FREE_STEPS)
    handover_residual = math.inf

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        m = problem.A.shape[0]
        likelihood = problem.likelihood
        # The messages are stored by chunks, so a run that resumes keeps its count of those.
        self._graph = FactorGraph(problem, saved.like("chunks", 0) if saved else None)
        self._sites = problem.layout.zeros(m)  # the planes of each row's y and noise variance
        self._min_noise_var = np.zeros(m)  # below which a row's running sum is too inexact
        self._is_gaussian = likelihood.traits.gaussian and bool(np.all(likelihood.noise().observed))
        super().__init__(problem, start, saved, theta=1.0)

    @classmethod
    def price(cls, problem: Problem) -> float:
        A = problem.A
        step = (1 + ENTRY_WORK) * A.costs.entries + unfused_step_work(A, problem.learns)
        return SET_UP_SWEEPS * A.costs.entries + USUAL_STEPS * step

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        self._graph.initialise(x, x_var)
        p, p_var = self._fresh_predictions()
        self.rows = Iterates(s, p, p_var)
        self.columns = Iterates(x, np.zeros_like(x), np.zeros_like(x_var))
        self._sites[:] = 1

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        is_first = self.damping.steps == 0
        if is_first or self.start.likelihood.has_unknowns or not self._running_sums_suffice():
            self._match_sites(rows, 1.0 if is_first or self._is_gaussian else theta)
        self._graph.sweep(self.start.prior.model, theta)
        self.problem.meter.other_work += ENTRY_WORK * self.problem.A.costs.entries

        p, p_var = self._predictions()
        h, precision = self.problem.layout.read(self._graph.columns)
        x = self.columns.mean if is_first else columns[0]
        self.rows = Iterates(rows[0], p, p_var)
        self.columns = Iterates(x, h, precision)

    def residual(self) -> float:
        """Return the change that an undamped step would make, of which the messages made theta."""
        return super().residual() / self.damping.theta

    @np.errstate(all="ignore")
    def snapshot(self) -> Snapshot:
        if not self.damping.steps:
            return Snapshot(self.start.state)
        s, nu_s = self.denoised.rows
        x, x_var = self.denoised.columns
        messages = self.messages()
        # Each row fits the messages that it gets. Where those disagree, x may still miss the data.
        y, noise_var = self.problem.layout.read(self._sites)
        scores_at_x = (self._graph.times(x) - y) / noise_var
        # An exact row's site is only the margin, which would magnify the least miss.
        scores_at_x = np.where(messages[0].model.noise().var > 0, scores_at_x, s)
        misfit = MisfitEstimator.of(self.problem.A)(messages[0], scores_at_x, nu_s)
        return Snapshot(State(x=x, x_var=x_var, s=s), messages, misfit=misfit)

    def state(self) -> Record:
        return {**super().state(), "chunks": self._graph.chunks}

    def arrays(self) -> Record:
        return {
            "messages": self._graph.messages,
            "sums": self._graph.rows,
            "sites": self._sites,
            "least_noise": self._min_noise_var,
        }

    def _running_sums_suffice(self) -> bool:
        """Return True if the noise is Gaussian, and large beside the rounding of the rows' sums."""
        noise_var = self._sites[-1]
        return self._is_gaussian and bool(np.all(noise_var > self._min_noise_var))

    def _predictions(self) -> Pair:
        """Return p and p_var after a sweep, and renew the rows' running sums if they need it."""
        if self._running_sums_suffice():
            return self._graph.predict_from_sums(self._sites)
        layout = self.problem.layout
        y, noise_var = layout.read(self._sites)
        p, p_var = self._fresh_predictions()
        layout.fill(self._graph.rows, y - p, noise_var + p_var)
        return p, p_var

    def _fresh_predictions(self) -> Pair:
        """Return p and p_var, summed afresh from the messages. This overwrites the running sums."""
        p, p_var = self._graph.predict()
        self._min_noise_var[:] = MIN_NOISE_SHARE * p_var
        return p, p_var

    def _match_sites(self, denoised: Pair, theta: float) -> None:
        """Move the rows' sites `theta` of the way to those that give the `denoised` s and nu_s."""
        layout = self.problem.layout
        p, p_var = self.rows.denoiser_input, self.rows.cavity
        y, noise_var = layout.read(self._sites)
        new_s, new_nu_s = denoised
        new_nu_s = sites.attainable_derivatives(new_nu_s, p_var, BP_MARGIN)
        s = sites.damped((p - y) / (p_var + noise_var), new_s, theta)
        nu_s = sites.damped(1 / (p_var + noise_var), new_nu_s, theta)
        layout.fill(self._sites, p - s / nu_s, 1 / nu_s - p_var)
        layout.fill(self._graph.rows, -s / nu_s, 1 / nu_s)


class FactorGraph:
    """The messages on A's entries, and the passes over them.

    Attributes
    ----------
    chunks : int
        The count of bands of rows, each of which is one thread's work.
    messages : ndarray
        The planes of each entry's mean and variance.
    rows : ndarray
        The planes of each row's residual and its variance, which lie side by side in memory.
    columns : ndarray
        The planes of the prior's h and precision in the last sweep.
    """

    def __init__(self, problem: Problem, chunks: int | None) -> None:
        m, n = problem.A.shape
        layout = problem.layout
        self._problem = problem
        self._parts = Static(layout.parts)
        self._graph, schedule = _graph_and_schedule(problem, chunks)
        self.chunks = len(self._graph.starts)
        self.messages = self._graph.messages
        self.columns = layout.zeros(n)
        self.rows = np.zeros((m, len(self.columns))).T

        buffers = _batch_buffers(self._graph, schedule, problem)
        self._slot = Slot(
            problem.mode,
            layout,
            buffers.inputs,
            buffers.outputs,
            problem.A.eps,
            owners=buffers.owners,
        )
        self._denoiser_addresses = np.zeros(len(problem.prior.parts()), np.int64)
        self._theta = np.ones(1)
        task = Task(
            kernels.sweep,
            self._graph,
            self.rows,
            self.columns,
            self._parts,
            buffers,
            schedule,
            self._denoiser_addresses,
            self._theta,
        )
        self._sweep = over_stages(task, len(schedule) + 1, self.chunks, problem.threads)

    def initialise(self, x: np.ndarray, x_var: np.ndarray) -> None:
        """Set every message to the mean and the variance of its column."""
        self._problem.layout.fill(self.columns, x, x_var)
        self._on_each_chunk(kernels.initialise, self.columns, self._parts)

    def sweep(self, prior: Prior, theta: float) -> None:
        """Update every message, with the damping `theta`."""
        denoisers = [part.model.bind(self._slot) for part in prior.parts()]  # alive for the sweep
        self._denoiser_addresses[:] = [denoiser.address for denoiser in denoisers]
        self._theta[0] = theta
        self._problem.meter.sweeps += 1
        self._sweep()

    def predict(self) -> Pair:
        """Return each row's p and p_var, summed afresh from its messages. It overwrites `rows`."""
        self.rows[:] = 0
        self._problem.meter.sweeps += 1
        self._on_each_chunk(kernels.predict, self.rows, self._parts)
        return self._problem.layout.read(self.rows.copy())

    def predict_from_sums(self, sites: np.ndarray) -> Pair:
        """Return each row's p and p_var from `rows`, which include these planes of `sites`."""
        predictions = np.empty_like(sites)
        task = Task(kernels.predict_from_sums, sites, self.rows, self._parts, predictions)
        over_range(task, sites.shape[1], self._problem.threads, each=2 * len(sites))()
        return self._problem.layout.read(predictions)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x``."""
        z = np.zeros(self.rows.shape[1], x.dtype)
        self._problem.meter.sweeps += 1
        self._on_each_chunk(kernels.multiply, np.ascontiguousarray(x), z)
        return z

    def _on_each_chunk(self, kernel: Callable[..., None], *arguments: object) -> None:
        task = Task(kernel, self._graph, *arguments)
        over_chunks(task, np.arange(self.chunks + 1), self._problem.threads)()


def _graph_and_schedule(problem: Problem, chunks: int | None) -> tuple[Graph, np.ndarray]:
    """Return A's entries with messages of 0, and the batches in which a sweep takes them."""
    m, n = problem.A.shape
    A = _sorted_csc(problem)
    lengths = np.diff(A.indptr)
    columns_by_part = _longest_first(lengths, problem.prior)
    columns = np.concatenate(columns_by_part)
    batch_entries = min(max(int(BATCH_ENTRIES_PER_ROW * m), 1), MAX_BATCH_ENTRIES)
    if not chunks:
        # A chunk has to read the others' sums, which short columns would not repay.
        chunks = max(min(problem.threads, batch_entries // MIN_BATCH_CHUNK, A.nnz // (2 * n)), 1)
    row_bounds = _row_bounds(A, chunks)

    csc = A.indptr, A.indices, _narrowed(A.data)
    del A  # frees the wider values
    graph = _arranged(csc, columns, row_bounds, problem)
    del csc  # before the messages take their memory
    graph = graph._replace(messages=problem.layout.zeros(len(graph.rows)))
    part_sizes = [len(part) for part in columns_by_part]
    return graph, _schedule(lengths[columns], part_sizes, batch_entries)


def _sorted_csc(problem: Problem) -> "csc_array":
    """Return A as a CSC array with sorted rows and no stored zeros."""
    from scipy.sparse import csc_array

    # Sparse entries are changed below, so they are taken by indices, which give a copy.
    matrix = problem.A
    if matrix.is_stored:
        problem.meter.sweeps += 1
    else:
        matrix = explicit_matrix(problem.products())
    every_column = np.arange(problem.A.shape[1]) if matrix.costs.density else ALL
    A = csc_array(matrix.submatrix(ALL, every_column))
    A.sort_indices()
    A.eliminate_zeros()
    return A


def _longest_first(lengths: np.ndarray, prior: Prior) -> list[np.ndarray]:
    """Return the columns of each part of the prior, in falling order of their `lengths`."""
    n = len(lengths)
    # Ties are broken at random, since neighbouring columns often share their rows.
    keys = np.random.default_rng(0).random(n) - lengths
    parts = [np.arange(n, dtype=lengths.dtype)[part.entries] for part in prior.parts()]
    return [columns[np.argsort(keys[columns])] for columns in parts]


def _row_bounds(A: "csc_array", chunks: int) -> np.ndarray:
    """Return the edges of `chunks` bands of rows that hold about equally many of A's entries."""
    m = A.shape[0]
    stride = 1 + A.nnz // (16 * m)  # a sample of some 16 entries a row is enough
    counts = np.bincount(A.indices[::stride], minlength=m)
    return balanced_bounds(np.append(0, np.cumsum(counts)), chunks)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Return `values` in single precision if that changes none of them, and else in double."""
    with np.errstate(over="ignore"):
        single = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)
    is_exact = np.can_cast(values.dtype, single.dtype) or np.array_equal(single, values)
    return single if is_exact else in_double(values)


def _arranged(
    csc: tuple[np.ndarray, np.ndarray, np.ndarray],
    columns: np.ndarray,
    row_bounds: np.ndarray,
    problem: Problem,
) -> Graph:
    """Return the entries by bands of rows, then in the order of `columns`, with no messages yet."""
    _, rows, values = csc
    graph = Graph(
        starts=np.zeros((len(row_bounds) - 1, len(columns) + 1), columns.dtype),
        rows=np.empty_like(rows),
        values=np.empty_like(values),
        columns=columns,
        messages=problem.layout.zeros(0),
    )

    def arrange(only_count: bool) -> None:
        task = Task(kernels.arrange, csc, graph, only_count)
        over_chunks(task, row_bounds, problem.threads)()

    arrange(only_count=True)
    graph.starts[:] = np.cumsum(graph.starts).reshape(graph.starts.shape)
    arrange(only_count=False)
    return graph


def _schedule(lengths: np.ndarray, part_sizes: Sequence[int], batch_entries: int) -> np.ndarray:
    """Return a row for each batch, given the `lengths` of the columns at each position.

    A batch has about `batch_entries` entries. Its columns belong to one part of the prior, and are
    all long or all short. The longest come first. What they explain must not be left to the short
    ones, which would each be sure of their share of it.
    """
    part = np.repeat(np.arange(len(part_sizes)), part_sizes)
    is_long = lengths >= LONG_COLUMN
    entries_before = np.cumsum(lengths) - lengths
    is_full = np.diff(entries_before // batch_entries) > 0
    ends_batch = is_full | (np.diff(part) > 0) | np.diff(is_long)
    starts = np.append(0, 1 + np.flatnonzero(ends_batch))
    stops = np.append(starts[1:], len(lengths))
    batches = np.column_stack([starts, stops, part[starts], is_long[starts]])
    return batches[np.argsort(-lengths[starts], kind="stable")]


def _batch_buffers(graph: Graph, schedule: np.ndarray, problem: Problem) -> BatchBuffers:
    """Return working memory that is large enough for every batch of the `schedule`."""
    index_in_part = np.empty(problem.A.shape[1], np.int64)
    for part in problem.prior.parts():
        size = len(index_in_part[part.entries])
        index_in_part[part.entries] = np.arange(size)
    chunks = len(graph.starts)
    starts = schedule[:, START]
    stops = schedule[:, STOP]
    max_entries = np.max(graph.starts[:, stops] - graph.starts[:, starts]) + CHUNK_PADDING
    max_columns = np.max(stops - starts) + CHUNK_PADDING
    inputs = problem.layout.zeros(chunks * max_entries)
    return BatchBuffers(
        inputs=inputs,
        owners=np.zeros(chunks * max_entries, np.int64),
        outputs=np.zeros((chunks, len(inputs), max_entries)),
        sums=np.zeros((2, chunks, len(inputs), max_columns)),
        index_in_part=index_in_part,
    )
