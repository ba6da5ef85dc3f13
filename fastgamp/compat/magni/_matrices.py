"""The conversion of what magni takes as A and A_asq to a `Matrix`."""

from typing import Any

import numpy as np

from fastgamp.matrices import Matrix, Products, prepare, prepare_single
from fastgamp.matrices.operator import is_operator

# The exact Frobenius norm of a matrix object costs a product for each row or column. If that takes
# more products than this, the norm is estimated.
_MAX_NORM_PRODUCTS = 4096

# An array, a sparse matrix, an operator, or one of magni's matrix objects, which have no types.
MagniMatrix = Any


class _Operator:
    """One of magni's matrix objects, which multiply (n, 1) arrays, with SciPy's interface."""

    def __init__(self, A: MagniMatrix) -> None:
        self._A = A
        self._AH = A.conj().T
        self.shape = tuple(A.shape)
        self.dtype = self.matvec(np.ones(self.shape[1])).dtype

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._A.dot(x[:, None]))

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return np.asarray(self._AH.dot(s[:, None]))

    def frobenius_norm(self) -> float | None:
        """Return the exact norm, or None if that would take too many products."""
        m, n = self.shape
        size = min(m, n)
        if size > _MAX_NORM_PRODUCTS:
            return None
        product = self.rmatvec if m <= n else self.matvec
        unit_vectors = (np.eye(1, size, k)[0] for k in range(size))
        return float(np.sqrt(sum(np.sum(product(unit) ** 2) for unit in unit_vectors)))


def as_matrix(A: MagniMatrix, A_asq: MagniMatrix = None) -> Matrix:
    """Return A as a `Matrix`, whose S is `A_asq` if that is given.

    The fused kernels square the entries themselves. So they take a stored A only if `A_asq` is
    absent or is its square, and anything else becomes an operator.
    """
    if A_asq is None:
        if _is_stored(A) or is_operator(A):
            return prepare_single(A)
        operator = _Operator(A)
        return prepare(operator, frobenius_norm=operator.frobenius_norm())
    if np.shape(A_asq) != np.shape(A):
        raise ValueError(f"A_asq must have A's shape, {np.shape(A)}; got {np.shape(A_asq)}")
    if _is_stored(A) and _is_stored(A_asq):
        matrix = prepare_single(A)
        if _is_square_of(A_asq, matrix):
            return matrix
    return prepare(_Operator(A), squared=_Operator(A_asq))


def _is_stored(A: MagniMatrix) -> bool:
    return isinstance(A, np.ndarray) or hasattr(A, "tocsr")


def _is_square_of(A_asq: MagniMatrix, A: Matrix) -> bool:
    """Return True if `A_asq` acts on a random vector as ``|A|^2`` does."""
    probe = np.random.default_rng(0).random(A.shape[1])
    _, image = Products(A).forward(0, probe)
    return np.allclose(image, np.ravel(A_asq @ probe), rtol=1e-5, atol=0)
