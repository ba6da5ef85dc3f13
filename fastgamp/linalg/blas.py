"""Bounds the threads of BLAS, which keeps a pool of its own, and one setting for the process."""

import functools
import math
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from fastgamp.common import cgroups
from fastgamp.common.threads import ceiling

# OpenBLAS's threads spin for some tens of milliseconds after a call, and take the cores from the
# kernels that follow. One thread does this much in about that time.
FLOPS_PER_THREAD = 5e8

_lock = threading.Lock()
_limits: list[int] = []  # of the blocks that are open, on any thread
_before: list[int] = []  # each library's count before the first of those


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Let BLAS and the kernels use at most `threads` in a block.

    The last block to end restores BLAS's setting.
    """
    token = ceiling.set(min(threads, ceiling.get()))
    is_binding = threads < _cores()
    try:
        if is_binding:
            _open(threads)
        yield
    finally:
        ceiling.reset(token)
        if is_binding:
            _close(threads)


def repaid_by(flops: float) -> AbstractContextManager[None]:
    """Return a block `limited` to the threads that so much work repays, for use between kernels."""
    return limited(1 + int(flops // FLOPS_PER_THREAD))


def within_quota() -> AbstractContextManager[None]:
    """Return a block `limited` to a container's share of the CPUs, of which BLAS knows nothing."""
    return limited(math.ceil(min(_cores(), cgroups.limits().cpus)))


def _open(limit: int) -> None:
    with _lock:
        if not _limits:
            _before[:] = (library.num_threads for library in _libraries())
        _limits.append(limit)
        _apply()


def _close(limit: int) -> None:
    with _lock:
        if limit in _limits:
            _limits.remove(limit)
            _apply()


def _apply() -> None:
    for library, before in zip(_libraries(), _before, strict=True):
        if before > 1:
            library.set_num_threads(min([before, *_limits]))


@functools.cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  # which may bring a second BLAS
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
