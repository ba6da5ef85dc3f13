"""The Gram matrix of columns that have been copied out of a matrix."""

import numpy as np

from fastgamp.common import Csr, Entries
from fastgamp.kernels.columns import add_outer_products, mirror
from fastgamp.kernels.parallel import chunk_count, in_batches
from fastgamp.kernels.task import Task

# Of DENSE_ENTRY, BLAS_WORK, CHOLESKY_WORK: for m n, m n^2 and n^3.
BLAS_WORK = 0.02

BLOCK_ENTRIES = 1 << 21  # of the dense rows that are weighted at a time


def gram_work(shape: tuple[int, ...], density: float | None) -> float:
    """What `gram` costs, in entries of a sparse sweep."""
    m, n = shape
    if density is None:
        return m * n * (1 + n * BLAS_WORK)
    return m * n * density * (4 + n * density) + n * n


def gram(B: Entries, weights: np.ndarray, threads: int) -> np.ndarray:
    """``B^H diag(weights) B``, for B in double precision and weights that are not negative."""
    if isinstance(B, np.ndarray):
        halves = _dense_half(B, weights)[None]
    else:
        halves = _sparse_halves(B.tocsr(), weights, threads)
    Task(mirror, halves)(0, 0, B.shape[1])
    return halves[0]


def _dense_half(B: np.ndarray, weights: np.ndarray) -> np.ndarray:
    from scipy.linalg import get_blas_funcs

    update = get_blas_funcs("herk" if np.iscomplexobj(B) else "syrk", (B,))
    n, roots = B.shape[1], np.sqrt(weights)[:, None]
    half, height = np.zeros((n, n), B.dtype, order="F"), BLOCK_ENTRIES // n + 1
    for top in range(0, len(B), height):
        block = np.multiply(B[top : top + height], roots[top : top + height], order="C")
        half = update(1.0, block.T, 1.0, half, lower=True, overwrite_c=True)
    return half.T


def _sparse_halves(rows: Csr, weights: np.ndarray, threads: int) -> np.ndarray:
    n = rows.shape[1]
    work = np.append(0, np.cumsum(np.diff(rows.indptr).astype(np.int64) ** 2))
    chunks = min(chunk_count(int(work[-1]), threads), 1 + int(work[-1]) // (8 * n * n))
    halves = np.zeros((chunks, n, n), rows.dtype)
    arrays = rows.indptr, rows.indices, rows.data, np.ascontiguousarray(weights)
    task = Task(add_outer_products, *arrays, halves)
    in_batches(task, work, chunks, threads)
    return halves
