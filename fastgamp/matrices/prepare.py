"""From whatever the caller holds to a checked `Matrix`."""

import mmap
import sys
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.parallel import default_threads
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.matrices.operator import OperatorMatrix, is_operator
from fastgamp.matrices.sparse import SparseMatrix
from fastgamp.matrices.transposed import TransposedMatrix


def prepare(
    A: Any, *, threads: int | None = None, squared: Any = None, frobenius_norm: float | None = None
) -> Matrix:
    """Check a matrix and lay it out once, for many solves.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        Any SciPy sparse format, a SciPy or PyLops linear operator, or anything that NumPy reads
        as a 2-d array of numbers. A C-ordered array of floats or bytes, or a memory-mapped one, is
        used in place, so leave it unchanged while the result is in use. The rest are copied.
    threads : int, optional
        How many threads to use and to plan the layout for. By default, Numba's count.
    squared : operator or matrix, optional
        For an operator A, that of ``|A|^2`` entry by entry. Without it, stepsizes are scalar.
    frobenius_norm : float, optional
        For an operator A without `squared`. By default 32 products estimate it.

    Returns
    -------
    Matrix
        Pass it wherever A is wanted.

    Raises
    ------
    ValueError, TypeError
        If A is not a matrix of finite numbers.
    """
    threads = thread_count(threads)
    if is_operator(A):
        return _from_operator(A, squared, frobenius_norm, threads)
    if squared is not None or frobenius_norm is not None:
        raise TypeError(f"squared and frobenius_norm are for operators; A is a {type(A).__name__}")
    if isinstance(A, Matrix):
        return A
    matrix: Matrix
    # Importing scipy.sparse is slow, and whoever holds a sparse matrix has done it already.
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A):
        from fastgamp.matrices.csr import canonical_csr

        _check_shape(A.shape)
        A = canonical_csr(A, _result_type(A.dtype))
        matrix = SparseMatrix.from_csr(A, threads)
    else:
        A = checks.numeric_array("A", A)
        _check_shape(A.shape)
        matrix = _from_array(A, threads)
    _check_entries(A, matrix)
    return matrix


def prepare_whole(A: Any) -> Matrix:
    """`prepare`, for work that needs all the rows in one process."""
    matrix = prepare(A)
    if matrix._ranks > 1:
        raise TypeError("A is distributed, and this needs all of it in one process")
    return matrix


def thread_count(threads: int | None) -> int:
    """The checked value of a `threads` argument."""
    return default_threads() if threads is None else checks.count("threads", threads)


def _from_array(A: np.ndarray, threads: int) -> Matrix:
    dtype, owner = _result_type(A.dtype), A
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    # A file may not fit in memory. Elsewhere a copy buys one read a sweep, and fewer kernels.
    is_mapped = isinstance(owner.base, mmap.mmap)
    is_whole = A.dtype.kind in "biu" and A.dtype.isnative
    if A.flags.aligned and (A.dtype == dtype or (is_whole and (is_mapped or A.itemsize == 1))):
        if A.flags.c_contiguous:
            return DenseMatrix(A, threads)
        if A.flags.f_contiguous and is_mapped and dtype.kind == "f":
            return TransposedMatrix(DenseMatrix(A.T, threads))
    return DenseMatrix(np.require(A, dtype, ["C_CONTIGUOUS", "ALIGNED"]), threads)


def _from_operator(A: Any, squared: Any, norm: float | None, threads: int) -> Matrix:
    _check_shape(A.shape)
    if squared is not None:
        from scipy.sparse.linalg import aslinearoperator

        if norm is not None:
            raise ValueError("give squared or frobenius_norm, not both")
        if getattr(squared, "shape", None) != A.shape:
            raise ValueError(f"squared must be an operator or a matrix of A's shape, {A.shape}")
        squared = squared if is_operator(squared) else aslinearoperator(squared)
    if norm is not None:
        norm = checks.positive("frobenius_norm", checks.number("frobenius_norm", norm))
    with np.errstate(all="ignore"):
        matrix = OperatorMatrix(A, _result_type(np.dtype(A.dtype)), squared, norm, threads)
        for products in (matrix._survey[1], *matrix._squares):
            checks.require("a product with A", products, np.isfinite(products), "finite")
    return matrix


def _result_type(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biufc":
        raise TypeError(f"A must hold numbers only; got entries of type {dtype}")
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a 2-d matrix with rows and columns; got shape {shape}")


def _check_entries(A: Any, matrix: Matrix) -> None:
    """Raise for NaN, inf, or a scale whose squares the sweep cannot hold. The norms show all."""
    rows, columns = matrix._squares
    is_dense = isinstance(A, np.ndarray)
    for i in np.flatnonzero(~np.isfinite(rows)):
        stored = slice(None) if is_dense else slice(A.indptr[i], A.indptr[i + 1])
        row = A[i] if is_dense else A.data[stored]
        for k in np.flatnonzero(~np.isfinite(row)):
            j = k if is_dense else A.indices[stored][k]
            raise ValueError(f"A must be finite, but A[{i}, {j}] is {row[k]}")

    limits = np.finfo(matrix.dtype if is_dense else np.float64)
    largest = max(rows.max(), columns.max())
    too_small = largest < limits.tiny / limits.eps and np.any(A if is_dense else A.data)
    if too_small or not largest < limits.max * limits.eps:
        remedy = "rescale it" + (" or convert it to double precision" if limits.bits == 32 else "")
        size = "small" if too_small else "large"
        raise ValueError(f"A has entries too {size} to square in {limits.dtype}; {remedy}")
