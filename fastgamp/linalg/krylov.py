"""Eigenvalues and eigenvectors of a linear map that is known only by its products."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Map, Pair
from fastgamp.linalg.vectors import dot, squared_norm

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Up to this size a map is written out, since ARPACK needs room for a basis of its own.
WRITTEN_OUT_SIZE = 24
# The power steps whose growth shows a spectral radius. The first half is left out.
GROWTH_STEPS = 400
# Lanczos quadrature ends at this relative residual, whose square bounds its error.
QUADRATURE_RESIDUAL = 0.01


def written_out(operator: Map, size: int, dtype: np.dtype) -> np.ndarray:
    """Return the matrix of a linear map, from one product for each column."""
    return np.transpose([np.array(operator(unit)) for unit in np.eye(size, dtype=dtype)])


def largest_eigenvalue(operator: Map, size: int, dtype: np.dtype, eps: float) -> float:
    """Return the largest eigenvalue of a Hermitian map whose products have the error `eps`."""
    from scipy.sparse.linalg import eigsh

    if size <= WRITTEN_OUT_SIZE:
        return float(np.linalg.eigvalsh(written_out(operator, size, dtype))[-1])
    start = operator(np.random.default_rng(0).standard_normal(size).astype(dtype))
    scale = np.abs(start).max()  # ARPACK's tolerance is absolute for small eigenvalues
    if not scale:
        return 0.0
    # The error is about the square of the tolerance over the gap, and never above the tolerance.
    # A large random matrix has no gap, and a tight tolerance would take thousands of sweeps.
    tol = max(100 * eps, 1e-8 if size <= 5000 else 1e-4)
    scaled = _scipy_operator(lambda v: operator(v) / scale, start)
    values = eigsh(scaled, 1, which="LA", v0=start / scale, tol=tol, return_eigenvectors=False)
    return float(values[0].real * scale)


def largest_modulus(operator: Map, size: int, dtype: np.dtype) -> float:
    """Return the spectral radius of any linear map."""
    from scipy.sparse.linalg import ArpackError, eigs

    vector = np.random.default_rng(0).standard_normal(size).astype(dtype)
    try:
        A = _scipy_operator(operator, vector)
        values = eigs(A, 1, v0=vector, ncv=30, maxiter=20, tol=1e-6, return_eigenvectors=False)
        return float(abs(values[0]))
    except ArpackError:
        pass
    # The leading eigenvalues often crowd on a circle, where none stands out for ARPACK to find.
    # But then the growth of any vector shows their common modulus.
    growth = []
    for _ in range(GROWTH_STEPS):
        vector = operator(vector)
        growth.append(np.linalg.norm(vector))
        if not growth[-1]:
            return 0.0
        vector /= growth[-1]
    return float(np.exp(np.mean(np.log(growth[GROWTH_STEPS // 2 :]))))


def leading_vector(operator: Map, x: np.ndarray, steps: int) -> np.ndarray:
    """Return a Hermitian map's top eigenvector, by a fixed count of power steps from `x`."""
    shift = 0.0  # lifts the negative end of the spectrum, as soon as that shows itself
    for _ in range(steps):
        x = x / (np.sqrt(squared_norm(x)) or 1.0)
        image = operator(x)
        shift = max(shift, -float(np.sum(x.conj() * image).real))
        x = image + shift * x
    return x / (np.sqrt(squared_norm(x)) or 1.0)


def rough_norm(operator: Map, size: int, dtype: np.dtype, steps: int) -> float:
    """Return a semi-definite map's norm from so many Lanczos steps, which can only be too low."""
    start = np.random.default_rng(0).standard_normal(size).astype(dtype)
    nodes, _ = lanczos_quadrature(operator, start, min(steps, size), shift=1.0, goal=0.0)
    return float(nodes.max())


def lanczos_quadrature(
    operator: Map, v: np.ndarray, max_steps: int, shift: float, goal: float = QUADRATURE_RESIDUAL
) -> Pair:
    """Return nodes and weights with ``sum(weights f(nodes)) ~ v^H f(H) v``, for H semi-definite.

    They are accurate for ``f(t) = 1 / (t + ridge)``, down to a ridge of `shift` times H's mean.
    The steps end once the relative residual of a solve with that ridge would be down to the `goal`.
    """
    from scipy.linalg import eigh_tridiagonal

    total_weight = squared_norm(v)
    v = v / math.sqrt(total_weight)
    previous = np.zeros_like(v)
    diagonal: list[float] = []
    off_diagonal = [0.0]
    pivot = residual = 1.0
    for _ in range(max_steps):
        coupling = off_diagonal[-1]
        image = operator(v) - coupling * previous
        diagonal.append(dot(v, image))
        image -= diagonal[-1] * v
        off_diagonal.append(math.sqrt(squared_norm(image)))
        # This follows the residual of conjugate gradients at the least ridge.
        pivot = diagonal[-1] + shift * diagonal[0] - coupling * (coupling / pivot)
        residual *= off_diagonal[-1] / pivot if pivot > 0 else 0.0
        if not residual > goal:
            break
        previous = v
        v = image / off_diagonal[-1]
    try:
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[1:-1])
    except np.linalg.LinAlgError:  # older SciPy's default can fail on repeated nodes
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal[1:-1], lapack_driver="stev")
    return np.maximum(nodes, 0), total_weight * vectors[0] ** 2


def _scipy_operator(operator: Map, like: np.ndarray) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator((len(like), len(like)), lambda v: operator(v.ravel()), dtype=like.dtype)
