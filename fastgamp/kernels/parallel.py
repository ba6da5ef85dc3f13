"""The division of work into chunks, and the choice between running them in parallel and serially.

Results depend on the chunks alone, and never on which thread ran which. So the chunks can always
run one after another instead, and give the same bits.
"""

import functools
import itertools
import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from fastgamp.kernels import pool
from fastgamp.kernels.task import Task

# A chunk of fewer multiply-adds than this can cost less than waking a thread.
MIN_CHUNK_WORK = 60_000

# A stage of fewer multiply-adds than this is over before a thread that has lost its core would get
# it back. Such a stage uses threads only while they prove faster.
SMALL_WORK = 20_000_000

# Ctrl-C waits for a kernel to return, so one call covers at most this many entries. They take half
# a second, even if each misses the cache.
CALL_WORK = 10_000_000

# A stage's first call finds the caches cold, so its serial time is measured again this often.
_CALLS_BETWEEN_TIMINGS = 128


def chunk_count(work: int, threads: int) -> int:
    """Return the number of chunks in which to do `work` multiply-adds on `threads` threads."""
    return max(1, min(work // MIN_CHUNK_WORK, threads))


def even_bounds(size: int, chunks: int) -> np.ndarray:
    """Return the edges of `chunks` nearly equal ranges that cover ``range(size)``."""
    return np.arange(chunks + 1, dtype=np.int64) * size // chunks


def balanced_bounds(work_before: np.ndarray, chunks: int) -> np.ndarray:
    """Return the edges of `chunks` ranges of indices with nearly equal work.

    ``work_before[i]`` is the work of all indices below i, so it starts at 0 and ends at the total.
    """
    midpoints = (work_before[:-1] + work_before[1:]) / 2
    targets = even_bounds(work_before[-1], chunks)[1:-1]
    inner_edges = np.searchsorted(midpoints, targets)
    return np.concatenate([[0], inner_edges, [len(midpoints)]]).astype(np.int64)


def over_chunks(task: Task, bounds: np.ndarray, work: int, threads: int) -> Callable[[], None]:
    """Return a function that runs `task` on each range ``bounds[c]:bounds[c + 1]``.

    The ranges run in parallel, but if the `work` is small, only for as long as that is faster.
    """
    ranges = list(itertools.pairwise(bounds.tolist()))
    if len(ranges) == 1:
        return functools.partial(task, 0, *ranges[0])

    def serial() -> None:
        for chunk, (start, stop) in enumerate(ranges):
            task(chunk, start, stop)

    threaded = pool.over_chunks(task, bounds, threads, serial)
    return threaded if work >= SMALL_WORK else _faster_of(serial, threaded)


def in_batches(task: Task, work_before: np.ndarray, chunks: int, threads: int) -> None:
    """Run `task` once on every index, in calls that are short enough to let Ctrl-C in.

    `work_before` is as for `balanced_bounds`.
    """
    work = int(work_before[-1])
    batches = 1 + work // (chunks * CALL_WORK)
    edges = balanced_bounds(work_before, batches)
    # A batch of a few large indices would leave threads idle, unless `chunks` divides their count.
    edges[:-1] -= edges[:-1] % chunks
    for first, last in itertools.pairwise(np.unique(edges)):
        batch_work = work_before[first : last + 1] - work_before[first]
        run = over_chunks(task, first + balanced_bounds(batch_work, chunks), work, threads)
        run()


def over_stages(task: Task, stages: int, chunks: int, threads: int) -> Callable[[], None]:
    """Return a function that runs `task` on every chunk of ``0:1``, then of ``1:2``, and so on.

    Each stage is short, so threads are used only for as long as they are faster.
    """
    if chunks == 1:
        return functools.partial(task, 0, 0, stages)

    def serial() -> None:
        for stage, chunk in itertools.product(range(stages), range(chunks)):
            task(chunk, stage, stage + 1)

    return _faster_of(serial, pool.over_stages(task, stages, chunks, threads, serial))


class ThreadBackoff:
    """An account of the time that threads save on small stages, which pauses them when they lose.

    A stage waits for its slowest thread, so threads lose time if another program holds a core.
    Once the credit is spent, small stages run serially for a pause. Trying threads again costs
    more than is recorded, because a worker spins on after its stage. So until the credit is full
    again, each pause is at least twice the last. All times are in seconds.
    """

    INITIAL_CREDIT = 3e-4  # what threads may lose before a pause, at first and after each pause
    MAX_CREDIT = 3e-3  # a cap, so that old savings cannot hide new losses
    PAUSE_PER_LOSS = 30  # which keeps the losses to about a thirtieth of the time
    MAX_PAUSE = 1.0  # so that a core that comes free is soon used

    def __init__(self) -> None:
        self.credit = self.INITIAL_CREDIT
        self.pause = 0.0
        self.paused_until = -math.inf

    def record(self, saved: float, now: float) -> None:
        """Add the time that threads have `saved` on a stage, which is negative if they lost."""
        self.credit += saved
        if self.credit >= self.MAX_CREDIT:
            self.credit = self.MAX_CREDIT
            self.pause = 0.0
        elif self.credit < 0:
            loss = self.INITIAL_CREDIT - self.credit
            self.pause = min(max(self.PAUSE_PER_LOSS * loss, 2 * self.pause), self.MAX_PAUSE)
            self.paused_until = now + self.pause
            self.credit = self.INITIAL_CREDIT


# All solves share one account, since each may be too short to learn by itself.
_backoff = ThreadBackoff()


def _faster_of(serial: Callable[[], None], threaded: Callable[[], None]) -> Callable[[], None]:
    """Return a function that times both ways to run a stage, and prefers the faster."""
    calls = itertools.count()
    serial_time = math.inf

    def run() -> None:
        nonlocal serial_time
        start = perf_counter()
        if next(calls) % _CALLS_BETWEEN_TIMINGS == 0 or start < _backoff.paused_until:
            serial()
            serial_time = min(serial_time, perf_counter() - start)
        else:
            threaded()
            now = perf_counter()
            _backoff.record(serial_time - (now - start), now)

    return run
