"""Conversions of SciPy's sparse matrices, which leave the original untouched."""

import copy
from typing import Any, Literal

import numpy as np
import scipy.sparse

from fastgamp.kernels.csr import count_columns, count_faults, fill_columns
from fastgamp.kernels.parallel import balanced_bounds, chunk_count, over_chunks, over_range
from fastgamp.kernels.pool import default_threads
from fastgamp.kernels.task import Task


def canonical_csr(
    A: Any,  # noqa: ANN401
    dtype: np.dtype,
    threads: int | None = None,
) -> scipy.sparse.csr_array:
    """Return A as CSR with valid, sorted indices, no duplicates, and values of this `dtype`.

    A's index arrays are not trusted. The result shares A's arrays where they need no change.
    """
    if A.format not in ("csr", "csc", "bsr", "coo"):
        A = A.tocoo()
    # SciPy's own conversions trust the indices, and write out of bounds if they are wrong.
    is_in_order = _check_structure(A, threads or default_threads())

    # Duplicates add up in `dtype`, since int8 would overflow. In bool their sum is "or".
    values = A.data if A.dtype == bool else np.require(A.data, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    # The caller's object may hold stale flags about its order, so a new one is made.
    if is_in_order and isinstance(A, scipy.sparse.csr_array) and _is_packed(A):
        csr = copy.copy(A)  # which spares SciPy's checks
        csr.data = values
    elif A.format == "coo":
        csr = scipy.sparse.coo_array((values, (A.row, A.col)), shape=A.shape).tocsr()
    else:
        array_class = getattr(scipy.sparse, f"{A.format}_array")
        indices = np.ascontiguousarray(A.indices)
        indptr = np.ascontiguousarray(A.indptr)
        csr = array_class((values, indices, indptr), shape=A.shape).tocsr()
    if is_in_order and A.format != "bsr":
        csr.has_canonical_format = True
    elif not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    csr.data = csr.data.astype(dtype, copy=False)
    return csr


def narrow_csr(A: Any) -> scipy.sparse.csr_array:  # noqa: ANN401
    """Return canonical CSR in A's own type, unless A has duplicates, whose sums may not fit it."""
    csr = canonical_csr(A, A.dtype)
    return csr if csr.nnz == A.nnz else canonical_csr(A, np.dtype(float))


def in_format(A: Any, form: Literal["csr", "csc"], threads: int) -> Any:  # noqa: ANN401
    """Return ``A.asformat(form)`` for a valid A. Threads share a copy between these formats."""
    major, minor = A.shape if A.format == "csr" else A.shape[::-1]
    # Each chunk has a cursor for every column of a CSR array, which two entries repay.
    chunks = chunk_count(A.nnz, min(threads, A.nnz // (2 * minor + 1)))
    if {A.format, form} != {"csr", "csc"} or chunks == 1:
        return A.asformat(form)
    bounds = balanced_bounds(A.indptr.astype(np.int64), chunks)
    counts = np.zeros((chunks, minor), np.uint32)
    over_chunks(Task(count_columns, A.indptr, A.indices, 1, counts), bounds, threads)()

    index_type = np.int32 if max(major, minor, A.nnz) < 2**31 else np.int64
    indptr = np.append(0, counts.sum(axis=0, dtype=np.int64).cumsum()).astype(index_type)
    cursors = (indptr[:-1] + counts.cumsum(axis=0, dtype=np.int64) - counts).astype(index_type)
    indices = np.empty(A.nnz, index_type)
    values = np.empty(A.nnz, A.dtype)
    task = Task(fill_columns, A.indptr, A.indices, A.data, cursors, indices, values)
    over_chunks(task, bounds, threads)()
    return getattr(scipy.sparse, f"{form}_array")((values, indices, indptr), shape=A.shape)


def _is_packed(A: Any) -> bool:  # noqa: ANN401
    """Return True if the index arrays of a CSR matrix are contiguous, and have no room to spare."""
    is_contiguous = A.indices.flags.c_contiguous and A.indptr.flags.c_contiguous
    return bool(is_contiguous and A.indptr[-1] == len(A.indices))


def _check_structure(A: Any, threads: int) -> bool:  # noqa: ANN401
    """Raise unless the index arrays of a COO, CSR, CSC or BSR matrix fit its shape and values.

    Return True if the indices are known to be sorted, and to have no duplicates.
    """
    m, n = A.shape
    if A.format == "coo":
        if not len(A.row) == len(A.col) == len(A.data):
            raise ValueError("A has row, col and data arrays of different lengths")
        _check_indices("row", A.row, m)
        _check_indices("col", A.col, n)
        return False

    height, width = A.blocksize if A.format == "bsr" else (1, 1)
    major, minor = (n, m) if A.format == "csc" else (m // height, n // width)
    indptr = A.indptr
    if len(indptr) != major + 1 or indptr[0] != 0 or np.any(indptr[1:] < indptr[:-1]):
        raise ValueError(f"A.indptr must have {major + 1} entries that rise from 0")
    if not indptr[-1] <= len(A.indices) == len(A.data):
        raise ValueError(
            f"A.indptr counts {indptr[-1]} entries, but A has {len(A.indices)} indices and"
            f" {len(A.data)} values"
        )
    has_usual_types = A.indices.dtype == indptr.dtype and indptr.dtype in (np.int32, np.int64)
    if not has_usual_types:
        _check_indices("indices", A.indices[: indptr[-1]], minor)
        return False
    faults = np.zeros((threads, 2), np.int64)
    task = Task(count_faults, indptr, A.indices, int(minor), faults)
    over_range(task, int(major), threads, each=int(indptr[-1]) / max(major, 1))()
    outside, out_of_order = faults.sum(axis=0)
    if outside:  # this finds the first, to name it
        _check_indices("indices", A.indices[: indptr[-1]], minor)
    return not out_of_order


def _check_indices(name: str, indices: np.ndarray, limit: int) -> None:
    if indices.dtype.kind not in "iu":
        raise TypeError(f"A.{name} must hold integers; got {indices.dtype}")
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        k = np.argmax((indices < 0) | (indices >= limit))
        raise ValueError(
            f"A has an index outside its shape: A.{name}[{k}] is {indices[k]},"
            f" not in 0 to {limit - 1}"
        )
