"""A private copy of a communicator, on which the ranks exchange headers and sums.

Every exchange starts by adding up a header of one fixed size. So a rank that has failed, or that
is leaving, can join in and tell the others, whichever exchange they have reached.
"""

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

# The places in a header. Once added up, the first three count ranks.
FAILED = 0  # The rank is raising an exception.
GONE = 1  # The rank has exited, or has dropped this channel.
THREAD_CLASH = 2  # Two of the rank's threads have used the channel at once.
LENGTH = 3  # How many numbers the rank adds up next, which shows whether all are in step.
PAYLOAD = 4  # From here on there is room for a few sums, which then need no second message.
HEADER_SIZE = 32

# Sums are sent in slices of this many numbers, because many MPI libraries count the numbers, or
# their bytes, in 32 bits.
SLICE_LENGTH = 1 << 27


def new_header(flag: int | None = None) -> np.ndarray:
    """Return a header of zeros, with a 1 at the place `flag` if that is given."""
    header = np.zeros(HEADER_SIZE)
    if flag is not None:
        header[flag] = 1
    return header


class Channel:
    """A duplicate of a communicator, so that our messages never meet the caller's.

    Attributes
    ----------
    comm : mpi4py.util.pkl5.Intracomm
        The duplicate, which can send pickles of any size.
    is_open : bool
        False once any rank is known to have gone. No more headers are then exchanged.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = pkl5.Intracomm(comm.Dup())
        self.is_open = True
        self._leave_request: MPI.Request | None = None
        self._leave_header = new_header(GONE)  # MPI writes to it until the request completes.

    def exchange(self, header: np.ndarray) -> None:
        """Add up all ranks' headers in place, unless a rank has gone."""
        if self.is_open:
            # `leave` must not block, and MPI pairs a non-blocking call only with its like.
            self.comm.Iallreduce(MPI.IN_PLACE, header).Wait()
            self.is_open = not header[GONE]

    def add_up(self, numbers: np.ndarray) -> None:
        """Add up all ranks' vectors in place."""
        for first in range(0, len(numbers), SLICE_LENGTH):
            self.comm.Allreduce(MPI.IN_PLACE, numbers[first : first + SLICE_LENGTH])

    def leave(self) -> MPI.Request:
        """Tell the others that this rank has gone.

        The request that is returned completes once each of them has heard, or has gone too.
        """
        if self._leave_request is None:
            if self.is_open:
                self._leave_request = self.comm.Iallreduce(MPI.IN_PLACE, self._leave_header)
            else:
                self._leave_request = MPI.Request()  # The null request is already complete.
            self.is_open = False
        return self._leave_request
