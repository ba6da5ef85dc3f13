"""The threading policy: how work is cut into chunks, and when the chunks may run at once.

Results depend on the chunks alone, never on which thread ran which. So the chunks can always be
run one after another instead, and give the same bits.
"""

import functools
import itertools
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from fastgamp.kernels.jit import cached, specialise
from fastgamp.kernels.task import Task, call

# Below this many multiply-adds a chunk costs less than waking a thread can.
MIN_CHUNK_WORK = 200_000

# The workqueue layer aborts if two threads enter it, so whoever comes second works serially.
_pool_in_use = threading.Lock()


def _started_layer() -> str | None:
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def _forbid_pool() -> None:
    """GNU OpenMP kills a forked child that enters a parallel region, whoever started the pool."""
    if _started_layer() not in (None, "tbb"):
        _pool_in_use.acquire(blocking=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forbid_pool)


def default_threads() -> int:
    """Numba's thread count, read without starting a pool that a small problem will not use."""
    return numba.get_num_threads() if _started_layer() else numba.config.NUMBA_NUM_THREADS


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


def over_chunks(task: Task, bounds: np.ndarray, work: int) -> Callable[[], None]:
    """A function that runs `task` on each range ``bounds[c]:bounds[c + 1]``, in parallel."""
    ranges = list(itertools.pairwise(bounds.tolist()))
    if len(ranges) == 1:
        return functools.partial(task, 0, *ranges[0])

    def run() -> None:
        if _pool_in_use.acquire(blocking=False):
            try:
                _parallel_loop()(task.address, bounds)
            finally:
                _pool_in_use.release()
        else:
            for chunk, (start, stop) in enumerate(ranges):
                task(chunk, start, stop)

    return run


def _loop(task: int, bounds: np.ndarray) -> None:
    for chunk in numba.prange(len(bounds) - 1):
        call(task, chunk, bounds[chunk], bounds[chunk + 1])


@functools.cache
def _parallel_loop() -> Any:
    loop = specialise(_loop, {"numba": numba, "call": call}, [_loop], "")
    return cached(numba.njit, loop, parallel=True, nogil=True)
