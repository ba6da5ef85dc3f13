"""Single products with a matrix, and the norms that they give."""

import numpy as np

from fastgamp.common import Map, Numbers, Pair, Reals
from fastgamp.kernels.planes import Layout
from fastgamp.linalg.krylov import largest_eigenvalue, written_out
from fastgamp.matrices.base import Matrix, Meter
from fastgamp.matrices.normal import Normal
from fastgamp.matrices.sweep import Sweep, SweepBuffers


class Products:
    """Products outside any iteration, each for the cost of its own work. They return new arrays."""

    def __init__(
        self, A: Matrix, is_complex: bool = False, threads: int = 0, meter: Meter | None = None
    ) -> None:
        self.meter, self._A, self._threads = meter or Meter(), A, threads or A.threads
        self._layout = Layout(is_complex or A.layout.is_complex)
        self.shape, self.eps, self.dtype = A.shape, A.eps, self._layout.dtype
        self._bound: dict[tuple[Layout, bool], tuple[np.ndarray, Sweep, np.ndarray]] = {}

    def times(self, x: Numbers) -> np.ndarray:
        """``A x``"""
        return self._product(x, None, is_adjoint=False)[0]

    def adjoint_times(self, s: Numbers) -> np.ndarray:
        """``A^H s``"""
        return self._product(s, None, is_adjoint=True)[0]

    def forward(self, x: Numbers, x_var: Reals = 0) -> Pair:
        """``A x`` and ``S x_var``."""
        return self._product(x, x_var, is_adjoint=False)

    def backward(self, s: Numbers, nu_s: Reals = 0) -> Pair:
        """``A^H s`` and ``S^T nu_s``."""
        return self._product(s, nu_s, is_adjoint=True)

    def normal(self, weights: Reals = 1.0, stride: int = 1) -> Normal:
        """The map from x to ``A^H diag(weights) A x``, which is one sweep."""
        ports = SweepBuffers.zeros(
            self.shape, self._layout._replace(has_variance=False), self._threads
        )
        normal = Normal(self._A, ports, self.meter, stride)
        normal.weights[:] = weights
        return normal

    def written_out(self) -> np.ndarray:
        """A, from a product for each line of its shorter side."""
        m, n = self.shape
        if n <= m:
            return written_out(self.times, n, self.dtype)
        return written_out(self.adjoint_times, m, self.dtype).conj().T

    def _product(self, mean: Numbers, variance: Reals | None, is_adjoint: bool) -> Pair:
        layout = self._layout._replace(has_variance=variance is not None)
        if (layout, is_adjoint) not in self._bound:
            ports = SweepBuffers.zeros(self.shape, layout, self._threads)
            sweep = self._A.sweep(ports.backward_only() if is_adjoint else ports.forward_only())
            ends = (ports.s, sweep, ports.AHs) if is_adjoint else (ports.x, sweep, ports.Ax)
            self._bound[layout, is_adjoint] = ends
        source, sweep, image = self._bound[layout, is_adjoint]
        self.meter.sweeps += self._A.product_sweeps
        layout.fill(source, mean, variance)
        sweep()
        return layout.read(image.copy())

    def gram(self, rows: Reals = 1, columns: Reals = 1, means: Numbers = 0) -> tuple[Map, int]:
        """``B^H B`` or ``B B^H``, whichever is smaller, and its size.

        ``B = diag(rows) (A - means) diag(columns)``, where `means` is taken from every row.
        """

        def forward(x: np.ndarray) -> np.ndarray:
            return rows * (self.times(columns * x) - np.sum(means * columns * x))

        def backward(s: np.ndarray) -> np.ndarray:
            return columns * (self.adjoint_times(rows * s) - np.conj(means) * np.sum(rows * s))

        m, n = self.shape
        if n <= m and not np.any(means):
            normal = self.normal(np.square(rows))
            return lambda x: columns * normal(columns * x), n
        first, second = (forward, backward) if n <= m else (backward, forward)
        return lambda vector: second(first(vector)), min(m, n)

    def squared_norm(self, rows: Reals = 1.0, columns: Reals = 1.0, means: Numbers = 0.0) -> float:
        """``|B|_2^2``, for the B of `gram`."""
        # Unit scales keep the vectors inside the range of a single-precision sweep.
        row_unit, column_unit = np.max(rows) or 1.0, np.max(columns) or 1.0
        gram, size = self.gram(rows / row_unit, columns / column_unit, means)
        largest = largest_eigenvalue(gram, size, self.dtype, self.eps)
        return float(largest * (row_unit * column_unit) ** 2)
