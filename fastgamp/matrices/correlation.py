"""Finds the pairs of columns that are strongly correlated."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.matrices.entries import BLOCK_ENTRIES, is_all

# A centred column whose squared norm is below this share of its raw one is taken to be constant.
CONSTANT_SHARE = 1e-12


class Pairs(NamedTuple):
    """Columns ``first[k]`` and ``second[k]``, and the modulus of their correlation."""

    first: np.ndarray
    second: np.ndarray
    correlation: np.ndarray


def squared_norms(A: Entries, weights: np.ndarray) -> np.ndarray:
    """Return the diagonal of ``A^H diag(weights) A``."""
    if isinstance(A, np.ndarray):
        return np.einsum("i,ij,ij->j", weights, A.conj(), A).real
    return weights @ abs(A).power(2)


@np.errstate(all="ignore")
def correlated_pairs(A: Entries, chosen: np.ndarray, least: float, most: int) -> Pairs:
    """Pair each `chosen` column with the `most` others that correlate best with it, above `least`.

    The columns are centred, and the pairs come in the order of `chosen`. Sparse columns that share
    no row are never paired.
    """
    from scipy.sparse import coo_array

    m, n = A.shape
    ones = np.ones(m)
    along_ones = ones @ A / m**0.5  # the component that centring removes
    raw_squares = squared_norms(A, ones)
    squares = raw_squares - abs(along_ones) ** 2
    scales = np.where(squares > CONSTANT_SHARE * raw_squares, squares**-0.5, 0)
    by_rows = A if isinstance(A, np.ndarray) else A.tocsr()

    pairs = [Pairs(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    block_numbers = np.cumsum(np.minimum(product_work(A, chosen), n)) // BLOCK_ENTRIES
    for block in np.split(chosen, 1 + np.flatnonzero(np.diff(block_numbers))):
        products = A[:, block].conj().T @ by_rows
        if isinstance(products, np.ndarray):
            products -= np.outer(along_ones[block].conj(), along_ones)
            place, second = np.nonzero(abs(products) * scales > least / scales[block, None])
            product = products[place, second]
        else:
            products = coo_array(products)
            place = products.row.astype(int)
            second = products.col.astype(int)
            product = products.data - along_ones[block[place]].conj() * along_ones[second]
        first = block[place]
        correlation = abs(product) * scales[first] * scales[second]
        kept = np.flatnonzero((correlation > least) & (first != second))
        kept = kept[_strongest(place[kept], correlation[kept], most)]
        pairs.append(Pairs(first[kept], second[kept], correlation[kept]))
    return Pairs(*map(np.concatenate, zip(*pairs, strict=True)))


def _strongest(groups: np.ndarray, strengths: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of each group's `most` greatest strengths, group after group."""
    order = np.lexsort((-strengths, groups))
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[ranks < most]


def product_work(A: Entries, chosen: Index) -> np.ndarray:
    """Return the multiply-adds of each chosen column's inner products with all the others."""
    if isinstance(A, np.ndarray):
        return np.full(A.shape[1], A.size)[chosen]
    by_columns: Any = A.tocsc()
    row_lengths = np.bincount(by_columns.indices, minlength=A.shape[0])
    columns = by_columns if is_all(chosen) else by_columns[:, chosen]
    work_before = np.append(0, np.cumsum(row_lengths[columns.indices]))
    return np.diff(work_before[columns.indptr])
