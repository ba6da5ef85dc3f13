"""The messages on A's entries, and the order in which the columns update them.

Updating the columns in turn is stable where updating all at once is not. A batch of columns that
touches a small share of the rows is as good as in turn, and is enough work to share among threads.
"""

from collections.abc import Sequence

import numpy as np

from fastgamp.common import Pair
from fastgamp.control import tuning
from fastgamp.kernels import messages
from fastgamp.kernels.memory import LINE_BYTES
from fastgamp.kernels.messages import FIRST, LAST, Batch, Graph
from fastgamp.kernels.parallel import balanced_bounds, over_chunks, over_stages
from fastgamp.kernels.task import Static, Task
from fastgamp.methods.problem import Problem
from fastgamp.model.base import Slot
from fastgamp.priors import Prior

_APART = 2 * LINE_BYTES // 8  # between two chunks' room, as neighbouring lines are fetched together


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
        layout, starts, (chunks, planes) = (
            problem.layout,
            self.graph.starts,
            (len(self.graph.starts), problem.layout.parts + 1),
        )
        self.rows, self.columns = np.zeros((m, planes)).T, layout.zeros(n)

        first, last = schedule[:, FIRST], schedule[:, LAST]
        size, width = (
            np.max(starts[:, last] - starts[:, first]) + _APART,
            np.max(last - first) + _APART,
        )
        inputs, owners = layout.zeros(chunks * size), np.zeros(chunks * size, np.int64)
        room = Batch(
            inputs, owners, np.zeros((chunks, planes, size)), np.zeros((2, chunks, planes, width))
        )
        self._slot = Slot(
            problem.mode, layout, inputs, room.outputs, problem.A.precision, owners=owners
        )
        self._priors, self._theta = np.zeros((len(problem.prior.parts()), 2), np.int64), np.ones(1)
        shared, parts = (self.graph, self.rows), Static(layout.parts)
        task = Task(
            messages.sweep, *shared, self.columns, parts, room, schedule, self._priors, self._theta
        )
        self._sweep = over_stages(task, len(schedule) + 1, chunks)
        self._add_up = over_chunks(
            Task(messages.add_up, *shared, parts), np.arange(chunks + 1), starts[-1, -1]
        )

    def start(self, x: np.ndarray, x_var: np.ndarray) -> None:
        """Give every entry its column's mean and variance."""
        graph = self.graph
        for plane, own in zip(
            self._layout.fill(self._layout.zeros(len(x)), x, x_var), graph.messages, strict=True
        ):
            for starts in graph.starts:
                own[starts[0] : starts[-1]] = np.repeat(plane[graph.columns], np.diff(starts))

    def sweep(self, prior: Prior, theta: float) -> None:
        """Update every message, with the damping `theta`."""
        bound = [(part.model.bind(self._slot), part.entries.start or 0) for part in prior.parts()]
        self._priors[:], self._theta[0] = [(task.address, first) for task, first in bound], theta
        self._meter.sweeps += 1
        self._sweep()

    def predictions(self) -> Pair:
        """The rows' sums of their messages, afresh. This overwrites `rows`."""
        self.rows[:] = 0
        self._meter.sweeps += 1
        self._add_up()
        return self._layout.read(self.rows.copy())

    def times(self, x: np.ndarray) -> np.ndarray:
        """``A x``"""
        from scipy.sparse import csc_array

        graph, self._meter.sweeps = self.graph, self._meter.sweeps + 1
        indptr = np.append(graph.starts[:, :-1], len(graph.rows)).astype(graph.rows.dtype)
        A = csc_array((graph.values, graph.rows, indptr), (self.rows.shape[1], len(indptr) - 1))
        return A @ np.tile(x[graph.columns], len(graph.starts))


def _arranged(problem: Problem, chunks: int | None) -> tuple[Graph, np.ndarray]:
    """The graph, with no messages yet, and its schedule."""
    from scipy.sparse import csc_array

    A, (m, n) = csc_array(problem.A.columns().take(slice(None))), problem.A.shape
    A.sort_indices()
    A.eliminate_zeros()
    problem.meter.sweeps += 1
    lengths = np.diff(A.indptr)
    rank = np.random.default_rng(0).random(n) - lengths  # neighbours often share their rows
    parts = [np.arange(n)[part.entries] for part in problem.prior.parts()]
    columns = np.concatenate([part[np.argsort(rank[part])] for part in parts])
    size = min(max(int(tuning.BATCH_SHARE * m), 1), tuning.MAX_BATCH)

    # A chunk has to read the others' sums, which short columns would not repay.
    chunks = chunks or max(
        1, min(problem.threads, size // tuning.MIN_BATCH_CHUNK, A.nnz // (2 * n))
    )
    sample = np.bincount(A.indices[:: 1 + A.nnz // (16 * m)], minlength=m)
    tops, starts = (
        balanced_bounds(np.append(0, np.cumsum(sample)), chunks),
        np.zeros((chunks, n + 1), np.int64),
    )
    values = np.empty(A.nnz, problem.A.layout.dtype)
    graph = Graph(starts, np.empty_like(A.indices), values, columns, problem.layout.zeros(0))
    for is_counting in (True, False):
        task = Task(messages.arrange, (A.indptr, A.indices, A.data), graph, is_counting)
        over_chunks(task, tops, A.nnz)()
        if is_counting:
            starts[:] = np.cumsum(starts).reshape(starts.shape)
    del A, task
    graph = graph._replace(messages=problem.layout.zeros(len(values)))
    return graph, _schedule(lengths[columns], list(map(len, parts)), size)


def _schedule(lengths: np.ndarray, part_sizes: Sequence[int], size: int) -> np.ndarray:
    """Batches of about `size` entries, each of one part of the prior and all long or all short.

    The longest columns come first. What they explain must not be left to the short ones, which
    would each be sure of their share of it.
    """
    part, is_long = np.repeat(np.arange(len(part_sizes)), part_sizes), lengths >= tuning.LONG_COLUMN
    before = np.cumsum(lengths) - lengths
    changes = (np.diff(before // size) > 0) | (np.diff(part) > 0) | np.diff(is_long)
    first = np.append(0, 1 + np.flatnonzero(changes))
    batches = np.c_[first, np.append(first[1:], len(lengths)), part[first], is_long[first]]
    return batches[np.argsort(-lengths[first], kind="stable")]
