"""When a communicator's team is made and freed, and how a rank's end reaches the others."""

import atexit
import functools
import sys
import threading
import time
import weakref
from types import TracebackType
from typing import cast

from mpi4py import MPI

from fastgamp.mpi._channel import Channel
from fastgamp.mpi._team import Ranks

_channels: dict[Channel, "weakref.ref[Ranks]"] = {}
_lock = threading.Lock()


def team_for(comm: MPI.Intracomm) -> Ranks:
    """It lasts as long as `comm`, or as any matrix that was made on it."""
    with _lock:
        key = _key()
        _free_unused()
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, team := Ranks(channel := Channel(comm)))
        _channels[channel] = weakref.ref(team)
    return cast(Ranks, comm.Get_attr(key))


@functools.cache
def _key() -> int:
    # MPI deletes the attributes of COMM_SELF as the first act of an explicit `Finalize`.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave()), None)
    return MPI.Comm.Create_keyval()


def _free_unused() -> None:
    for channel, team in list(_channels.items()):
        if team() is None and channel.leave().Test():
            del _channels[channel]
            channel.comm.Free()


@atexit.register
def _leave() -> None:
    """Tell any rank that is still solving that this one has gone."""
    if _channels and not MPI.Is_finalized():
        MPI.Request.Waitall([channel.leave() for channel in _channels])
        _channels.clear()


def _expect_abort(status: int) -> None:
    """``python -m mpi4py`` aborts after the `atexit` handlers, so they must not wait for anyone."""
    atexit.unregister(_leave)
    _set_abort_status(status)


def _abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    _report(kind, error, trace)
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(1)


_report, sys.excepthook = sys.excepthook, _abort

# The runner tells mpi4py of a due abort by this function, and nothing reads the status back.
_set_abort_status = vars(MPI).get("_set_abort_status", lambda status: None)
vars(MPI)["_set_abort_status"] = _expect_abort
