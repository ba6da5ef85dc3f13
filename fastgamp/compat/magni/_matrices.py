"""From what magni takes as A and A_asq to a `Matrix` and its stepsizes."""

from typing import Any

import numpy as np

from fastgamp.matrices import Matrix, Products, prepare
from fastgamp.matrices.operator import is_operator

MAX_EXACT_NORM = 4096  # products; beyond, the Frobenius norm of a matrix object is estimated

# An array, a sparse matrix, an operator, or one of magni's matrix objects, which have no types.
MagniMatrix = Any


class _Operator:
    """One of magni's matrix objects, which multiply (n, 1) arrays, with SciPy's interface."""

    def __init__(self, A: MagniMatrix) -> None:
        self._A, self._AH, self.shape = A, A.conj().T, tuple(A.shape)
        self.dtype = self.matvec(np.ones(self.shape[1])).dtype

    def matvec(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._A.dot(x[:, None]))

    def rmatvec(self, s: np.ndarray) -> np.ndarray:
        return np.asarray(self._AH.dot(s[:, None]))

    def frobenius_norm(self) -> float | None:
        size = min(self.shape)
        product = self.rmatvec if size == self.shape[0] else self.matvec
        if size > MAX_EXACT_NORM:
            return None
        return float(np.sqrt(sum(np.sum(product(np.eye(1, size, k)[0]) ** 2) for k in range(size))))


def as_matrix(A: MagniMatrix, A_asq: MagniMatrix = None) -> Matrix:
    """The fused kernels take an array whose `A_asq` is its own square. The rest are operators."""
    if A_asq is None:
        if _is_stored(A) or is_operator(A):
            return prepare(A)
        operator = _Operator(A)
        return prepare(operator, frobenius_norm=operator.frobenius_norm())
    if np.shape(A_asq) != np.shape(A):
        raise ValueError(f"A_asq must have A's shape, {np.shape(A)}; got {np.shape(A_asq)}")
    if _is_stored(A) and _is_stored(A_asq):
        matrix = prepare(A)
        if _squares_agree(matrix, A_asq):
            return matrix
    return prepare(_Operator(A), squared=_Operator(A_asq))


def _is_stored(A: MagniMatrix) -> bool:
    return isinstance(A, np.ndarray) or hasattr(A, "tocsr")


def _squares_agree(A: Matrix, A_asq: MagniMatrix) -> bool:
    probe = np.random.default_rng(0).random(A.shape[1])
    return np.allclose(Products(A).forward(0, probe)[1], np.ravel(A_asq @ probe), 1e-5, 0)
