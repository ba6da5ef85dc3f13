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
from fastgamp.kernels.calls import attempt, reraise
from fastgamp.kernels.task import Task

Stage = Callable[[], None]

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process

# The workqueue layer aborts if two threads enter it, so whoever comes second works serially.
_in_use = threading.Lock()


def default_threads() -> int:
    """Numba's count, within any quota. It starts no pool, which a small problem will not use."""
    count = numba.get_num_threads() if _started_layer() else numba.config.NUMBA_NUM_THREADS
    return math.ceil(min(count, cgroups.limits().cpus))


def over_chunks(task: Task, bounds: np.ndarray, threads: int, serially: Stage) -> Stage:
    """Runs `task` on all ranges ``bounds[c]:bounds[c + 1]`` at once, or else `serially`."""
    return _pooled(_loop, (task.address, bounds), len(bounds) - 1, threads, serially)


def over_stages(task: Task, stages: int, chunks: int, threads: int, serially: Stage) -> Stage:
    """The same for all chunks of ``0:1``, then for those of ``1:2``, and so on."""
    return _pooled(_staged_loop, (task.address, stages), chunks, threads, serially)


def _pooled(
    loop: Callable[..., None], given: tuple[Any, ...], chunks: int, threads: int, serially: Stage
) -> Stage:
    arguments = *given, np.zeros((chunks, 2), np.int64)

    def at_once() -> None:
        if _in_use.locked():
            serially()
        else:
            with _in_use:  # which, unlike a bare `acquire`, no Ctrl-C can leave held
                _masked(_compiled(loop), arguments, threads)

    return at_once


def _masked(loop: Callable[..., None], arguments: tuple[Any, ...], threads: int) -> None:
    """A loop wakes all the pool, however short it is, but for this thread's mask.

    The mask does not follow the chunks, since GNU OpenMP remakes its threads when that changes.
    """
    if threads >= numba.config.NUMBA_NUM_THREADS or threads >= (before := numba.get_num_threads()):
        return loop(*arguments)
    try:
        numba.set_num_threads(threads)
        return loop(*arguments)
    finally:
        numba.set_num_threads(before)


def _loop(task: int, bounds: np.ndarray, ends: np.ndarray) -> None:
    for chunk in numba.prange(len(ends)):
        ends[chunk, 0], ends[chunk, 1] = attempt(task, chunk, bounds[chunk], bounds[chunk + 1])
    for k in range(len(ends)):
        reraise(ends[k, 0], ends[k, 1])


def _staged_loop(task: int, stages: int, ends: np.ndarray) -> None:
    for stage in range(stages):
        for chunk in numba.prange(len(ends)):
            ends[chunk, 0], ends[chunk, 1] = attempt(task, np.int64(chunk), stage, stage + 1)
        for k in range(len(ends)):
            reraise(ends[k, 0], ends[k, 1])


@functools.cache
def _compiled(loop: Callable[..., None]) -> Callable[..., None]:
    extent = types.int64[::1] if loop is _loop else types.int64
    signature = types.void(types.int64, extent, types.int64[:, ::1])
    return machine_code(loop, globals(), signature, parallel=True, nogil=True).entry_point


def _started_layer() -> str | None:
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def _forbid_if_inherited() -> None:
    """GNU OpenMP kills or hangs a forked child that enters it, whichever library started it."""
    layer = _started_layer()
    if layer != "tbb" and (layer or _has_gnu_openmp()):
        _in_use.acquire(blocking=False)


def _has_gnu_openmp() -> bool:
    with contextlib.suppress(OSError):
        return sys.platform == "linux" and bool(ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD))
    return False


def _was_forked() -> bool:
    with contextlib.suppress(OSError, ValueError, IndexError):
        if flags := int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]):
            return bool(flags & _FORKED_WITHOUT_EXEC)
    return multiprocessing.parent_process() is not None


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forbid_if_inherited)
    if _was_forked():  # before this import, and so unseen by the hook
        _forbid_if_inherited()
