"""A matrix whose rows are shared out between processes."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Ports, Sweep, over_entries


class Team(Protocol):
    """Processes that call these methods in the same order."""

    rank: int
    size: int

    def add_up(self, values: np.ndarray) -> None:
        """Replace a contiguous float64 array by its sum over the processes."""

    def together(self) -> AbstractContextManager[None]:
        """A block that raises on every process if it raises on one."""


class DistributedMatrix(Matrix):
    """This process's rows, or None if it has none. Its shape is that of those rows."""

    _copyable = False

    def __init__(
        self, rows: Matrix | None, n: int, dtype: np.dtype, team: Team, threads: int
    ) -> None:
        self.shape, self.dtype, self._threads = (rows.shape[0] if rows else 0, n), dtype, threads
        self._rows, self._team, self._rank, self._ranks = rows, team, team.rank, team.size

    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        idle = Sweep(lambda: None, lambda: ports.AHs.fill(0))
        local = self._rows._sweep(ports, on_rows, None, threads) if self._rows else idle
        update = over_entries(on_columns, self.shape[1], threads)

        def columns() -> None:
            local.columns()
            self._team.add_up(ports.AHs)
            update()

        return Sweep(local.rows, columns)

    def _total(self, sums: Any) -> Any:
        total = np.array(sums, float, order="C")
        self._team.add_up(total)
        return total[()]

    def _together(self) -> AbstractContextManager[None]:
        return self._team.together()
