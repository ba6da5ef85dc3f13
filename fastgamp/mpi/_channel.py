"""A copy of a communicator, which the caller's messages cannot cross."""

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

# Every exchange starts with a header of one size, so a rank in trouble can join it wherever the
# others are. A few sums ride in its body.
FAILED, GONE, CROWDED, LENGTH, BODY, HEADER_SIZE = 0, 1, 2, 3, 4, 32

SLICE = 1 << 27  # numbers at a time; many libraries count them, or their bytes, in 32 bits


class Channel:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.is_whole = pkl5.Intracomm(comm.Dup()), True  # whose pickles have any size
        self._farewell: MPI.Request | None = None
        self._last_header = np.eye(1, HEADER_SIZE, GONE)[0]

    def exchange(self, header: np.ndarray) -> None:
        """Add up the headers in place, unless a rank has gone."""
        if self.is_whole:
            self.comm.Iallreduce(MPI.IN_PLACE, header).Wait()
            self.is_whole = not header[GONE]

    def add_up(self, numbers: np.ndarray) -> None:
        for first in range(0, len(numbers), SLICE):
            self.comm.Allreduce(MPI.IN_PLACE, numbers[first : first + SLICE])

    def leave(self) -> MPI.Request:
        """Tell the others that this rank has gone. That completes once they have heard, or gone."""
        if self._farewell is None:
            self._farewell = MPI.Request()
            if self.is_whole:
                self._farewell = self.comm.Iallreduce(MPI.IN_PLACE, self._last_header)
            self.is_whole = False
        return self._farewell
