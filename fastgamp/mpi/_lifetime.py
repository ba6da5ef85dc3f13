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

# After an uncaught exception, the launcher gets this long to pass the traceback on.
_SECONDS_BEFORE_ABORT = 0.2

# Each channel that is not yet freed, with the team that uses it.
_channels: dict[Channel, "weakref.ref[Ranks]"] = {}
_lock = threading.Lock()


def team_for(comm: MPI.Intracomm) -> Ranks:
    """Return the team of this communicator's ranks, which is made at the first call.

    The team lasts as long as `comm`, or as any matrix that was made on it.
    """
    with _lock:
        key = _team_key()
        _free_unused_channels()
    if comm.Get_attr(key) is None:
        channel = Channel(comm)
        team = Ranks(channel)
        comm.Set_attr(key, team)
        _channels[channel] = weakref.ref(team)
    return cast(Ranks, comm.Get_attr(key))


@functools.cache
def _team_key() -> int:
    """Return the key of the attribute in which a communicator holds its team.

    The first call also makes `MPI.Finalize` leave all channels. It does so by an attribute of
    COMM_SELF, since MPI deletes those before it finalises anything else.
    """
    finalize_key = MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave_all_channels())
    MPI.COMM_SELF.Set_attr(finalize_key, None)
    return MPI.Comm.Create_keyval()


def _free_unused_channels() -> None:
    """Leave each channel whose team has been collected, and free it if all ranks know that."""
    for channel, team_reference in list(_channels.items()):
        if team_reference() is None and channel.leave().Test():
            del _channels[channel]
            channel.comm.Free()


@atexit.register
def _leave_all_channels() -> None:
    """Tell any rank that is still solving that this one has gone."""
    if _channels and not MPI.Is_finalized():
        MPI.Request.Waitall([channel.leave() for channel in _channels])
        _channels.clear()


def _report_and_abort(
    error_type: type[BaseException], error: BaseException, traceback: TracebackType | None
) -> None:
    """Print an uncaught exception as usual, and then abort all ranks."""
    _previous_excepthook(error_type, error, traceback)
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(_SECONDS_BEFORE_ABORT)
        MPI.COMM_WORLD.Abort(1)


def _expect_abort(status: int) -> None:
    """Keep this rank from waiting for the others at exit, as mpi4py is about to abort the job.

    ``python -m mpi4py`` aborts only after the `atexit` handlers have run.
    """
    atexit.unregister(_leave_all_channels)
    _previous_set_abort_status(status)


_previous_excepthook = sys.excepthook
sys.excepthook = _report_and_abort

# mpi4py's runner announces an abort by calling this function. The status cannot be read back, so
# the function is wrapped.
_previous_set_abort_status = vars(MPI).get("_set_abort_status", lambda status: None)
vars(MPI)["_set_abort_status"] = _expect_abort
