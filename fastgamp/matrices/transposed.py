"""Column-major matrices that are too large to copy."""

from typing import Any

from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix, Ports, Sweep, over_entries


class TransposedMatrix(Matrix):
    """The transpose of a real matrix. No row is whole before the end, so a sweep reads twice."""

    def __init__(self, A: Matrix) -> None:
        self._A, self.shape, self.dtype, self._threads = A, A.shape[::-1], A.dtype, A._threads

    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        swapped = Ports(ports.s, ports.AHs, ports.x, ports.Ax, ports.squared)
        inner = self._A._sweep(swapped, None, None, threads)
        update_rows = over_entries(on_rows, self.shape[0], threads)
        update_columns = over_entries(on_columns, self.shape[1], threads)

        def rows() -> None:
            inner.rows()
            inner.columns()
            update_rows()

        def columns() -> None:
            inner.rows()
            update_columns()

        return Sweep(rows, columns)

    def _entries(self) -> Any:
        return self._A._entries().T
