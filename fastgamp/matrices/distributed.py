"""A matrix whose rows are shared out between processes."""

import numpy as np

from fastgamp.matrices.base import Matrix
from fastgamp.matrices.costs import hidden_costs
from fastgamp.matrices.sweep import Sweep, SweepBuffers, idle, over_entries
from fastgamp.matrices.team import Team


class DistributedMatrix(Matrix):
    """`A` is this process's rows, or None if it has none. Its shape is that of those rows."""

    def __init__(self, A: Matrix | None, n: int, dtype: np.dtype, team: Team, threads: int) -> None:
        self.shape, self.dtype, self.threads = (A.shape[0] if A else 0, n), dtype, threads
        self._rows, self.team = A, team
        # Those of the whole matrix, so that all processes make the same choices from them.
        self.costs = hidden_costs((int(team.total(self.shape[0])), n), self.layout.dtype.itemsize)

    def sweep(self, ports: SweepBuffers) -> Sweep:
        no_rows = Sweep(idle, lambda: ports.AHs.fill(0))
        local = self._rows.sweep(ports._replace(on_columns=None)) if self._rows else no_rows
        update = over_entries(ports.on_columns, self.shape[1], ports.threads)

        def columns() -> None:
            local.columns()
            ports.AHs[:] = self.team.total(ports.AHs)  # in place, which makes this no copy
            update()

        return Sweep(local.rows, columns if len(ports.AHs) else idle)
