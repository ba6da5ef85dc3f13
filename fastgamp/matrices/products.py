"""Single products with a matrix, and the spectral quantities that they give."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.matrices.base import Matrix, Ports

Map = Callable[[np.ndarray], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]

# Up to this size an operator is written out, as ARPACK needs room for its own basis.
_TINY = 24


class Products:
    """The four products, outside any iteration. Each call is one sweep, and returns new arrays."""

    def __init__(self, A: Matrix, is_complex: bool = False, threads: int | None = None) -> None:
        parts = 2 if is_complex else A._parts
        self.shape, self.precision = A.shape, float(np.finfo(A.dtype).eps)
        self.dtype = np.dtype(complex if parts == 2 else float)
        self._ports = Ports.zeros(A.shape, (False,) * parts + (True,))
        self._sweep = A._sweep(self._ports, None, None, threads or A._threads)

    def forward(self, x: Any, x_var: Any = 0) -> Pair:
        """``A x`` and ``S x_var``."""
        fill_planes(self._ports.x, x, x_var)
        self._sweep.rows()
        return from_planes(self._ports.Ax.copy())

    def backward(self, s: Any, nu_s: Any = 0) -> Pair:
        """``A^H s`` and ``S^T nu_s``."""
        fill_planes(self._ports.s, s, nu_s)
        for stage in self._sweep:
            stage()
        return from_planes(self._ports.AHs.copy())

    def gram(self, rows: Any = 1.0, columns: Any = 1.0, means: Any = 0.0) -> tuple[Map, int]:
        """``B^H B`` or ``B B^H``, whichever is smaller, and its size.

        ``B = diag(rows) (A - means) diag(columns)``, where `means` is taken from every row.
        """

        def forward(x: np.ndarray) -> np.ndarray:
            return rows * (self.forward(columns * x)[0] - np.sum(means * columns * x))

        def backward(s: np.ndarray) -> np.ndarray:
            return columns * (self.backward(rows * s)[0] - np.conj(means) * np.sum(rows * s))

        m, n = self.shape
        return (
            ((lambda x: backward(forward(x))), n) if n <= m else (lambda s: forward(backward(s)), m)
        )

    def squared_norm(self, rows: Any = 1.0, columns: Any = 1.0, means: Any = 0.0) -> float:
        """``|B|_2^2``, for the B of `gram`."""
        # Unit scales keep the vectors inside the range of a single-precision sweep.
        row_unit, column_unit = np.max(rows) or 1.0, np.max(columns) or 1.0
        gram, size = self.gram(rows / row_unit, columns / column_unit, means)
        largest = largest_eigenvalue(gram, size, self.dtype, self.precision)
        return float(largest * (row_unit * column_unit) ** 2)


def written_out(operator: Map, size: int, dtype: np.dtype) -> np.ndarray:
    """The matrix of a linear operator."""
    return np.transpose([operator(unit) for unit in np.eye(size, dtype=dtype)])


def largest_eigenvalue(operator: Map, size: int, dtype: np.dtype, precision: float) -> float:
    """The largest eigenvalue of a Hermitian operator, whose products have this relative error."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if size <= _TINY:
        return float(np.linalg.eigvalsh(written_out(operator, size, dtype))[-1])
    start = operator(np.random.default_rng(0).standard_normal(size).astype(dtype))
    scale = np.abs(start).max()  # ARPACK's tolerance is absolute for small eigenvalues
    if not scale:
        return 0.0
    # The error is about the square of the tolerance over the gap, and never above the tolerance.
    # A large random matrix has no gap, and a tight tolerance would take thousands of sweeps.
    tolerance = max(100 * precision, 1e-8 if size <= 5000 else 1e-4)
    scaled: Any = LinearOperator((size, size), lambda v: operator(v.ravel()) / scale, dtype=dtype)
    found = eigsh(scaled, 1, which="LA", v0=start / scale, tol=tolerance, return_eigenvectors=False)
    return float(found[0].real * scale)
