"""From any SciPy sparse matrix to canonical CSR, without trusting or touching the original."""

from typing import Any

import numpy as np
import scipy.sparse


def canonical_csr(A: Any, dtype: np.dtype) -> scipy.sparse.csr_array:  # noqa: ANN401
    """A as CSR with valid indices, no duplicates, and floating values that `dtype` can hold.

    It shares A's arrays where they need no change. Which arrays it has depends on its format.
    """
    if A.format not in ("csr", "csc", "bsr", "coo"):
        A = A.tocoo()
    # SciPy's own conversions trust the indices, and write out of bounds if they are wrong.
    _check_structure(A)

    # Duplicates add up in double precision, as int8 would overflow; in bool they are "or".
    values = A.data if A.dtype == bool else np.require(A.data, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    # A new object, since the caller's may hold stale flags about its own order.
    if A.format == "coo":
        csr = scipy.sparse.coo_array((values, (A.row, A.col)), shape=A.shape).tocsr()
    else:
        kind = getattr(scipy.sparse, f"{A.format}_array")
        indices, indptr = np.ascontiguousarray(A.indices), np.ascontiguousarray(A.indptr)
        csr = kind((values, indices, indptr), shape=A.shape).tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    csr.data = csr.data.astype(dtype, copy=False)
    return csr


def narrow_csr(A: Any) -> scipy.sparse.csr_array:  # noqa: ANN401
    """`canonical_csr` in A's own type, unless it has duplicates, whose sums may not fit in that."""
    found = canonical_csr(A, A.dtype)
    return found if found.nnz == A.nnz else canonical_csr(A, np.dtype(float))


def _check_structure(A: Any) -> None:  # noqa: ANN401
    m, n = A.shape
    if A.format == "coo":
        if not len(A.row) == len(A.col) == len(A.data):
            raise ValueError("A has row, col and data arrays of different lengths")
        _check_indices("row", A.row, m)
        _check_indices("col", A.col, n)
        return

    height, width = A.blocksize if A.format == "bsr" else (1, 1)
    lines, length = (n, m) if A.format == "csc" else (m // height, n // width)
    indptr = A.indptr
    if len(indptr) != lines + 1 or indptr[0] != 0 or np.any(indptr[1:] < indptr[:-1]):
        raise ValueError(f"A.indptr must have {lines + 1} entries that rise from 0")
    if not indptr[-1] <= len(A.indices) == len(A.data):
        found = f"{len(A.indices)} indices and {len(A.data)} values"
        raise ValueError(f"A.indptr counts {indptr[-1]} entries, but A has {found}")
    _check_indices("indices", A.indices[: indptr[-1]], length)


def _check_indices(name: str, indices: np.ndarray, limit: int) -> None:
    if indices.dtype.kind not in "iu":
        raise TypeError(f"A.{name} must hold integers; got {indices.dtype}")
    if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
        k = np.argmax((indices < 0) | (indices >= limit))
        found = f"A.{name}[{k}] is {indices[k]}, not in 0 to {limit - 1}"
        raise ValueError(f"A has an index outside its shape: {found}")
