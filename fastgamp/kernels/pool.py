"""The pool of threads: how many to use, and how a task's chunks reach them.

Each worker watches a *mailbox*. The calling thread posts a chunk to each, and runs the first chunk
itself. It then takes back any that no worker has begun, and waits for the rest. So a worker that is
asleep, or has lost its core, holds nobody up, and a stage of a few microseconds is worth sharing.
Numba's parallel loops would wait for every thread, and some of its layers do not survive a fork.
"""

import contextlib
import math
import os
import sys
import threading
from collections.abc import Callable

import numba
import numpy as np

from fastgamp.common import cgroups
from fastgamp.common.threads import ceiling
from fastgamp.kernels import signals
from fastgamp.kernels.calls import reraise, try_call
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import LINE_BYTES, aligned_zeros
from fastgamp.kernels.task import Task

Stage = Callable[[], None]

# These are the words of a mailbox, and the values of its first.
STATE, TASK, CHUNK, START, STOP, ERROR, EXCEPTION, LOCK = range(8)
IDLE, POSTED, TAKEN, ASLEEP = range(4)

# An idle worker looks at its mailbox so many times, about a microsecond, and then offers its core.
POLLS = 32
# The caller looks far longer, since a thread that took its core would keep it for milliseconds.
CALLER_POLLS = 500 * POLLS
# After so many offers, a few milliseconds, a worker goes to sleep.
OFFERS = 3000

# Adjacent cache lines are fetched together, so a mailbox has two. The first mailbox is the
# caller's, which is TAKEN while some thread is using the pool.
_mailboxes = aligned_zeros((numba.config.NUMBA_NUM_THREADS, 2 * LINE_BYTES // 8), np.int64)
_workers: list[threading.Thread] = []
_hiring = threading.Lock()


def default_threads() -> int:
    """Return Numba's number of threads, within any CPU quota."""
    return math.ceil(min(_numba_threads(), cgroups.limits().cpus))


def shared(task: Task, ranges: np.ndarray, stages: int, threads: int) -> Stage:
    """Return a function that runs the chunks of `task` on at most so many `threads`.

    In stage k, chunk c has the range ``ranges[c] + k``. No stage begins until the last has ended.
    If another thread is using the pool, the chunks run one after another.
    """
    threads = min(threads, len(ranges), _numba_threads(), len(_mailboxes))
    dispatch = Task(_dispatch, _mailboxes, task, ranges)

    def run() -> None:
        allowed = min(threads, ceiling.get())
        if len(_workers) < allowed - 1:
            _hire(allowed - 1)
        dispatch(allowed, 0, stages)

    return run


def _numba_threads() -> int:
    """Return the count that ``numba.set_num_threads`` sets, without starting Numba's own pool."""
    try:
        numba.threading_layer()
    except ValueError:  # It has not started, so nobody has set a count.
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def _hire(count: int) -> None:
    """Start workers until there are so many. They last as long as the process."""
    with _hiring:
        while len(_workers) < count:
            serve = Task(_serve, _mailboxes[1 + len(_workers)])
            worker = threading.Thread(target=serve, args=(0, 0, 0), name="fastgamp", daemon=True)
            _workers.append(worker)
            with contextlib.suppress(RuntimeError):  # If none can start, the caller does its work.
                worker.start()


def _forget_workers() -> None:
    """Empty the pool of a forked child, which inherits no threads. It hires its own."""
    global _hiring
    _hiring = threading.Lock()
    _workers.clear()
    _mailboxes[:] = IDLE


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_workers)


@jit
def _dispatch(
    allowed: int,
    first_stage: int,
    last_stage: int,
    mailboxes: np.ndarray,
    task: int,
    ranges: np.ndarray,
) -> None:
    """Run some stages on the `allowed` count of threads, and raise any chunk's exception."""
    has_pool = signals.change(mailboxes[0], STATE, IDLE, TAKEN)
    threads = allowed if has_pool else 1
    error = exception = 0
    for stage in range(first_stage, last_stage):
        for first in range(0, len(ranges), threads):
            count = min(threads, len(ranges) - first)
            for k in range(1, count):
                start, stop = ranges[first + k, 0] + stage, ranges[first + k, 1] + stage
                _post(mailboxes[k], task, first + k, start, stop)
            start, stop = ranges[first, 0] + stage, ranges[first, 1] + stage
            error, exception = try_call(task, first, start, stop)
            for k in range(1, count):
                _take(mailboxes[k])
            for k in range(1, count):
                while _wait_while(mailboxes[k], TAKEN, CALLER_POLLS):
                    pass
                if not error:
                    error, exception = mailboxes[k, ERROR], mailboxes[k, EXCEPTION]
            if error:
                break
        if error:
            break
    if has_pool:
        signals.exchange(mailboxes[0], STATE, IDLE)
    reraise(error, exception)


@jit
def _serve(_: int, start: int, stop: int, mailbox: np.ndarray) -> None:
    """Be a worker. It sleeps by acquiring a lock that it holds already, until that is released."""
    lock = signals.new_lock()
    signals.acquire(lock, 1)
    mailbox[LOCK] = lock
    while lock:
        offers = 0
        while offers < OFFERS and _wait_while(mailbox, IDLE, POLLS):
            offers += 1
        if offers == OFFERS and signals.change(mailbox, STATE, IDLE, ASLEEP):
            signals.acquire(lock, 1)
        _take(mailbox)
        _wait_while(mailbox, TAKEN, POLLS)  # by the caller, if this thread came too late


@inline
def _post(mailbox: np.ndarray, task: int, chunk: int, start: int, stop: int) -> None:
    mailbox[TASK] = task
    mailbox[CHUNK] = chunk
    mailbox[START] = start
    mailbox[STOP] = stop
    if signals.exchange(mailbox, STATE, POSTED) == ASLEEP:
        signals.release(mailbox[LOCK])


@inline
def _take(mailbox: np.ndarray) -> None:
    """Run the chunk that has been posted, unless there is none or another thread was first."""
    if signals.change(mailbox, STATE, POSTED, TAKEN):
        outcome = try_call(mailbox[TASK], mailbox[CHUNK], mailbox[START], mailbox[STOP])
        mailbox[ERROR], mailbox[EXCEPTION] = outcome
        signals.exchange(mailbox, STATE, IDLE)


@inline
def _wait_while(mailbox: np.ndarray, state: int, polls: int) -> bool:
    """Wait for a moment, unless the mailbox leaves this state. Return True if it has not."""
    for _ in range(polls):
        if signals.peek(mailbox, STATE) != state:
            return False
        signals.pause()
    signals.yield_core()
    return True
