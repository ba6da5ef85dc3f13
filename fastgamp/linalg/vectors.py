"""Sums over vectors. They call no BLAS, whose threads would fight those of the kernels."""

import numpy as np


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return ``Re(first^H second)``."""
    return float(np.einsum("i,i", first.conj(), second).real)


def squared_norm(vector: np.ndarray) -> float:
    """Return ``|vector|^2``."""
    return dot(vector, vector)


def weighted_squares(vector: np.ndarray, weights: np.ndarray) -> float:
    """Return ``sum(weights |vector|^2)``."""
    return dot(vector, weights * vector)


def column_squared_norms(matrix: np.ndarray) -> np.ndarray:
    """Return the squared norm of each column."""
    return np.einsum("ij,ij->j", matrix.conj(), matrix).real


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return ``1 / values`` where they are positive, and 0 elsewhere."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
