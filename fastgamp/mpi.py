"""Solving across processes with MPI. It needs the ``mpi`` extra.

Importing this module makes an uncaught exception on one rank abort them all, since the others would
otherwise wait for ever.
"""

import atexit
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import cast

import numpy as np

from fastgamp.common import checks, require
from fastgamp.kernels.parallel import default_threads
from fastgamp.matrices import Matrix, MatrixLike, Sums, Team, prepare
from fastgamp.matrices.distributed import DistributedMatrix

__all__ = ["distribute"]

require("mpi4py.MPI", "mpi", "fastgamp.mpi")
from mpi4py import MPI  # noqa: E402

# Every exchange starts with a header of one size, so a rank in trouble can join it wherever the
# others are. A few sums ride in its body.
_FAILED, _GONE, _LENGTH, _BODY, _HEADER_SIZE = 0, 1, 2, 3, 32

_TEAM_KEY = MPI.Comm.Create_keyval()
_teams: list["_Team"] = []


def distribute(local_rows: MatrixLike, comm: MPI.Intracomm | None = None) -> Matrix:
    """Join each rank's block of rows into one matrix. Every rank must call it.

    Every rank then calls `fastgamp.solve` with it, the same prior and options, and the likelihood
    of its own part of y. All get the same x, and each its own part of z.

    Parameters
    ----------
    local_rows : array_like, sparse matrix or Matrix
        As for `fastgamp.prepare`. Blocks may differ in height and in storage, and may have no rows.
    comm : mpi4py.MPI.Intracomm, optional
        By default ``MPI.COMM_WORLD``.

    Returns
    -------
    Matrix
        Its shape is that of the local block.
    """
    team = _team(MPI.COMM_WORLD if comm is None else comm)
    with team.together():
        shape = np.shape(local_rows)
        is_empty = len(shape) == 2 and not shape[0]
        rows = None if is_empty else prepare(local_rows, threads=team.threads)
    blocks = team.comm.allgather((shape[1], rows and rows.dtype.name))
    widths, dtypes = [width for width, _ in blocks], {dtype for _, dtype in blocks if dtype}
    if len(set(widths)) > 1:
        raise ValueError(f"local_rows must have one width on all ranks; they have {widths} columns")
    if len(dtypes) != 1:
        found = " and ".join(sorted(dtypes)) or "no rows"
        raise ValueError(f"local_rows must have one precision on all ranks; they have {found}")
    return DistributedMatrix(rows, shape[1], np.dtype(dtypes.pop()), team, team.threads)


class _Team(Team):
    """The ranks of one communicator, on a copy of it that the caller's messages cannot cross."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.rank, self.size = comm.Dup(), comm.rank, comm.size
        self.threads = self._share_threads()
        self.is_whole = True
        self._reported: BaseException | None = None

    def total(self, sums: Sums) -> Sums:
        values = np.asarray(sums, float, order="C")
        flat, header = values.reshape(-1), np.zeros(_HEADER_SIZE)
        body = header[_BODY : _BODY + len(flat)]
        header[_LENGTH], is_short = len(flat), len(body) == len(flat)
        body[:] = flat[: len(body)]
        self._exchange(header, None)
        if header[_LENGTH] != self.size * len(flat):
            raise ValueError("the ranks are out of step; give them all the same prior and options")
        if is_short:
            flat[:] = body
        else:
            self.comm.Allreduce(MPI.IN_PLACE, flat)
        return cast(Sums, values[()])

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
            self.total(np.zeros(0))
        except BaseException as error:
            if error is not self._reported and self.is_whole:
                self._reported = error
                self._exchange(np.eye(1, _HEADER_SIZE, _FAILED)[0], error)
            raise

    def _exchange(self, header: np.ndarray, error: BaseException | None) -> None:
        """Add up the headers. Unless this rank has an `error` of its own, raise any other's."""
        if self.is_whole:
            self.comm.Iallreduce(MPI.IN_PLACE, header).Wait()
            self.is_whole = not header[_GONE]
        if not self.is_whole and error is None:
            raise RuntimeError("another rank has exited, so the solve cannot go on")
        if self.is_whole and header[_FAILED]:
            kind = next((k for k in (ValueError, TypeError) if isinstance(error, k)), RuntimeError)
            own = error and (kind, f"on rank {self.rank}, {type(error).__name__}: {error}")
            kind, message = next(filter(None, self.comm.allgather(own)))
            if error is None:
                self._reported = kind(message)
                raise self._reported

    def _share_threads(self) -> int:
        """A rank's share of its host's cores. All take the least, and so round their sums alike."""
        host = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        has_affinity = hasattr(os, "sched_getaffinity")
        own = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
        sharers = sum(bool(own & cores) for cores in host.allgather(own))
        host.Free()
        return self.comm.allreduce(max(1, min(default_threads(), len(own) // sharers)), MPI.MIN)


def _team(comm: MPI.Intracomm) -> _Team:
    checks.instance("comm", comm, MPI.Intracomm, "an mpi4py communicator")
    if comm.Get_attr(_TEAM_KEY) is None:
        _teams.append(_Team(comm))
        comm.Set_attr(_TEAM_KEY, _teams[-1])
    return cast(_Team, comm.Get_attr(_TEAM_KEY))


@atexit.register
def _leave() -> None:
    """Tell any rank that is still solving that this one has gone."""
    if not MPI.Is_finalized():
        headers = [(team, np.eye(1, _HEADER_SIZE, _GONE)[0]) for team in _teams if team.is_whole]
        requests = [team.comm.Iallreduce(MPI.IN_PLACE, header) for team, header in headers]
        MPI.Request.Waitall(requests)


def _abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    _report(kind, error, trace)
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(1)


_report, sys.excepthook = sys.excepthook, _abort
