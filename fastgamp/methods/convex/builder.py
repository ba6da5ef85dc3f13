"""Chooses the form of a working set's Hessian, and builds it from what the last one has left."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Map
from fastgamp.gaussian import Request
from fastgamp.gaussian.cholesky import factorisation_cost
from fastgamp.gaussian.cost import is_within
from fastgamp.gaussian.iterative import LEAST_STEPS
from fastgamp.linalg.krylov import written_out
from fastgamp.matrices import Products
from fastgamp.matrices.costs import PASS_WORK, gram_work
from fastgamp.matrices.entries import dense_slices, in_double
from fastgamp.methods.convex.columns import ColumnSource, SparseColumns, has_sparse_columns
from fastgamp.methods.convex.hessians import (
    GramHessian,
    Hessian,
    ImplicitHessian,
    SparseHessian,
    restricted,
)

# Dense columns have no coordinate descent, and FISTA takes this many passes even on an easy model.
LEAST_FISTA_PASSES = 200
# A whole sparse Gram matrix that costs no more passes than this is cheaper than its pieces.
WHOLE_GRAM_PASSES = 30

_ONE_FACTORISATION = Request()


class KnownGram(NamedTuple):
    """The entries of ``A^T diag(weights) A`` at some sorted `columns`, as so many `threads` sum."""

    weights: np.ndarray
    threads: int
    columns: np.ndarray
    gram: np.ndarray


class HessianBuilder:
    """Makes the Hessians of one matrix's working sets.

    Parameters
    ----------
    products : Products
        Those of A. Its meter counts a pass for each reading of columns.
    memo : dict
        It keeps the last copy of columns and the last Gram matrix, as `Matrix.memo` does.
    has_ties : bool
        Whether W ties rows together, as for several classes. The Hessian then comes from products.
    keeps_gram : bool
        Whether W never changes, so that a Gram matrix need only be extended. That of sparse columns
        has the same bits either way. That of dense ones does not, so a run that must resume to the
        same bits cannot keep it.

    Attributes
    ----------
    source : ColumnSource or None
        That of A's columns, if they are sparse.
    """

    def __init__(
        self,
        products: Products,
        memo: dict[object, Any],
        has_ties: bool = False,
        keeps_gram: bool = False,
    ) -> None:
        self._products = products
        self._A = A = products.matrix
        self._memo = memo
        self._reads_entries = A.has_columns and not has_ties
        self._keeps_gram = keeps_gram and self._reads_entries and not A.layout.is_complex
        is_sparse = self._reads_entries and has_sparse_columns(A)
        self.source = ColumnSource(products, memo) if is_sparse else None

    def build(
        self,
        columns: np.ndarray,
        *,
        weights: np.ndarray,
        normal: Callable[[], Map],
        ridge: np.ndarray,
        diagonal: np.ndarray,
        passes: int,
        newcomers: int,
        likely: Callable[[], np.ndarray] | None = None,
    ) -> Hessian:
        """Return the Hessian on some sorted columns of A.

        Parameters
        ----------
        weights, normal
            The diagonal of W, and a function that gives the product with all of ``A^H W A``.
        ridge, diagonal : ndarray
            The Hessian's diagonal term and its whole diagonal, on these columns.
        passes : int
            How many a minimisation has been seen to take when its Hessian was not written out.
        newcomers : int
            How many of the columns are at a kink. The choice takes the rest to be in the last Gram
            matrix, and does not look, so that the memo changes no result.
        likely : callable, optional
            It gives the columns that later working sets may have.
        """
        A = self._A
        sparse = self.source.take(columns, likely) if self.source else None
        new_count = newcomers if self._keeps_gram else len(columns)
        if not self._is_worth_writing_out(len(columns), new_count, sparse, passes):
            if sparse:
                return SparseHessian(diagonal, ridge, sparse, weights)
            return ImplicitHessian(diagonal, ridge, restricted(normal(), columns, A.shape[1]))

        if self._keeps_gram:
            gram = self._extended_gram(columns, weights)
        elif sparse:
            gram = sparse.gram_rows(weights, len(columns))
        elif self._reads_entries:
            self._products.meter.sweeps += 1
            gram = A[:, columns].gram(weights, self._products.threads)
        else:
            on_columns = restricted(normal(), columns, A.shape[1])
            gram = written_out(on_columns, len(columns), self._products.dtype)
            gram = np.ascontiguousarray(gram + gram.conj().T) / 2
        return GramHessian(diagonal, ridge, gram, A.eps)

    def _is_worth_writing_out(
        self, order: int, new_count: int, sparse: SparseColumns | None, passes: int
    ) -> bool:
        """Return True if a factorisation fits in memory, and costs less than iterating would.

        So neither way can waste much more than the other costs.
        """
        pass_work = self._A.costs.product
        least_passes = LEAST_STEPS
        if sparse:
            pass_work = sparse.size + PASS_WORK
            work = sparse.gram_work(new_count)
        elif self._reads_entries:
            work = gram_work((self._A.shape[0], order), density=None) * new_count / order
            least_passes = LEAST_FISTA_PASSES
        else:
            work = order * pass_work
        cost = factorisation_cost(order, work, _ONE_FACTORISATION)
        return is_within(cost, max(passes, least_passes) * pass_work)

    def _extended_gram(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of these columns, as a new array. Only new columns are read."""
        threads = self._products.threads
        known = self._memo.get(KnownGram)
        if not (known and known.threads == threads and np.array_equal(known.weights, weights)):
            known = self._memo[KnownGram] = self._first_gram(weights)
        places = np.searchsorted(known.columns, columns)
        is_known = np.append(known.columns, -1)[places] == columns
        if is_known.all():
            return known.gram.take(places, 0).take(places, 1)

        places[~is_known] = 0
        gram = np.empty((len(columns), len(columns)))
        if is_known.any():
            known.gram.take(places, 0).take(places, 1, out=gram, mode="clip")
        order = np.argsort(~is_known, kind="stable")
        new = np.flatnonzero(~is_known)
        rows = self._last_rows(columns[order], weights, len(new))[:, np.argsort(order)]
        gram[new] = rows
        gram[:, new] = rows.T
        self._memo[KnownGram] = KnownGram(weights, threads, columns, gram)
        return gram.copy()

    def _first_gram(self, weights: np.ndarray) -> KnownGram:
        """Return the Gram matrix of all the columns if that costs little, and else that of none."""
        A = self._A
        threads = self._products.threads
        if self.source and A.costs.gram <= WHOLE_GRAM_PASSES * A.costs.product:
            self._products.meter.sweeps += 1
            return KnownGram(weights, threads, np.arange(A.shape[1]), A.gram(weights, threads))
        return KnownGram(weights, threads, np.zeros(0, int), np.zeros((0, 0)))

    def _last_rows(self, columns: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
        """Return the products of the last `count` of these columns with all of them."""
        from scipy.linalg.blas import dgemm

        if self.source:
            return self.source.take(columns).gram_rows(weights, count)
        A = self._A
        products = np.zeros((count, len(columns)), order="F")
        for rows in dense_slices(A.shape[0], len(columns)):
            block = in_double(A.submatrix(rows, columns))
            weighted = block[:, -count:] * weights[rows, None]
            products = dgemm(1.0, weighted, block, 1.0, products, trans_a=True, overwrite_c=True)
        return products
