"""The ranks of one communicator, which add up, decide and fail together."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import cast

import numpy as np
from mpi4py import MPI

from fastgamp.common import cgroups, interrupts
from fastgamp.kernels.pool import default_threads
from fastgamp.matrices import Sums, Team
from fastgamp.mpi._channel import FAILED, LENGTH, PAYLOAD, THREAD_CLASH, Channel, new_header

# The other ranks raise these as the same type, and any other exception as a RuntimeError.
_RELAYED_TYPES = (ValueError, TypeError, KeyboardInterrupt)

# An exchange that is not a sum gives one of these as its length, which no sum can have.
_BROADCAST = -1
_GATHER = -2

_THREAD_CLASH_MESSAGE = (
    "two threads used one communicator's matrices at once, which would mix their sums. It now"
    " serves only the thread that first called distribute; give each other one its own comm.Dup()"
)


class Ranks(Team):
    """The team of all the ranks of one channel.

    Attributes
    ----------
    threads : int
        How many threads each rank may use.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.rank = channel.comm.rank
        self.size = channel.comm.size
        self.threads = _threads_per_rank(channel.comm)
        self._first_thread = threading.current_thread()
        self._lock = threading.RLock()
        self._depth = 0  # of the nested blocks that hold the lock
        self._threads_clashed_here = False
        self._all_know_of_clash = False
        self._all_know_of_error = False

    def total(self, sums: Sums) -> Sums:
        values = np.asarray(sums, float, order="C")
        numbers = values.reshape(-1)
        header = new_header()
        payload = header[PAYLOAD : PAYLOAD + len(numbers)]
        fits_in_header = len(payload) == len(numbers)
        if fits_in_header:
            payload[:] = numbers
        with self._in_step(header, len(numbers)):
            if fits_in_header:
                numbers[:] = payload
            else:
                self._channel.add_up(numbers)
        return cast(Sums, values[()])

    def shared(self, value: Sums) -> Sums:
        is_first = self.rank == 0
        with self._in_step(new_header(), _BROADCAST):
            received = self._channel.comm.bcast(value if is_first else None)
        return value if is_first else received

    def gathered(self, value: Sums) -> list[Sums]:
        """Return every rank's `value`, in the order of the ranks."""
        with self._in_step(new_header(), _GATHER):
            return self._channel.comm.allgather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._one_thread():
            try:
                yield
                self.total(np.zeros(0))  # This raises if the block has failed on another rank.
            except GeneratorExit:
                # Ctrl-C kept `with` from resuming this generator. An outer block tells the others.
                raise
            except BaseException as error:
                if not self._all_know_of_error:
                    with interrupts.deferred():
                        self._exchange(new_header(FAILED), error)
                raise

    def undisturbed(self) -> AbstractContextManager[None]:
        return interrupts.deferred()

    @contextmanager
    def _in_step(self, header: np.ndarray, length: int) -> Iterator[None]:
        """Exchange the header, and then run a block that all ranks enter and finish, or none."""
        with self._one_thread(), interrupts.deferred():
            header[LENGTH] = length
            self._exchange(header, None)
            if header[LENGTH] != self.size * length:
                raise ValueError("the ranks are out of step; give all the same prior and options")
            yield

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        """Keep the channel to this thread for a block, or raise if another is using it.

        MPI pairs the ranks' calls by their order alone, and two threads have no order. The other
        ranks may have let in the other thread, so the one that came first here raises too, at its
        next exchange.
        """
        if self._all_know_of_clash and threading.current_thread() is not self._first_thread:
            raise RuntimeError(_THREAD_CLASH_MESSAGE)
        if not self._lock.acquire(blocking=self._all_know_of_clash):
            self._threads_clashed_here = True
            raise RuntimeError(_THREAD_CLASH_MESSAGE)
        try:
            if self._depth == 0:
                self._all_know_of_error = False  # The last error has left all our blocks.
            self._depth += 1
            yield
        finally:
            self._depth -= 1
            self._lock.release()

    def _exchange(self, header: np.ndarray, error: BaseException | None) -> None:
        """Add up the headers, and raise what they report unless this rank is raising `error`."""
        if self._threads_clashed_here and not self._all_know_of_clash:
            header[THREAD_CLASH] = 1
        self._channel.exchange(header)
        if header[THREAD_CLASH]:
            self._all_know_of_clash = True
        reported = self._reported_error(header, error)
        self._all_know_of_error = reported is not None
        if reported is not None and error is None:
            raise reported

    def _reported_error(
        self, header: np.ndarray, error: BaseException | None
    ) -> BaseException | None:
        """Return the exception that the summed header calls for, if there is one."""
        if not self._channel.is_open:
            return RuntimeError("another rank has exited, so the solve cannot go on")
        if header[FAILED]:
            relayed = None if error is None else _for_other_ranks(error, self.rank)
            errors = self._channel.comm.allgather(relayed)
            return next(error for error in errors if error is not None)
        if header[THREAD_CLASH]:
            return RuntimeError(_THREAD_CLASH_MESSAGE)
        return None


def _for_other_ranks(error: BaseException, rank: int) -> BaseException:
    """Return a built-in exception that describes `error`, and that is sure to pickle."""
    message = f"on rank {rank}, {type(error).__name__}: {error}"
    for relayed_type in _RELAYED_TYPES:
        if isinstance(error, relayed_type):
            return relayed_type(message)
    return RuntimeError(message)


def _threads_per_rank(comm: MPI.Intracomm) -> int:
    """Return the least share that any rank has of its host's cores, or of its CPU quota.

    All ranks take the least, so that they divide their work alike.
    """
    if hasattr(os, "sched_getaffinity"):
        cores = os.sched_getaffinity(0)
    else:
        cores = set(range(os.cpu_count() or 1))
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_these_cores = sum(not cores.isdisjoint(other) for other in host.allgather(cores))
    share = min(len(cores) / ranks_on_these_cores, cgroups.limits().cpus / host.size)
    host.Free()
    threads = max(1, min(default_threads(), int(share)))
    return comm.allreduce(threads, MPI.MIN)
