"""From whatever the caller holds to a checked `Matrix`."""

import mmap
import sys
from collections.abc import Sequence
from typing import TypeGuard, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Csr, Operator, Rows, Sparse, checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.pool import default_threads
from fastgamp.matrices.base import Matrix, Squares
from fastgamp.matrices.batch import Batch
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.matrices.entries import as_dense, in_double
from fastgamp.matrices.operator import OperatorMatrix, is_operator
from fastgamp.matrices.sparse import SparseMatrix
from fastgamp.matrices.team import Team
from fastgamp.matrices.views import SideBySide

MatrixLike = ArrayLike | Sparse | Operator | Matrix


@overload
def prepare(A: Batch, *, threads: int | None = None) -> Batch: ...


@overload
def prepare(
    A: MatrixLike,
    *,
    threads: int | None = None,
    squared: MatrixLike | None = None,
    frobenius_norm: float | None = None,
) -> Matrix: ...


@entry_point
def prepare(
    A: MatrixLike | Batch,
    *,
    threads: int | None = None,
    squared: MatrixLike | None = None,
    frobenius_norm: float | None = None,
) -> Matrix | Batch:
    """Check a matrix and lay it out once, for many solves.

    Parameters
    ----------
    A : array_like, sparse matrix or operator
        Any SciPy sparse format, a SciPy or PyLops linear operator, or anything that NumPy reads
        as a 2-d array of numbers. A C-ordered array of floats or bytes, or a real mapped one in
        Fortran order, is used in place, so leave it unchanged while the result is in use. The rest
        are copied. An array of shape (b, m, n) is a batch of b problems.
    threads : int, optional
        How many threads to use and to plan the layout for. By default, Numba's count.
    squared : operator or matrix, optional
        For an operator A, that of ``|A|^2`` entry by entry. Without it, stepsizes are scalar.
    frobenius_norm : float, optional
        For an operator A without `squared`. By default 4 to 32 products estimate it, to about 1%.

    Returns
    -------
    Matrix or Batch
        Pass it wherever A is wanted. It also has products and views of its own.

    Raises
    ------
    ValueError, TypeError
        If A is not a matrix of finite numbers, or an operator's `rmatvec` is not its adjoint.

    Notes
    -----
    **Sparse matrices** go into the most compact layout that keeps their values exactly. Duplicates
    are summed (for bool, or-ed) before squaring.

    **Paths.** The matrix keeps what the last convex solve with an l1 term, groups or bounds has
    worked out: a copy of some sparse columns, their Gram matrix, and the gradient at the answer.
    The next solve reuses them, which changes no result. They are freed with the matrix.

    **Types.** A real A serves a complex problem with no complex copy. There are no absolute
    tolerances, but the squares of A's entries must fit its type.

    **An empty row** adds nothing, and is left out of the residual. **An empty column's** entry
    keeps its prior. Under a flat prior, or a Laplace one in MAP mode, it and its variance are 0.

    **Mapped arrays.** Integers are widened to double precision inside the kernel, and float32 is
    computed as it is. A Fortran-ordered file is read twice an iteration. One that is strided,
    byte-swapped, float16, or complex and in Fortran order is copied.

    **Operators.** Two random products each way show the type and the precision, whatever `dtype`
    says. They also make the dot test, ``<s, A x> = <A^H s, x>``, which allows 1e-4 of the products'
    size, or 1e-2 in single precision. Mean removal needs `squared`.

    If `matvec` returns complex numbers and `rmatvec` real ones, x is real, and each measurement is
    solved as two real rows. The result's `z` is complex. That needs Gaussian noise, one process,
    and models that do not tie columns of y together. An operator that takes a complex x but is
    linear only over the reals, such as PyLops' ``Conj``, is refused: write it for x's two parts.
    """
    threads = thread_count(threads)
    if is_operator(A):
        return _from_operator(A, squared, frobenius_norm, threads)
    if squared is not None or frobenius_norm is not None:
        raise TypeError(f"squared and frobenius_norm are for operators; A is a {type(A).__name__}")
    if isinstance(A, Batch) or is_batch(A):
        return prepare_batch(A, threads)
    if isinstance(A, Matrix):
        if A.team.size == 1:  # a view may be empty, and so may one process's share
            _check_shape(A.shape)
        return A
    entries = _as_rows(A, threads)
    if isinstance(entries, np.ndarray):
        matrix = _from_array(entries, threads)
    else:
        matrix = SparseMatrix.from_csr(entries, threads)
    _check_entries(entries, matrix.squares)
    return matrix


