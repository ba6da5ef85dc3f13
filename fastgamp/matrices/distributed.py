"""A matrix whose rows are shared out between processes."""

import numpy as np

from fastgamp.common import EPS
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.costs import hidden_costs
from fastgamp.matrices.sweep import Sweep, SweepBuffers, idle, over_entries
from fastgamp.matrices.team import Team


class DistributedMatrix(Matrix):
    """This process's rows of a matrix with `n` columns. All processes of `team` make it together.

    `A` holds those rows, or is None if there are none. The shape is that of these rows, but an
    adjoint product sums over all rows, so that every process must take part in it.
    """

    def __init__(self, A: Matrix | None, n: int, dtype: np.dtype, team: Team, threads: int) -> None:
        self.shape = (A.shape[0] if A else 0, n)
        self.dtype = dtype
        self.threads = threads
        self.team = team
        self._local = A
        # The costs are those of the whole matrix, so that all processes make the same choices.
        self.costs = hidden_costs((int(team.total(self.shape[0])), n), self.layout.dtype.itemsize)

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        if self._local:
            local = self._local.sweep(buffers._replace(on_columns=None))
        else:
            local = Sweep(idle, lambda: buffers.AHs.fill(0))
        on_columns = over_entries(buffers.on_columns, self.shape[1], buffers.threads)

        def columns() -> None:
            local.columns()
            buffers.AHs[:] = self.team.total(buffers.AHs)  # it sums in place, so this is no copy
            on_columns()

        return Sweep(local.rows, columns if len(buffers.AHs) else idle)

    def _widened(self) -> Matrix:
        local = self._local and self._local.widened()
        if self.team.total(local is not None and local.eps > EPS):
            return self
        return DistributedMatrix(local, self.shape[1], self.layout.dtype, self.team, self.threads)
