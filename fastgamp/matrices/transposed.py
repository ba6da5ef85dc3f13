"""Column-major matrices that are too large to copy."""

import numpy as np

from fastgamp.matrices.base import Columns, Matrix
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.matrices.sweep import Ports, Sweep, in_turn, unfused


class TransposedMatrix(Matrix):
    """A real Fortran-ordered array. No row is whole before the end, so a sweep reads twice."""

    has_columns = True

    def __init__(self, A: np.ndarray, threads: int) -> None:
        self._array, self._A = A, DenseMatrix(A.T, threads)
        self.shape, self.dtype, self.threads = self._A.shape[::-1], self._A.dtype, threads

    def sweep(self, ports: Ports) -> Sweep:
        swapped = Ports(ports.layout, ports.s, ports.AHs, ports.x, ports.Ax, ports.threads)
        inner = self._A.sweep(swapped)
        return unfused(ports, in_turn(inner.rows, inner.columns), inner.rows)

    def columns(self) -> Columns:
        return Columns.of(self._array)