@entry_point
def hstack(blocks: Sequence[MatrixLike], *, threads: int | None = None) -> Matrix:
    """Put matrices side by side, as the view ``[A, B, ...]``.

    Parameters
    ----------
    blocks : sequence of array_like, sparse matrix, operator or Matrix
        Anything that `prepare` takes, with the same number of rows. Each keeps its own storage.
    threads : int, optional
        For the blocks that are not prepared yet.

    Returns
    -------
    Matrix

    Raises
    ------
    ValueError, TypeError
        If there is no block, the blocks' heights differ, or one is distributed.
    """
    checks.instance("blocks", blocks, list | tuple, "a list of matrices")
    if not blocks:
        raise ValueError("blocks must hold at least one matrix")
    matrices = [prepare_whole(prepare_single(block, threads)) for block in blocks]
    if len({matrix.is_split for matrix in matrices}) > 1:
        raise TypeError("if one block maps a real x to a complex z, all of them must")
    heights = [matrix.shape[0] for matrix in matrices]
    if len(set(heights)) > 1:
        raise ValueError(f"blocks must have the same number of rows; they have {heights}")
    return matrices[0] if len(matrices) == 1 else SideBySide(matrices)


def real_rows(A: MatrixLike) -> Rows:
    """Return a real A in its own type, checked to be finite, without the layout of `prepare`."""
    rows: Rows
    if _is_sparse(A):
        from fastgamp.matrices.csr import narrow_csr

        _check_shape(A.shape)
        rows = narrow_csr(A)
    else:
        rows = _as_rows(A)
    with np.errstate(all="ignore"):
        _check_finite(rows, rows.sum(axis=1, dtype=float))
    return rows


def checked_rows(name: str, rows: ArrayLike | Sparse) -> Rows:
    """Return an argument as finite rows in double precision. A vector is one row."""
    checked: Rows
    if _is_sparse(rows):
        from fastgamp.matrices.csr import canonical_csr

        given = rows if len(rows.shape) == 2 else cast("Csr", rows).reshape((1, -1))
        checked = canonical_csr(given, np.result_type(_result_type(rows.dtype), float))
    else:
        checked = in_double(np.atleast_2d(checks.numeric_array(name, rows)))
    if len(checked.shape) != 2 or not checked.shape[0]:
        raise ValueError(f"{name} must be a 2-d matrix with rows; got shape {checked.shape}")
    values = checked if isinstance(checked, np.ndarray) else checked.data
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite")
    return checked


def _as_rows(A: MatrixLike, threads: int | None = None) -> Rows:
    """Return A as a 2-d array of numbers, or as canonical CSR. Its values are not checked."""
    if _is_sparse(A):
        from fastgamp.matrices.csr import canonical_csr

        _check_shape(A.shape)
        return canonical_csr(A, _result_type(A.dtype), threads)
    checks.without_categories("A", A)
    array = checks.numeric_array("A", A)
    _check_shape(array.shape)
    return array


def is_batch(A: object) -> bool:
    """Return True if A is meant as the matrices of several problems."""
    if isinstance(A, list | tuple):
        first = A[0] if A else None
        is_nested = isinstance(first, list | tuple) and first and np.ndim(first[0]) == 1
        return bool(is_nested) or getattr(first, "ndim", None) == 2
    return getattr(A, "ndim", None) == 3 and not _is_sparse(A)


