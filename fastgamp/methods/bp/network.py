"""The messages on A's entries, and the order in which the columns update them.

Updating the columns in turn is stable where updating all at once is not. A batch of columns that
touches a small share of the rows is as good as in turn, and is enough work to share among threads.

The columns go longest first. In a long one the denoiser is linearised about the column's mean,
which saves a call for each entry. A real entry takes 28 bytes, or 24 if single precision holds the
values.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fastgamp.common import Pair
from fastgamp.kernels import messages
from fastgamp.kernels.memory import LINE_BYTES
from fastgamp.kernels.messages import FIRST, LAST, Batch, Graph
from fastgamp.kernels.parallel import balanced_bounds, over_chunks, over_stages
from fastgamp.kernels.task import Static, Task
from fastgamp.methods.problem import Problem
from fastgamp.model.base import Slot
from fastgamp.priors import Prior

# Entries for each row; and in all, to stay in the cache.
BATCH_SHARE = 0.25
MAX_BATCH = 32_768
# Entries that repay a thread's start.
MIN_BATCH_CHUNK = 2000
# With as many entries, a message differs from x by under a quarter deviation.
LONG_COLUMN = 20

_APART = 2 * LINE_BYTES // 8  # between two chunks' room, as neighbouring lines are fetched together
_ENTRY_WORK = 4  # in multiply-adds of a sweep, for a pass that also moves the messages


class Network:
    """Every pass over the entries counts as a sweep.

    Attributes
    ----------
    graph : Graph
    rows : ndarray
        The planes of each row's miss and doubt, side by side in memory.
    columns : ndarray
        The planes of the prior's input in the last sweep.
    """

    def __init__(self, problem: Problem, chunks: int | None) -> None:
        self._layout, self._meter, (m, n) = problem.layout, problem.meter, problem.A.shape
        self.graph, schedule = _arranged(problem, chunks)
        self.columns = self._layout.zeros(n)
        self.rows = np.zeros((m, len(self.columns))).T
        self._parts, self._threads = Static(self._layout.parts), problem.threads

        room, precision = _room(self.graph, schedule, problem), problem.A.eps
        planes = self._layout, room.inputs, room.outputs
        self._slot = Slot(problem.mode, *planes, precision, owners=room.owners)
        self._priors, self._theta = np.zeros(len(problem.prior.parts()), np.int64), np.ones(1)
        own = self.graph, self.rows, self.columns, self._parts, room, schedule
        task = Task(messages.sweep, *own, self._priors, self._theta)
        self._sweep = over_stages(task, len(schedule) + 1, len(self.graph.starts), self._threads)

    def start(self, x: np.ndarray, x_var: np.ndarray) -> None:
        """Give every entry its column's mean and variance."""
        self._each_chunk(messages.spread, self._layout.fill(self.columns, x, x_var), self._parts)

    def sweep(self, prior: Prior, theta: float) -> None:
        """Update every message, with the damping `theta`."""
        bound = [part.model.bind(self._slot) for part in prior.parts()]
        self._priors[:], self._theta[0] = [task.address for task in bound], theta
        self._meter.sweeps += 1
        self._sweep()

    def predictions(self) -> Pair:
        """The rows' sums of their messages, afresh. This overwrites `rows`."""
        self.rows[:] = 0
        self._meter.sweeps += 1
        self._each_chunk(messages.add_up, self.rows, self._parts)
        return self._layout.read(self.rows.copy())

    def times(self, x: np.ndarray) -> np.ndarray:
        """``A x``"""
        z = np.zeros(self.rows.shape[1], x.dtype)
        self._meter.sweeps += 1
        self._each_chunk(messages.multiply, np.ascontiguousarray(x), z)
        return z

    def _each_chunk(self, kernel: Callable[..., None], *arguments: object) -> None:
        chunks, work = np.arange(len(self.graph.starts) + 1), _ENTRY_WORK * len(self.graph.rows)
        over_chunks(Task(kernel, self.graph, *arguments), chunks, work, self._threads)()


def _room(graph: Graph, schedule: np.ndarray, problem: Problem) -> Batch:
    layout, places = problem.layout, np.empty(problem.A.shape[1], np.int64)
    for part in problem.prior.parts():
        places[part.entries] = np.arange(len(places[part.entries]))
    first, last, chunks = schedule[:, FIRST], schedule[:, LAST], len(graph.starts)
    entries = np.max(graph.starts[:, last] - graph.starts[:, first]) + _APART
    inputs, owners = layout.zeros(chunks * entries), np.zeros(chunks * entries, np.int64)
    sums = np.zeros((2, chunks, len(inputs), np.max(last - first) + _APART))
    return Batch(inputs, owners, np.zeros((chunks, len(inputs), entries)), sums, places)


def _arranged(problem: Problem, chunks: int | None) -> tuple[Graph, np.ndarray]:
    """The graph, with messages of 0, and its schedule."""
    from scipy.sparse import csc_array

    A, (m, n) = csc_array(problem.A.columns().take(slice(None))), problem.A.shape
    A.sort_indices()
    A.eliminate_zeros()
    problem.meter.sweeps += 1
    lengths = np.diff(A.indptr)
    rank = np.random.default_rng(0).random(n) - lengths  # neighbours often share their rows
    parts = [np.arange(n, dtype=lengths.dtype)[part.entries] for part in problem.prior.parts()]
    columns = np.concatenate([part[np.argsort(rank[part])] for part in parts])
    size = min(max(int(BATCH_SHARE * m), 1), MAX_BATCH)

    # A chunk has to read the others' sums, which short columns would not repay.
    most = min(problem.threads, size // MIN_BATCH_CHUNK, A.nnz // (2 * n))
    sample = np.bincount(A.indices[:: 1 + A.nnz // (16 * m)], minlength=m)
    tops = balanced_bounds(np.append(0, np.cumsum(sample)), chunks or max(most, 1))
    csc, starts = (
        (A.indptr, A.indices, _narrowed(A.data)),
        np.zeros((len(tops) - 1, n + 1), lengths.dtype),
    )
    del A
    graph = Graph(
        starts, np.empty_like(csc[1]), np.empty_like(csc[2]), columns, problem.layout.zeros(0)
    )
    work = _ENTRY_WORK * len(graph.rows)
    over_chunks(Task(messages.arrange, csc, graph, True), tops, work, problem.threads)()
    starts[:] = np.cumsum(starts).reshape(starts.shape)
    over_chunks(Task(messages.arrange, csc, graph, False), tops, work, problem.threads)()
    del csc  # before the messages take their memory
    graph = graph._replace(messages=problem.layout.zeros(len(graph.rows)))
    return graph, _schedule(lengths[columns], list(map(len, parts)), size)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """In single precision, if that changes none, as with counts."""
    with np.errstate(over="ignore"):
        single = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
    return single if np.array_equal(single, values) else values


def _schedule(lengths: np.ndarray, part_sizes: Sequence[int], size: int) -> np.ndarray:
    """Batches of about `size` entries, each of one part of the prior and all long or all short.

    The longest columns come first. What they explain must not be left to the short ones, which
    would each be sure of their share of it.
    """
    part, is_long = np.repeat(np.arange(len(part_sizes)), part_sizes), lengths >= LONG_COLUMN
    before = np.cumsum(lengths) - lengths
    changes = (np.diff(before // size) > 0) | (np.diff(part) > 0) | np.diff(is_long)
    first = np.append(0, 1 + np.flatnonzero(changes))
    batches = np.c_[first, np.append(first[1:], len(lengths)), part[first], is_long[first]]
    return batches[np.argsort(-lengths[first], kind="stable")]
