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
from fastgamp.mpi._channel import BODY, CROWDED, FAILED, HEADER_SIZE, LENGTH, Channel

_KINDS = ValueError, TypeError, KeyboardInterrupt  # that the other ranks raise too
_ONE_THREAD = (
    "two threads used one communicator's matrices at once, which would mix their sums. It now"
    " serves only the thread that first called distribute; give each other one its own comm.Dup()"
)


class Ranks(Team):
    def __init__(self, channel: Channel) -> None:
        self._channel, self.rank, self.size = channel, channel.comm.rank, channel.comm.size
        self.threads = _share_of_threads(channel.comm)
        self._founder, self._in_use = threading.current_thread(), threading.RLock()
        self._is_crowded = self._was_crowded = False  # on this rank; and known to all
        self._depth, self._all_know = 0, False  # of the error that is being raised

    def total(self, sums: Sums) -> Sums:
        values = np.asarray(sums, float, order="C")
        flat, header = values.reshape(-1), np.zeros(HEADER_SIZE)
        body = header[BODY : BODY + len(flat)]
        body[:] = flat[: len(body)]
        with self._in_step(header, len(flat)):
            if len(body) == len(flat):
                flat[:] = body
            else:
                self._channel.add_up(flat)
        return cast(Sums, values[()])

    def shared(self, value: Sums) -> Sums:
        with self._in_step(np.zeros(HEADER_SIZE), -1):
            first = self._channel.comm.bcast(None if self.rank else value)
        return first if self.rank else value

    def gathered(self, value: Sums) -> list[Sums]:
        """Each rank's `value`."""
        with self._in_step(np.zeros(HEADER_SIZE), -2):
            return self._channel.comm.allgather(value)

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._one_thread():
            try:
                yield
                self.total(np.zeros(0))
            except BaseException as error:
                # If Ctrl-C keeps `with` from resuming this, an outer block tells the others.
                if not (self._all_know or isinstance(error, GeneratorExit)):
                    with interrupts.deferred():
                        self._exchange(np.eye(1, HEADER_SIZE, FAILED)[0], error)
                raise

    def undisturbed(self) -> AbstractContextManager[None]:
        return interrupts.deferred()

    @contextmanager
    def _in_step(self, header: np.ndarray, length: int) -> Iterator[None]:
        """A block that all ranks enter and finish, or none."""
        with self._one_thread(), interrupts.deferred():
            header[LENGTH] = length
            self._exchange(header, None)
            if header[LENGTH] != self.size * length:
                raise ValueError("the ranks are out of step; give all the same prior and options")
            yield

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        """MPI pairs the ranks' calls by their order alone, and two threads have no order.

        The other ranks may have let in the other thread, so the one that came first raises too.
        """
        if self._was_crowded and threading.current_thread() is not self._founder:
            raise RuntimeError(_ONE_THREAD)
        if not self._in_use.acquire(blocking=self._was_crowded):
            self._is_crowded = True
            raise RuntimeError(_ONE_THREAD)
        try:
            self._all_know &= self._depth > 0
            self._depth += 1
            yield
        finally:
            self._depth -= 1
            self._in_use.release()

    def _exchange(self, header: np.ndarray, error: BaseException | None) -> None:
        """Add up the headers. Unless this rank has an `error` of its own, raise any other's."""
        header[CROWDED] = self._is_crowded and not self._was_crowded
        self._channel.exchange(header)
        self._was_crowded |= bool(header[CROWDED])
        trouble = self._trouble(header, error)
        self._all_know = trouble is not None
        if trouble and error is None:
            raise trouble

    def _trouble(self, header: np.ndarray, error: BaseException | None) -> BaseException | None:
        if not self._channel.is_whole:
            return RuntimeError("another rank has exited, so the solve cannot go on")
        if header[FAILED]:
            kind = next((own for own in _KINDS if isinstance(error, own)), RuntimeError)
            own = error and kind(f"on rank {self.rank}, {type(error).__name__}: {error}")
            return next(filter(None, self._channel.comm.allgather(own)))
        return RuntimeError(_ONE_THREAD) if header[CROWDED] else None


def _share_of_threads(comm: MPI.Intracomm) -> int:
    """A rank's share of its host's cores. All take the least, and so cut their work alike."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    has_affinity = hasattr(os, "sched_getaffinity")
    own = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
    sharers = sum(bool(own & cores) for cores in host.allgather(own))
    share = min(len(own) / sharers, cgroups.limits().cpus / host.size)
    host.Free()
    return comm.allreduce(max(1, min(default_threads(), int(share))), MPI.MIN)