def prepare_batch(A: object, threads: int | None) -> Batch:
    """Return the matrices of several problems, once they are checked."""
    if isinstance(A, Batch):
        return A
    if isinstance(A, list | tuple):
        _check_alike(A)
    array = checks.numeric_array("A", A)
    if array.ndim != 3 or 0 in array.shape:
        raise ValueError(f"a batch must have a shape (b, m, n) without a 0; got {array.shape}")
    array = np.require(array, _result_type(array.dtype), ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
    batch = Batch(array, thread_count(threads))
    rows, columns = batch.squares
    largest = np.maximum(rows.max(axis=1), columns.max(axis=1))
    for k in np.flatnonzero(~_can_square(largest, np.finfo(array.dtype))):
        _check_entries(array[k], Squares(rows[k], columns[k]), name=f"A[{k}]")
    return batch


def _check_alike(matrices: Sequence[object]) -> None:
    """Raise unless a batch that is given as a list has dense matrices of one shape."""
    shapes = []
    for k, matrix in enumerate(matrices):
        if _is_sparse(matrix) or isinstance(matrix, Matrix) or is_operator(matrix):
            raise TypeError(
                f"a batch must hold dense arrays, but A[{k}] is a {type(matrix).__name__}"
            )
        shapes.append(checks.numeric_array(f"A[{k}]", matrix).shape)
        if shapes[k] != shapes[0]:
            raise ValueError(
                f"A[{k}] has shape {shapes[k]}, but must have that of A[0], {shapes[0]}"
            )


def prepare_single(A: MatrixLike, threads: int | None = None) -> Matrix:
    """Prepare A for work that has no meaning for a batch."""
    if is_batch(A):
        raise ValueError("A must be a 2-d matrix here, but it is a batch; take one problem's, A[k]")
    return prepare(A, threads=threads)


def prepare_whole(A: MatrixLike) -> Matrix:
    """Prepare A for work that needs all its rows in one process."""
    matrix = prepare_single(A)
    if matrix.team.size > 1:
        raise TypeError("A is distributed, and this needs all of it in one process")
    return matrix


def team_of(A: MatrixLike | Batch) -> Team:
    """Return the processes that share A, which are known before A is prepared."""
    return A.team if isinstance(A, Matrix) else Team()


def thread_count(threads: int | None) -> int:
    """Return the checked value of a `threads` argument."""
    return default_threads() if threads is None else checks.count("threads", threads)


def _is_sparse(A: object) -> TypeGuard[Sparse]:
    # Importing scipy.sparse is slow, and whoever holds a sparse matrix has done it already.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(A)


def _from_array(A: np.ndarray, threads: int) -> Matrix:
    """Return a matrix that uses A where it lies if that pays, or else a C-ordered copy."""
    dtype = _result_type(A.dtype)
    # A file may not fit in memory. Elsewhere a copy buys one read a sweep, and fewer kernels.
    is_mapped = _is_mapped(A)
    is_integer = A.dtype.kind in "biu" and A.dtype.isnative
    keeps_its_type = A.dtype == dtype or (is_integer and (is_mapped or A.itemsize == 1))
    if A.flags.aligned and keeps_its_type:
        if A.flags.c_contiguous:
            return DenseMatrix(A, threads)
        if A.flags.f_contiguous and is_mapped and dtype.kind == "f":
            return DenseMatrix(A.T, threads).T
    return DenseMatrix(np.require(A, dtype, ["C_CONTIGUOUS", "ALIGNED"]), threads)


def _is_mapped(A: np.ndarray) -> bool:
    while isinstance(A.base, np.ndarray):
        A = A.base
    return isinstance(A.base, mmap.mmap)


def _from_operator(A: Operator, squared: object, norm: float | None, threads: int) -> Matrix:
    _check_shape(A.shape)
    S: Operator | None = None
    if squared is not None:
        from scipy.sparse.linalg import aslinearoperator

        if norm is not None:
            raise ValueError("give squared or frobenius_norm, not both")
        if getattr(squared, "shape", None) != A.shape:
            raise ValueError(f"squared must be an operator or a matrix of A's shape, {A.shape}")
        S = squared if is_operator(squared) else aslinearoperator(cast(np.ndarray, squared))
    if norm is not None:
        norm = checks.number("frobenius_norm", norm, checks.positive)
    with np.errstate(all="ignore"):
        matrix = OperatorMatrix(A, _result_type(np.dtype(A.dtype)), S, norm, threads)
        for products in (matrix.means, *matrix.squares):
            checks.require("a product with A", products, np.isfinite(products), "finite")
    return matrix


def _result_type(dtype: np.dtype) -> np.dtype:
    """Return the type of results for entries of this type. Only single precision stays single."""
    if dtype.kind not in "biufc":
        raise TypeError(f"A must hold numbers only; got entries of type {dtype}")
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize == 4 else np.float64)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"A must be a 2-d matrix with rows and columns; got shape {shape}")


def _check_finite(A: Rows, row_sums: np.ndarray, name: str = "A") -> None:
    """Raise for NaN or inf, in the rows whose sum or norm shows that they may hold one."""
    for i in np.flatnonzero(~np.isfinite(row_sums)):
        row = as_dense(A[[i]])[0]
        for j in np.flatnonzero(~np.isfinite(row)):
            raise ValueError(f"A must be finite, but {name}[{i}, {j}] is {row[j]}")


def _can_square(largest: np.ndarray, limits: np.finfo) -> np.ndarray:
    """Return whether a type has room for sums around the `largest` squared norm of a matrix."""
    return (largest >= limits.tiny / limits.eps) & (largest < limits.max * limits.eps)


def _check_entries(A: Rows, squares: Squares, name: str = "A") -> None:
    """Raise for NaN, inf, or a scale whose squares the sweep cannot hold. The norms show all."""
    _check_finite(A, squares.rows, name)
    if isinstance(A, np.ndarray):
        values = A
        limits = np.finfo(_result_type(A.dtype))
    else:
        values = A.data
        limits = np.finfo(float)  # a sparse sweep sums in double precision
    largest = max(squares.rows.max(), squares.columns.max())
    if not _can_square(largest, limits) and np.any(values):
        remedy = (
            "rescale it or convert it to double precision" if limits.bits == 32 else "rescale it"
        )
        size = "small" if largest < 1 else "large"
        raise ValueError(f"{name} has entries too {size} to square in {limits.dtype}; {remedy}")
