"""Weighted Gram matrices of entries that have been read out of a matrix."""

from collections.abc import Iterable

import numpy as np

from fastgamp.common import Csr, Entries
from fastgamp.kernels.columns import add_outer_products, mirror
from fastgamp.kernels.parallel import chunk_count, in_batches
from fastgamp.kernels.task import Task
from fastgamp.matrices.entries import dense_slices

# Up to this size NumPy fills in the lower triangle in less time than it takes to bind a kernel.
MAX_MIRRORED_IN_NUMPY = 64
# Up to this many multiply-adds, a general product is faster than one that exploits the symmetry.
MAX_GENERAL_WORK = 1_000_000


def gram(B: Entries, weights: np.ndarray, threads: int) -> np.ndarray:
    """Return ``B^H diag(weights) B``, for B in double precision and weights of either sign."""
    if not isinstance(B, np.ndarray):
        return _sparse_gram(B.tocsr(), weights, threads)
    blocks = ((rows, B[rows]) for rows in dense_slices(*B.shape))
    return gram_of_blocks(blocks, weights, B.shape[1], B.dtype)


def gram_of_blocks(
    blocks: Iterable[tuple[slice, np.ndarray]], weights: np.ndarray, n: int, dtype: np.dtype
) -> np.ndarray:
    """Return ``B^H diag(weights) B``, given the dense blocks of rows of a B with `n` columns."""
    if not n or not len(weights):
        return np.zeros((n, n), dtype)
    if dtype.kind != "c" and len(weights) * n * n <= MAX_GENERAL_WORK:
        return _small_gram(blocks, weights, n)
    lower = np.zeros((n, n), dtype, order="F")
    roots = np.sqrt(np.abs(weights))[:, None]
    is_negative = weights < 0
    has_negative = is_negative.any()
    order = "C" if dtype.kind == "c" else "K"
    for rows, block in blocks:
        scaled = np.multiply(block, roots[rows], order=order)  # type: ignore[call-overload]
        if has_negative:
            lower = _rank_update(lower, -1.0, scaled[is_negative[rows]])
            scaled = scaled[~is_negative[rows]]
        lower = _rank_update(lower, 1.0, scaled)
    return _hermitian(lower.T[None])


def _small_gram(
    blocks: Iterable[tuple[slice, np.ndarray]], weights: np.ndarray, n: int
) -> np.ndarray:
    from scipy.linalg.blas import dgemm

    half = np.zeros((n, n), order="F")
    for rows, block in blocks:
        weighted = block * weights[rows, None]
        half = dgemm(0.5, block, weighted, 1.0, half, trans_a=True, overwrite_c=True)
    return np.add(half, half.T, order="C")


def _rank_update(lower: np.ndarray, sign: float, block: np.ndarray) -> np.ndarray:
    """Add ``sign block^T conj(block)`` to the lower triangle of a Fortran array, in place."""
    from scipy.linalg.blas import dsyrk, zherk

    if not len(block):
        return lower
    if block.dtype.kind == "c":
        return zherk(sign, block.T, 1.0, lower, lower=True, overwrite_c=True)
    if block.flags.f_contiguous:
        return dsyrk(sign, block, 1.0, lower, trans=True, lower=True, overwrite_c=True)
    return dsyrk(sign, block.T, 1.0, lower, lower=True, overwrite_c=True)


def _sparse_gram(B: Csr, weights: np.ndarray, threads: int) -> np.ndarray:
    n = B.shape[1]
    if not B.nnz:
        return np.zeros((n, n), B.dtype)
    B.sort_indices()
    work_before = np.append(0, np.cumsum(np.diff(B.indptr).astype(np.int64) ** 2))
    work = int(work_before[-1])
    # Each chunk has a triangle to clear and to add up, which its share of the work must repay.
    chunks = min(chunk_count(work, threads), 1 + work // (8 * n * n))
    uppers = np.zeros((chunks, n, n), B.dtype)
    weights = np.ascontiguousarray(weights)
    task = Task(add_outer_products, B.indptr, B.indices, B.data, weights, uppers)
    in_batches(task, work_before, chunks, threads)
    return _hermitian(uppers)


def _hermitian(uppers: np.ndarray) -> np.ndarray:
    """Return the Hermitian matrix whose upper triangle is the sum of the triangular `uppers`."""
    count, n, _ = uppers.shape
    if count == 1 and n <= MAX_MIRRORED_IN_NUMPY:
        full = np.add(uppers[0], uppers[0].conj().T, order="C")
        full.reshape(-1)[:: n + 1] /= 2
        return full
    Task(mirror, uppers)(0, 0, n)
    return uppers[0]
