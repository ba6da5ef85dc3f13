"""Indexing, slicing and widening of a matrix's entries, which are a NumPy or a sparse array."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastgamp.common import Entries, Index, Sparse

ALL = slice(None)

# A dense block has at least as many entries as repay the Python around it, and still fits in L2.
MIN_BLOCK_ENTRIES = 1 << 16
# Beyond this many, which take 16 MB, BLAS gains nothing from a larger block.
BLOCK_ENTRIES = 1 << 21
# Reading a block of a sparse matrix may take a pass over all of it, so there are few.
MAX_SPARSE_BLOCKS = 16


def as_dense(entries: np.ndarray | Sparse) -> np.ndarray:
    """Return `entries` as a NumPy array."""
    return entries if isinstance(entries, np.ndarray) else entries.toarray()


def in_double(entries: Any) -> Any:  # noqa: ANN401
    """Return a dense or sparse array in double precision, with no copy if it is already."""
    return entries.astype(complex if entries.dtype.kind == "c" else float, copy=False)


def adjoint_of(entries: Any) -> Any:  # noqa: ANN401
    """Return the conjugate transpose of a dense or sparse array, with no copy if it is real."""
    return entries.conj().T if entries.dtype.kind == "c" else entries.T


def has_negatives(vectors: np.ndarray) -> np.ndarray:
    """Return whether a real vector has a negative entry, or whether each row of a 2-d array has."""
    return vectors.min(axis=-1, initial=0) < 0


def pick(entries: Any, rows: Index, columns: Index) -> Entries:  # noqa: ANN401
    """Return the submatrix at some rows and columns of a NumPy array or a CSC array."""
    if not isinstance(entries, np.ndarray):
        chosen = entries[:, columns]
        return chosen if is_all(rows) else chosen[rows]
    if isinstance(rows, slice) or isinstance(columns, slice):
        return entries[rows, columns]
    return entries[np.ix_(rows, columns)]


def is_all(index: Index) -> bool:
    """Return True for the slice ``:``."""
    return isinstance(index, slice) and index == ALL


def positions(index: Index, size: int) -> np.ndarray:
    """Return as an array the indices that `index` selects on an axis of this `size`."""
    return np.arange(*index.indices(size)) if isinstance(index, slice) else index


def checked_index(index: object, size: int, axis: str) -> Index:
    """Return a slice as it is, and a mask or integers as an array of indices from 0 on."""
    if isinstance(index, slice):
        return index
    array = np.asarray(index)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "biu"):
        raise TypeError(
            f"{axis}s are chosen by a slice, a mask or a 1-d sequence of integers;"
            f" for one {axis}, write [i]"
        )
    if array.dtype == bool:
        if len(array) != size:
            raise IndexError(f"the mask has {len(array)} entries, but A has {size} {axis}s")
        return np.flatnonzero(array)
    least = array.min(initial=0)
    greatest = array.max(initial=0)
    if array.size and not -size <= least <= greatest < size:
        index = greatest if greatest >= size else least
        raise IndexError(f"{axis} {index} is outside A, which has {size} {axis}s")
    indices = array.astype(np.int64)
    return indices % size if least < 0 else indices


def slices(count: int, step: int) -> Iterator[slice]:
    """Yield the slices of length `step` that cover ``range(count)``. The last may be shorter."""
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def dense_slices(count: int, length: int) -> Iterator[slice]:
    """Cut `count` dense rows or columns of this `length` into blocks.

    A block takes little memory beside the matrix or its Gram matrix, yet is deep enough for BLAS.
    """
    entries = min(max(min(count, length) ** 2 // 2, MIN_BLOCK_ENTRIES), BLOCK_ENTRIES)
    least_depth = min(count // 64, 256)
    return slices(count, max(entries // max(length, 1), least_depth, 1))


def sparse_slices(count: int, entries: float) -> Iterator[slice]:
    """Cut `count` sparse rows or columns, which have so many `entries` in all, into blocks."""
    blocks = min(int(entries // BLOCK_ENTRIES) + 1, MAX_SPARSE_BLOCKS)
    return slices(count, max(-(-count // blocks), 1))
