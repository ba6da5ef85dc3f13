"""The division of work into chunks, which threads share.

Results depend on the chunks alone, and never on which thread ran which. So the chunks can always
run one after another instead, and give the same bits.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import numpy as np

from fastgamp.common.threads import ceiling
from fastgamp.kernels import pool
from fastgamp.kernels.pool import Stage
from fastgamp.kernels.task import Task

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# A chunk of fewer multiply-adds than this takes little longer than passing it, and the cache lines
# that it needs, to another thread.
MIN_CHUNK_WORK = 60_000

# An item of fewer than this does not repay starting a thread for it.
MIN_ITEM_WORK = 250_000

# Ctrl-C waits for a kernel to return, so one call covers at most this many entries. They take half
# a second, even if each misses the cache.
CALL_WORK = 10_000_000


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
    if chunks == 1:
        return np.array([0, len(work_before) - 1], np.int64)
    midpoints = (work_before[:-1] + work_before[1:]) / 2
    targets = even_bounds(work_before[-1], chunks)[1:-1]
    inner_edges = np.searchsorted(midpoints, targets)
    return np.concatenate([[0], inner_edges, [len(midpoints)]]).astype(np.int64)


def over_chunks(task: Task, bounds: np.ndarray | list[int], threads: int) -> Stage:
    """Return a function that runs `task` on all ranges ``bounds[c]:bounds[c + 1]`` in parallel."""
    if len(bounds) == 2:
        return functools.partial(task, 0, int(bounds[0]), int(bounds[1]))
    return pool.shared(task, np.array(list(itertools.pairwise(bounds)), np.int64), 1, threads)


def over_range(task: Task, size: int, threads: int, each: float = 1.0) -> Stage:
    """Return a function that runs `task` on `size` indices, of so many multiply-adds `each`."""
    chunks = min(chunk_count(int(size * each), threads), max(size, 1))
    edges = [size * chunk // chunks for chunk in range(chunks + 1)]
    return over_chunks(task, edges, threads)


def in_batches(task: Task, work_before: np.ndarray, chunks: int, threads: int) -> None:
    """Run `task` once on every index, in calls that are short enough to let Ctrl-C in.

    `work_before` is as for `balanced_bounds`.
    """
    work = int(work_before[-1])
    batches = 1 + work // (chunks * CALL_WORK)
    edges = balanced_bounds(work_before, batches).tolist()
    # A batch of a few large indices would leave threads idle, unless `chunks` divides their count.
    starts = sorted({edge - edge % chunks for edge in edges[:-1]} - {edges[-1]})
    for first, last in itertools.pairwise([*starts, edges[-1]]):
        batch_work = work_before[first : last + 1] - work_before[first]
        run = over_chunks(task, first + balanced_bounds(batch_work, chunks), threads)
        run()


def over_stages(task: Task, stages: int, chunks: int, threads: int) -> Stage:
    """Return a function that runs `task` on every chunk of ``0:1``, then of ``1:2``, and so on."""
    if chunks == 1:
        return functools.partial(task, 0, 0, stages)
    return pool.shared(task, np.array([(0, 1)] * chunks, np.int64), stages, threads)


def mapped(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int, each: float
) -> Iterator[Outcome]:
    """Yield ``function(item)`` for each item in order, with so many at work at a time.

    This shares out NumPy's and SciPy's loops, which release the GIL. An item takes about so many
    multiply-adds `each`.
    """
    threads = min(threads, ceiling.get())
    if threads <= 1 or each < MIN_ITEM_WORK:
        yield from map(function, items)
        return
    remaining = iter(items)
    with ThreadPoolExecutor(threads) as executor:
        while wave := list(itertools.islice(remaining, threads)):
            if len(wave) == 1:
                yield function(wave[0])
                continue
            # A context carries NumPy's handling of floating-point errors.
            futures = [executor.submit(copy_context().run, function, item) for item in wave]
            while futures:
                yield futures.pop(0).result()
