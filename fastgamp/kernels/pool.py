"""Numba's pool of threads: how many to use, when it is safe, and the loops that run on it."""

import contextlib
import ctypes
import functools
import math
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from fastgamp.common import cgroups
from fastgamp.kernels.cache import machine_code
from fastgamp.kernels.calls import reraise, try_call
from fastgamp.kernels.task import Task

Stage = Callable[[], None]

# Linux sets this flag, PF_FORKNOEXEC, on a process that was forked and has not called exec.
_FORKED_WITHOUT_EXEC = 0x40

# Numba's workqueue layer aborts if two threads enter it, so whichever comes second works serially.
# A forked child that must not use the pool holds this lock for ever.
_pool_in_use = threading.Lock()


def default_threads() -> int:
    """Return Numba's number of threads, within any CPU quota.

    This does not start the pool, which a small problem will never use.
    """
    count = numba.get_num_threads() if _started_layer() else numba.config.NUMBA_NUM_THREADS
    return math.ceil(min(count, cgroups.limits().cpus))


def over_chunks(task: Task, bounds: np.ndarray, threads: int, serial: Stage) -> Stage:
    """Return a function that runs `task` on all ranges ``bounds[c]:bounds[c + 1]`` in parallel.

    If the pool is not available, it calls `serial`, which must also keep `task` alive.
    """
    errors = np.zeros((len(bounds) - 1, 2), np.int64)
    return _on_pool(_chunk_loop, (task.address, bounds, errors), threads, serial)


def over_stages(task: Task, stages: int, chunks: int, threads: int, serial: Stage) -> Stage:
    """Return a function that runs all chunks of ``0:1`` in parallel, then of ``1:2``, and so on.

    `serial` is as for `over_chunks`.
    """
    errors = np.zeros((chunks, 2), np.int64)
    return _on_pool(_stage_loop, (task.address, stages, errors), threads, serial)


def _on_pool(
    loop: Callable[..., None], arguments: tuple[Any, ...], threads: int, serial: Stage
) -> Stage:
    def run() -> None:
        if _pool_in_use.locked():
            serial()
        else:
            with _pool_in_use:  # Unlike with a bare `acquire`, Ctrl-C cannot leave it held.
                _run_on_threads(_compiled(loop), arguments, threads)

    return run


def _run_on_threads(loop: Callable[..., None], arguments: tuple[Any, ...], threads: int) -> None:
    """Run a parallel loop on at most `threads` threads.

    Even a short loop wakes as many threads as Numba is set to use. That setting follows `threads`
    and not the number of chunks, because GNU OpenMP remakes its threads whenever it changes.
    """
    if threads >= numba.config.NUMBA_NUM_THREADS or threads >= numba.get_num_threads():
        loop(*arguments)
        return
    previous = numba.get_num_threads()
    try:
        numba.set_num_threads(threads)
        loop(*arguments)
    finally:
        numba.set_num_threads(previous)


def _chunk_loop(task: int, bounds: np.ndarray, errors: np.ndarray) -> None:
    for chunk in numba.prange(len(errors)):
        errors[chunk, 0], errors[chunk, 1] = try_call(task, chunk, bounds[chunk], bounds[chunk + 1])
    for k in range(len(errors)):
        reraise(errors[k, 0], errors[k, 1])


def _stage_loop(task: int, stages: int, errors: np.ndarray) -> None:
    for stage in range(stages):
        for chunk in numba.prange(len(errors)):
            errors[chunk, 0], errors[chunk, 1] = try_call(task, np.int64(chunk), stage, stage + 1)
        for k in range(len(errors)):
            reraise(errors[k, 0], errors[k, 1])


@functools.cache
def _compiled(loop: Callable[..., None]) -> Callable[..., None]:
    bounds_or_stages = types.int64[::1] if loop is _chunk_loop else types.int64
    signature = types.void(types.int64, bounds_or_stages, types.int64[:, ::1])
    return machine_code(loop, globals(), signature, parallel=True, nogil=True).entry_point


def _started_layer() -> str | None:
    """Return the name of Numba's threading layer, or None if the pool has not been started."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def _disable_inherited_pool() -> None:
    """Keep a forked child out of any pool that its parent may have started, unless that is TBB's.

    GNU OpenMP kills or hangs a forked child that enters it, whichever library started it.
    """
    layer = _started_layer()
    if layer != "tbb" and (layer or _is_gnu_openmp_loaded()):
        _pool_in_use.acquire(blocking=False)


def _is_gnu_openmp_loaded() -> bool:
    with contextlib.suppress(OSError):
        return sys.platform == "linux" and bool(ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD))
    return False


def _was_forked() -> bool:
    """Return True if this process is a fork or, where the system cannot say, any kind of worker."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        fields_after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        flags = int(fields_after_name[6])
        if flags:
            return bool(flags & _FORKED_WITHOUT_EXEC)
    return multiprocessing.parent_process() is not None


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disable_inherited_pool)
    if _was_forked():  # The hook cannot see a fork that came before this import.
        _disable_inherited_pool()
