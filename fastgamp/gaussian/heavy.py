"""The heaviest columns of a Gaussian system, which are solved for exactly, given the rest.

Real matrices have a few heavy columns, which slow conjugate gradients most. Their rows of Q are
written out, so that a small factorisation can take them out of the iteration.
"""

import numpy as np

from fastgamp.common import EPS, Csr, Map
from fastgamp.kernels.parallel import mapped
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.matrices import Matrix, Products, prepare

# A column is heavy if the data's precision is this many times its prior's. From about there on,
# scaling it by itself pays on real matrices.
HEAVY = 10.0
# Among many, it must also be so many times as heavy as the median.
STANDS_OUT = 2.0
# Each costs a product to write out, and their inverse costs the square of their count at each step.
MAX_HEAVY = 500
# The share of a dense A's memory that their rows may take. For a sparse A it is all.
DENSE_SHARE = 0.05
# A product of sparse arrays takes about this work for each multiply-add.
SPARSE_PRODUCT_WORK = 10
# It is made only if even full rows would have at most so many times A's entries.
MAX_FILL = 15


class HeavyColumns:
    """As many of the heaviest `columns` as have room for their rows of Q.

    Parameters
    ----------
    products : Products
    normal : callable
        The product with ``A^H W A``.
    row_precision : ndarray or None
        W, if it is diagonal.
    data_diagonal, prior_precision : ndarray
        The two parts of Q's diagonal.
    most : int
        A limit on their count.

    Attributes
    ----------
    columns : ndarray
        Their indices.
    variances : ndarray
        Those of their entries, given all the other entries.
    """

    def __init__(
        self,
        products: Products,
        normal: Map,
        row_precision: np.ndarray | None,
        data_diagonal: np.ndarray,
        prior_precision: np.ndarray,
        most: int = MAX_HEAVY,
    ) -> None:
        with np.errstate(all="ignore"):
            weights = data_diagonal / prior_precision
        least = HEAVY
        if 0 < 2 * most < len(weights):  # then taking out a few of many alike would gain nothing
            least = max(HEAVY, STANDS_OUT * float(np.nanmedian(np.minimum(weights, 1 / EPS))))
        count = min(int(np.count_nonzero(weights > least)), most)
        self.columns = np.zeros(0, int)
        self._inverse = np.zeros((0, 0))
        if count:
            ranked = np.lexsort((-data_diagonal, -weights))[:count]
            if row_precision is not None and _has_short_rows(products.matrix, count):
                rows = _rows_by_entries(products, row_precision, ranked)
            else:
                rows = _rows_of_gram(products, normal, ranked)
            self.columns = ranked[: rows.shape[0]]
            block = rows[:, self.columns].toarray()
            factor = CholeskyFactor(block, products.eps, prior_precision[self.columns])
            self._inverse = factor.solve(np.eye(len(block))).T
            matrix = prepare(rows, threads=products.threads)
            self._rows = Products(matrix, products.layout.is_complex, products.threads)
        self.variances = self._inverse.diagonal().real

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return their entries of ``Q^-1 b`` if the other entries are held at 0."""
        # BLAS's threads would fight those of the kernels.
        return np.einsum("ij,...j->...i", self._inverse, b[..., self.columns])

    def follow(self, x: np.ndarray) -> None:
        """Set their entries of x to the mean that the other entries imply."""
        if len(self.columns):
            x[..., self.columns] = 0
            coupling = self._rows.times(x)
            x[..., self.columns] = -np.einsum("ij,...j->...i", self._inverse, coupling)


def _has_short_rows(A: Matrix, count: int) -> bool:
    """Return True if so many rows of Q take less work from A's entries than from products."""
    if not (A.has_columns and A.costs.density):
        return False
    row_length = A.costs.density * A.shape[1]
    has_room = count * A.shape[1] <= MAX_FILL * A.costs.entries
    return has_room and SPARSE_PRODUCT_WORK * row_length < count


def _rows_by_entries(products: Products, row_precision: np.ndarray, ranked: np.ndarray) -> Csr:
    """Return what `_rows_of_gram` does, by a product of sparse arrays."""
    from scipy.sparse import csr_array, diags_array

    A = products.matrix
    products.meter.sweeps += 1

    def term_of(located_block: tuple[slice, Csr]) -> Csr:
        some, block = located_block
        term = csr_array(block[:, ranked].conj().T) @ (diags_array(row_precision[some]) @ block)
        term.sort_indices()  # here, where threads share that work
        return term

    rows = csr_array((len(ranked), A.shape[1]), dtype=products.dtype)
    for term in mapped(term_of, A.row_blocks(), products.threads, A.costs.entries):
        rows = rows + term
    count = int(np.searchsorted(rows.indptr[1:], A.costs.entries)) + 1
    return rows[:count]


def _rows_of_gram(products: Products, normal: Map, ranked: np.ndarray) -> Csr:
    """Return the rows of ``A^H W A`` for as many of the `ranked` columns as there is room for."""
    from scipy.sparse import csr_array, vstack

    A = products.matrix
    room = float(A.costs.entries)
    if A.has_columns and not A.is_sparse:
        room *= DENSE_SHARE
    blocks = []
    for first in range(0, len(ranked), products.width):
        units = np.arange(A.shape[1]) == ranked[first : first + products.width, None]
        blocks.append(csr_array(np.conj(normal(units.astype(products.dtype)))))
        room -= blocks[-1].nnz
        if room < 0:
            break
    return vstack(blocks, format="csr")
