"""The Cholesky factorisation of a positive semi-definite matrix, in any units."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

# A squared pivot below this many rounding errors of its diagonal may be all that is left of a zero.
LEAST_PIVOT = 100


def lifts(eps: float) -> list[float]:
    """Return the shares by which to raise a diagonal, to be tried in turn until one suffices."""
    return [0.0, *(eps ** (sixths / 6) for sixths in range(4, -1, -1))]


class CholeskyFactor:
    """The factorisation ``H = L L^H`` of a Hermitian matrix that may be singular.

    If H is singular, its diagonal is raised a little. That keeps the errors of a right-hand side
    out of the null space, and leaves the rest of the answer for another solve to refine.

    Parameters
    ----------
    matrix : ndarray
        H, which is not changed.
    eps : float
        The relative error of the right-hand sides.
    shift : ndarray or float
        A further term of H, on its diagonal.
    """

    def __init__(self, matrix: np.ndarray, eps: float, shift: np.ndarray | float = 0.0) -> None:
        diagonal = matrix.diagonal().real + shift
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        dtype = np.result_type(matrix, float)
        potrf = _lapack("potrf", dtype)
        for lift in lifts(eps):
            # The conjugate's transpose is H again, in the order that LAPACK overwrites.
            lower = np.conj(matrix, order="C", dtype=dtype).T
            np.fill_diagonal(lower, (1 + lift) * diagonal)
            # SciPy would clear the other triangle by strides, which takes half as long again.
            lower, has_failed = potrf(lower, lower=True, clean=False, overwrite_a=True)
            pivots = lower.diagonal().real ** 2
            if not has_failed and (lift or np.all(pivots > LEAST_PIVOT * eps * diagonal)):
                break
        self._lower = lower

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``H^-1 b``, for a vector or for each row of an array."""
        if np.iscomplexobj(b) and not np.iscomplexobj(self._lower):
            return self.solve(b.real) + 1j * self.solve(b.imag)
        solution, _ = _lapack("potrs", self._lower.dtype)(self._lower, b.T, lower=True)
        return solution.T

    @functools.cached_property
    def inverse_root(self) -> np.ndarray:
        """The lower triangular ``R = L^-1``, for which ``H^-1 = R^H R``."""
        root, _ = _lapack("trtri", self._lower.dtype)(self._lower, lower=True)
        return np.triu(root.T).T

    def inverse_triangle(self) -> np.ndarray:
        """Return ``H^-1`` on and below the diagonal, with zeros above it."""
        triangle, _ = _lapack("lauum", self._lower.dtype)(self.inverse_root, lower=True)
        return triangle


@functools.cache
def _lapack(name: str, dtype: np.dtype) -> Callable[..., Any]:
    from scipy.linalg import get_lapack_funcs

    return cast(Callable[..., Any], get_lapack_funcs(name, dtype=dtype))
