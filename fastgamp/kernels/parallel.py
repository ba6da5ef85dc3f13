"""How work is cut into chunks, and whether running them at once pays.

Results depend on the chunks alone, never on which thread ran which. So the chunks can always be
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

# Below this many multiply-adds a chunk costs less than waking a thread can.
MIN_CHUNK_WORK = 60_000

# Below this many, a stage is over before a thread that has lost its core would get it back.
SMALL_WORK = 20_000_000

# Ctrl-C waits for a kernel. So many entries take half a second, even if each misses the cache.
CALL_WORK = 10_000_000


def chunk_count(work: int, threads: int) -> int:
    """How many chunks `work` multiply-adds deserve on `threads` threads."""
    return max(1, min(work // MIN_CHUNK_WORK, threads))


def even_bounds(size: int, chunks: int) -> np.ndarray:
    """The edges of `chunks` nearly equal ranges that cover ``range(size)``."""
    return np.arange(chunks + 1, dtype=np.int64) * size // chunks


def balanced_bounds(work_before: np.ndarray, chunks: int) -> np.ndarray:
    """The edges of `chunks` ranges of nearly equal work, given its running total from 0."""
    halfway = (work_before[:-1] + work_before[1:]) / 2
    inner = np.searchsorted(halfway, even_bounds(work_before[-1], chunks)[1:-1])
    return np.concatenate([[0], inner, [len(halfway)]]).astype(np.int64)


class Ledger:
    """What threads have saved on small stages, in seconds. When that runs out, they rest.

    A stage waits for its slowest thread, so it loses if another program holds a core. A rest lasts
    `PATIENCE` times the loss. Trying again costs more than is booked, since a worker spins on
    after its stage. So until the credit is full again, each rest is at least twice the last.
    """

    ALLOWANCE, MOST, PATIENCE, LONGEST_REST = 3e-4, 3e-3, 30, 1.0

    def __init__(self) -> None:
        self.credit, self.rest, self.rests_until = self.ALLOWANCE, 0.0, -math.inf

    def book(self, saved: float, now: float) -> None:
        self.credit += saved
        if self.credit >= self.MOST:
            self.credit, self.rest = self.MOST, 0.0
        elif self.credit < 0:
            loss = self.ALLOWANCE - self.credit
            self.rest = min(max(self.PATIENCE * loss, 2 * self.rest), self.LONGEST_REST)
            self.credit, self.rests_until = self.ALLOWANCE, now + self.rest


_ledger = Ledger()  # one for all solves, since each may be too short to find out for itself


def over_chunks(task: Task, bounds: np.ndarray, work: int, threads: int) -> Callable[[], None]:
    """A function that runs `task` on each range ``bounds[c]:bounds[c + 1]``, in parallel.

    If its `work` is small, it does so only as long as that is faster.
    """
    ranges = list(itertools.pairwise(bounds.tolist()))
    if len(ranges) == 1:
        return functools.partial(task, 0, *ranges[0])

    def serially() -> None:
        for chunk, (start, stop) in enumerate(ranges):
            task(chunk, start, stop)

    at_once = pool.over_chunks(task, bounds, threads, serially)
    return at_once if work >= SMALL_WORK else _faster_of(serially, at_once)


def in_batches(task: Task, work_before: np.ndarray, chunks: int, threads: int) -> None:
    """Run `task` once on all indices, given its running work, and let Ctrl-C in now and then."""
    work = int(work_before[-1])
    edges = balanced_bounds(work_before, 1 + work // (chunks * CALL_WORK))
    edges[:-1] -= edges[:-1] % chunks  # or a few large indices would leave threads idle
    for first, last in itertools.pairwise(np.unique(edges)):
        own = work_before[first : last + 1] - work_before[first]
        over_chunks(task, first + balanced_bounds(own, chunks), work, threads)()


def over_stages(task: Task, stages: int, chunks: int, threads: int) -> Callable[[], None]:
    """A function that runs `task` on every chunk of ``0:1``, then of ``1:2``, and so on.

    Each stage is short, so threads are used only as long as they are faster.
    """
    if chunks == 1:
        return functools.partial(task, 0, 0, stages)

    def serially() -> None:
        for stage, chunk in itertools.product(range(stages), range(chunks)):
            task(chunk, stage, stage + 1)

    return _faster_of(serially, pool.over_stages(task, stages, chunks, threads, serially))


def _faster_of(serially: Callable[[], None], at_once: Callable[[], None]) -> Callable[[], None]:
    calls, serial_time = itertools.count(), math.inf

    def run() -> None:
        nonlocal serial_time
        start = perf_counter()
        # The first call finds the caches cold, so the time to beat is taken again now and then.
        if next(calls) % 128 == 0 or start < _ledger.rests_until:
            serially()
            serial_time = min(serial_time, perf_counter() - start)
        else:
            at_once()
            now = perf_counter()
            _ledger.book(serial_time - (now - start), now)

    return run
