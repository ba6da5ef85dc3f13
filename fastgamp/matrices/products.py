"""Single products with a matrix, and the norms that they give."""

from dataclasses import dataclass

import numpy as np

from fastgamp.common import Map, Numbers, Pair, Reals
from fastgamp.kernels.planes import Layout
from fastgamp.linalg.krylov import largest_eigenvalue
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.sweep import Ports


@dataclass
class Meter:
    """One run's passes over A, which other runs may share. Some columns count as their share."""

    sweeps: float = 0.0


class Products:
    """The four products, outside any iteration. Each call returns new arrays."""

    def __init__(
        self, A: Matrix, is_complex: bool = False, threads: int = 0, meter: Meter | None = None
    ) -> None:
        self.meter = meter or Meter()
        self._layout = Layout(is_complex or A.layout.is_complex)
        self.shape, self.precision, self.dtype = A.shape, A.precision, self._layout.dtype
        self._ports = Ports.zeros(A.shape, self._layout, threads or A.threads)
        self._sweep = A.sweep(self._ports)
        self._cost = 1.0 if self._sweep.is_fused else 0.5  # a product and its adjoint make a pass

    def forward(self, x: Numbers, x_var: Reals = 0) -> Pair:
        """``A x`` and ``S x_var``."""
        self.meter.sweeps += self._cost
        self._layout.fill(self._ports.x, x, x_var)
        self._sweep.rows()
        return self._layout.read(self._ports.Ax.copy())

    def backward(self, s: Numbers, nu_s: Reals = 0) -> Pair:
        """``A^H s`` and ``S^T nu_s``."""
        self.meter.sweeps += self._cost
        self._layout.fill(self._ports.s, s, nu_s)
        if self._sweep.is_fused:
            self._sweep.rows()
        self._sweep.columns()
        return self._layout.read(self._ports.AHs.copy())

    def gram(self, rows: Reals = 1, columns: Reals = 1, means: Numbers = 0) -> tuple[Map, int]:
        """``B^H B`` or ``B B^H``, whichever is smaller, and its size.

        ``B = diag(rows) (A - means) diag(columns)``, where `means` is taken from every row.
        """

        def forward(x: np.ndarray) -> np.ndarray:
            return rows * (self.forward(columns * x)[0] - np.sum(means * columns * x))

        def backward(s: np.ndarray) -> np.ndarray:
            return columns * (self.backward(rows * s)[0] - np.conj(means) * np.sum(rows * s))

        m, n = self.shape
        first, second = (forward, backward) if n <= m else (backward, forward)
        return lambda vector: second(first(vector)), min(m, n)

    def squared_norm(self, rows: Reals = 1.0, columns: Reals = 1.0, means: Numbers = 0.0) -> float:
        """``|B|_2^2``, for the B of `gram`."""
        # Unit scales keep the vectors inside the range of a single-precision sweep.
        row_unit, column_unit = np.max(rows) or 1.0, np.max(columns) or 1.0
        gram, size = self.gram(rows / row_unit, columns / column_unit, means)
        largest = largest_eigenvalue(gram, size, self.dtype, self.precision)
        return float(largest * (row_unit * column_unit) ** 2)
