"""Eigenvalues from products alone, and the sums that such methods take."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import Map, Pair

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

TINY = 24  # up to this size an operator is written out, as ARPACK needs room for its own basis
GROWTH_STEPS = 400
QUADRATURE_RESIDUAL = 0.01
EXHAUSTED = 1e-20  # of an image's energy; if no more is new, the Krylov space has ended


def written_out(operator: Map, size: int, dtype: np.dtype) -> np.ndarray:
    """The matrix of a linear operator."""
    return np.transpose([operator(unit) for unit in np.eye(size, dtype=dtype)])


def largest_eigenvalue(operator: Map, size: int, dtype: np.dtype, precision: float) -> float:
    """The largest eigenvalue of a Hermitian operator, whose products have this relative error."""
    from scipy.sparse.linalg import eigsh

    if size <= TINY:
        return float(np.linalg.eigvalsh(written_out(operator, size, dtype))[-1])
    start = operator(np.random.default_rng(0).standard_normal(size).astype(dtype))
    scale = np.abs(start).max()  # ARPACK's tolerance is absolute for small eigenvalues
    if not scale:
        return 0.0
    # The error is about the square of the tolerance over the gap, and never above the tolerance.
    # A large random matrix has no gap, and a tight tolerance would take thousands of sweeps.
    tolerance = max(100 * precision, 1e-8 if size <= 5000 else 1e-4)
    scaled = _for_scipy(lambda v: operator(v) / scale, start)
    found = eigsh(scaled, 1, which="LA", v0=start / scale, tol=tolerance, return_eigenvectors=False)
    return float(found[0].real * scale)


def largest_modulus(operator: Map, size: int, dtype: np.dtype) -> float:
    """The spectral radius of any operator."""
    from scipy.sparse.linalg import ArpackError, eigs

    vector = np.random.default_rng(0).standard_normal(size).astype(dtype)
    try:
        A = _for_scipy(operator, vector)
        found = eigs(A, 1, v0=vector, ncv=30, maxiter=20, tol=1e-6, return_eigenvectors=False)
        return float(abs(found[0]))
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
    """A Hermitian operator's top eigenvector, by a fixed count of power steps from `x`."""
    shift = 0.0  # lifts the negative end of the spectrum, as soon as that shows itself
    for _ in range(steps):
        x = x / (np.sqrt(squared_norm(x)) or 1.0)
        image = operator(x)
        shift = max(shift, -float(np.sum(x.conj() * image).real))
        x = image + shift * x
    return x / (np.sqrt(squared_norm(x)) or 1.0)


def lowest_ritz_pair(operator: Map, v: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """The least ``u^H H u`` of a unit u in the Krylov space of `v`, and that u."""
    basis, projected = np.zeros((steps, len(v)), v.dtype), np.zeros((steps, steps), v.dtype)
    for count in range(1, steps + 1):
        known = basis[:count]
        known[-1] = v / math.sqrt(squared_norm(v))
        v = image = operator(known[-1])
        for _ in range(2):  # the second removes the first one's rounding errors
            overlaps = np.einsum("kj,j->k", known, v.conj()).conj()
            projected[:count, count - 1] += overlaps
            v = v - np.einsum("k,kj->j", overlaps, known)
        if squared_norm(v) <= EXHAUSTED * squared_norm(image):
            break
    values, vectors = np.linalg.eigh(projected[:count, :count], "U")
    return float(values[0]), np.einsum("k,kj->j", vectors[:, 0], known)


def lanczos_quadrature(operator: Map, v: np.ndarray, max_steps: int, shift: float) -> Pair:
    """Nodes and weights with ``sum(weights f(nodes)) ~ v^H f(H) v``, for a semi-definite H.

    They are accurate for ``f(t) = 1 / (t + ridge)``, down to a ridge of `shift` times H's mean.
    """
    from scipy.linalg import eigh_tridiagonal

    size, diagonal, beside = squared_norm(v), [], [0.0]
    v, last, pivot, residual = v / math.sqrt(size), 0 * v, 1.0, 1.0
    for _ in range(max_steps):
        image = operator(v) - beside[-1] * last
        diagonal.append(dot(v, image))
        image -= diagonal[-1] * v
        pivot = diagonal[-1] + shift * diagonal[0] - beside[-1] * (beside[-1] / pivot)
        beside.append(math.sqrt(squared_norm(image)))
        # That of conjugate gradients at the least ridge. Its square bounds the error.
        residual *= beside[-1] / pivot if pivot > 0 else 0.0
        if not residual > QUADRATURE_RESIDUAL:
            break
        v, last = image / beside[-1], v
    try:
        nodes, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
    except np.linalg.LinAlgError:  # older SciPy's default can fail on repeated nodes
        nodes, vectors = eigh_tridiagonal(diagonal, beside[1:-1], lapack_driver="stev")
    return np.maximum(nodes, 0), size * vectors[0] ** 2


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """``Re(first^H second)``, without BLAS, whose threads would fight the kernels'."""
    return float(np.einsum("i,i", first.conj(), second).real)


def squared_norm(vector: np.ndarray) -> float:
    """``|vector|^2``"""
    return dot(vector, vector)


def column_squared_norms(M: np.ndarray) -> np.ndarray:
    """The `squared_norm` of each column."""
    return np.einsum("ij,ij->j", M.conj(), M).real


def relative(change: float, size: float, rounding: float) -> float:
    """``sqrt(change / size)`` for two energies, or 0 if the change is no more than `rounding`."""
    return 0.0 if change <= rounding < math.inf else math.sqrt(change / size) if size else 1.0


def _for_scipy(operator: Map, like: np.ndarray) -> "LinearOperator":
    from scipy.sparse.linalg import LinearOperator

    return LinearOperator((len(like), len(like)), lambda v: operator(v.ravel()), dtype=like.dtype)
