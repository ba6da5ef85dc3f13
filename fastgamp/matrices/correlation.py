"""Finds the pairs of columns that are alike."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Entries

BLOCK_ENTRIES = 1 << 21  # of the inner products that are held at a time


class Pairs(NamedTuple):
    """Columns ``first[k]`` and ``second[k]`` have the inner product ``product[k]``."""

    first: np.ndarray
    second: np.ndarray
    product: np.ndarray
    correlation: np.ndarray  # its modulus


def squared_norms(A: Entries, weights: np.ndarray) -> np.ndarray:
    """The diagonal of ``A^H diag(weights) A``."""
    if isinstance(A, np.ndarray):
        return np.einsum("i,ij,ij->j", weights, A.conj(), A).real
    return weights @ abs(A).power(2)


@np.errstate(all="ignore")
def alike(
    A: Entries,
    chosen: np.ndarray,
    least: float,
    most: int,
    weights: np.ndarray | None = None,
) -> Pairs:
    """For each `chosen` column, the `most` others that it is most correlated with, above `least`.

    The inner product is ``a^H diag(weights) b``. With no `weights`, it is that of centred columns.
    The pairs come in the order of `chosen`.
    """
    from scipy.sparse import coo_array

    m, n = A.shape
    sums = np.zeros(n) if weights is not None else np.ones(m) @ A / m**0.5
    weights = np.ones(m) if weights is None else weights
    squares = squared_norms(A, weights)
    spreads = squares - abs(sums) ** 2
    scales = np.where(spreads > 1e-12 * squares, spreads**-0.5, 0)
    rows = A if isinstance(A, np.ndarray) else A.tocsr()

    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, A.dtype), np.zeros(0))]
    sizes = np.minimum(_work(A, chosen), n)
    for block in np.split(chosen, 1 + np.flatnonzero(np.diff(np.cumsum(sizes) // BLOCK_ENTRIES))):
        products = (A[:, block].conj().T * weights) @ rows
        if isinstance(products, np.ndarray):
            products -= np.outer(sums[block].conj(), sums)
            place, second = np.nonzero(abs(products) * scales > least / scales[block, None])
            product = products[place, second]
        else:  # columns that share no row are passed over
            products = coo_array(products)
            place, second = products.row.astype(int), products.col.astype(int)
            product = products.data - sums[block[place]].conj() * sums[second]
        size = abs(product) * scales[block[place]] * scales[second]
        kept = np.flatnonzero((size > least) & (block[place] != second))
        kept = kept[np.lexsort((-size[kept], place[kept]))]
        kept = kept[np.arange(len(kept)) - np.searchsorted(place[kept], place[kept]) < most]
        found.append((block[place[kept]], second[kept], product[kept], size[kept]))
    return Pairs(*map(np.concatenate, zip(*found, strict=True)))


def affordable(A: Entries, ranked: np.ndarray, work: float) -> np.ndarray:
    """As many of the `ranked` columns, from the first on, as `alike` takes with this `work`."""
    each = _work(A, ranked)
    return ranked[np.cumsum(each) - each <= work]


def _work(A: Entries, chosen: np.ndarray) -> np.ndarray:
    """The multiply-adds of each column's inner products with all the others."""
    if isinstance(A, np.ndarray):
        return np.full(len(chosen), A.size)
    by_column = A.tocsc()
    own, row_lengths = by_column[:, chosen], np.bincount(by_column.indices, minlength=A.shape[0])
    return np.diff(np.append(0, np.cumsum(row_lengths[own.indices]))[own.indptr])
