"""A Gaussian system by a Cholesky factorisation of its reduced matrix.

That matrix is ``diag(short) + B^H diag(1 / long) B``. If A is tall, B is A, `short` is the prior's
precision and `long` is the rows' variance. If A is wide, B is ``A^H`` and the two change places.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastgamp.common import EPS, Entries
from fastgamp.gaussian.classes import contrasts_of, tied_gram, tied_leverages
from fastgamp.gaussian.system import Cost, GaussianSystem, Request, cavity, explicit_matrix
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.linalg.krylov import written_out
from fastgamp.linalg.vectors import column_squared_norms
from fastgamp.matrices import Matrix, Products
from fastgamp.matrices.entries import BLOCK_ENTRIES

# The work of a factorisation, over the cube of its order. Marginals take two more such steps.
CHOLESKY_WORK = 0.03
# A precision below this share of its column's diagonal in Q may be rounding error.
RESOLVED = 1e-10
# If A is wide, a prior precision below this share of that diagonal swamps the other columns.
WIDE_RESOLVED = 1e-14


class CholeskySystem(GaussianSystem):
    """It factorises at each `update`, and works on A's entries in double precision.

    The data's part of the reduced matrix is kept for as long as `update` is given the very same
    array for the longer side, or that side's precisions are all alike. A matrix that has no entries
    at hand is written out only for the sake of marginals. Otherwise Q is formed from one product
    for each column.
    """

    def __init__(self, products: Products, request: Request) -> None:
        super().__init__(products, request)
        self._data_weights: np.ndarray | None = None
        self._plain_gram: np.ndarray | None = None
        self._sparse_blocks: list[tuple[slice, Entries]] = []
        self._is_direct = _is_direct(self.A, request)
        self.keeps_columns = _keeps_columns(self.A, request)
        # This counts its passes now, before a resumed run restores its count.
        needs_entries = self._is_direct or _is_by_class(self.A, request)
        self._entries = explicit_matrix(products) if needs_entries else self.A

    @classmethod
    def cost(cls, A: Matrix, request: Request) -> Cost:
        m, n = A.shape
        costs = A.costs
        if _is_by_class(A, request):
            single = A.single.costs
            pair_work = single.gram
            if request.marginals:
                pair_work += single.full_product * A.single.shape[1]
            return factorisation_cost(n, math.comb(request.classes, 2) * pair_work, request)
        if not _is_direct(A, request):
            return factorisation_cost(n, n * costs.product, request)
        order, gram_work = (n, costs.gram) if _keeps_columns(A, request) else (m, costs.row_gram)
        if request.marginals:  # the longer side's take a product of B with a full matrix
            gram_work += costs.full_product * order
        work, memory = factorisation_cost(order, gram_work, request)
        return Cost(work + costs.explicit_work, memory + costs.explicit_bytes)

    def _blocks(self) -> Iterable[tuple[slice, Any]]:
        """Return the module's B, in blocks of rows. Dense ones are made as they are used."""
        if self._sparse_blocks:
            return self._sparse_blocks
        blocks = (self._entries if self.keeps_columns else self._entries.H).row_blocks()
        if self._entries.costs.density is None:
            return blocks
        self._sparse_blocks = list(blocks)
        return self._sparse_blocks

    def _prepare(self) -> None:
        vars(self).pop("factor", None)  # frees its memory first
        weights = self.row_precision if self.keeps_columns else self.prior_precision
        if weights is not self._data_weights:
            vars(self).pop("_data", None)
            self._data = self._data_gram()
            self._data_weights = weights
        self._short = self.prior_precision if self.keeps_columns else self.row_variance
        # A correction of Q's solve is as inexact as A's own products. The other's must cancel.
        is_corrected = self.keeps_columns and not self.request.marginals
        self.factor = CholeskyFactor(self._data, self.A.eps if is_corrected else EPS, self._short)

    def _data_gram(self) -> np.ndarray:
        """Return the reduced matrix without its diagonal term."""
        threads = self.products.threads
        if _is_by_class(self.A, self.request):
            assert self.ties is not None
            contrasts = contrasts_of(self.A, self.request.classes)
            return tied_gram(self._entries.single, contrasts, self.ties, threads)
        if not self._is_direct:
            gram = written_out(self._normal(), self.A.shape[1], self.products.dtype)
            return (gram + gram.conj().T) / 2
        weights = self.row_precision if self.keeps_columns else 1 / self.prior_precision
        if not (self.request.marginals and np.all(weights == weights[0])):
            return self._weighted_gram(weights)
        if self._plain_gram is None:
            self._plain_gram = self._weighted_gram(np.ones(len(weights)))
        return weights[0] * self._plain_gram

    def _weighted_gram(self, weights: np.ndarray) -> np.ndarray:
        gram = self._entries.gram if self.keeps_columns else self._entries.row_gram
        return gram(weights, self.products.threads)

    def _solve_reduced(self, b: np.ndarray) -> np.ndarray:
        return self.factor.solve(b)

    def row_cavities(self) -> np.ndarray:
        if self.keeps_columns:
            return self._long_cavities(self.row_variance)
        return self._short_cavities()

    def column_cavities(self) -> np.ndarray:
        if self.keeps_columns:
            return self._short_cavities()
        return self._long_cavities(self.prior_precision)

    def variances(self) -> np.ndarray:
        if self.keeps_columns:
            return column_squared_norms(self.factor.inverse_root)
        return super().variances()

    def leverages(self) -> np.ndarray:
        if self.ties is None:
            return super().leverages()
        leverages = np.zeros(self.A.shape[0])
        height = 1 + BLOCK_ENTRIES // self.A.shape[0]
        for top in range(0, self.A.shape[1], height):
            z = self.times(self.factor.inverse_root[top : top + height].conj())
            leverages += np.einsum("ki,ki->i", z.conj(), self.weigh(z)).real
        return leverages

    def _tied_leverages(self) -> np.ndarray:
        if not _is_by_class(self.A, self.request):
            return super()._tied_leverages()
        assert self.ties is not None
        contrasts = contrasts_of(self.A, self.request.classes)
        return tied_leverages(self._entries.single, contrasts, self.ties, self.factor.inverse_root)

    def is_resolved(self) -> bool:
        if self.keeps_columns:
            return bool(np.all(RESOLVED * self._data.diagonal().real * self.variances() <= 1))
        row_weights = 1 / (self.row_variance + self.row_cavities())
        diagonal = np.concatenate([abs(block) ** 2 @ row_weights for _, block in self._blocks()])
        return bool(np.all(WIDE_RESOLVED * diagonal <= self.prior_precision))

    def times(self, x: np.ndarray) -> np.ndarray:
        if not self._is_direct:
            return super().times(x)
        return self._to_long_side(x) if self.keeps_columns else self._to_short_side(x)

    def adjoint_times(self, s: np.ndarray) -> np.ndarray:
        if not self._is_direct:
            return super().adjoint_times(s)
        return self._to_short_side(s) if self.keeps_columns else self._to_long_side(s)

    def _to_long_side(self, vectors: np.ndarray) -> np.ndarray:
        """Return B times each vector."""
        images = [vectors @ block.T for _, block in self._blocks()]
        return np.concatenate(images, axis=-1)

    def _to_short_side(self, vectors: np.ndarray) -> np.ndarray:
        """Return ``B^H`` times each vector."""
        conjugates = vectors.conj()
        return np.conj(sum(conjugates[..., rows] @ block for rows, block in self._blocks()))

    def _short_cavities(self) -> np.ndarray:
        triangle = self.factor.inverse_triangle()
        variances = triangle.diagonal().real
        site_shares = self._short * variances

        # One minus the site's share would cancel where a site outweighs the data, as a spike does.
        terms = (triangle * self._data.T).real
        summed_shares = terms.sum(axis=0) + terms.sum(axis=1) - terms.diagonal()
        data_shares = np.where(site_shares < 0.5, 1 - site_shares, summed_shares)
        return np.maximum(data_shares, 0) / variances

    def _long_cavities(self, sites: np.ndarray) -> np.ndarray:
        root = self.factor.inverse_root
        height = 1 + BLOCK_ENTRIES // len(root)
        forms = [
            column_squared_norms(_triangular_product(root, block[top : top + height]))
            for _, block in self._blocks()
            for top in range(0, block.shape[0], height)
        ]
        return cavity(sites, np.concatenate(forms) / sites)


def factorisation_cost(order: int, gram_work: float, request: Request) -> Cost:
    """Return the cost of forming and factorising a matrix of this order, at each update."""
    steps, matrices = (3, 5) if request.marginals else (1, 2)
    each = gram_work + steps * CHOLESKY_WORK * float(order) ** 3
    return Cost(request.updates * each, matrices * 8.0 * order**2)


def _is_direct(A: Matrix, request: Request) -> bool:
    """Return True if W is diagonal, and the work is done on A's own entries."""
    return request.classes == 1 and (A.has_columns or request.marginals)


def _keeps_columns(A: Matrix, request: Request) -> bool:
    """Return True if Q is factorised. The other matrix would divide by a group's flat prior."""
    m, n = A.shape
    return m >= n or request.groups is not None or not _is_direct(A, request)


def _is_by_class(A: Matrix, request: Request) -> bool:
    """Return True if A is one stored matrix for each of the classes that W ties together."""
    is_kronecker = A.single.shape[0] * request.classes == A.shape[0]
    return request.classes > 1 and is_kronecker and A.has_columns


def _triangular_product(lower: np.ndarray, block: Entries) -> np.ndarray:
    """Return ``lower block^H``."""
    from scipy.linalg import get_blas_funcs

    if not isinstance(block, np.ndarray):
        return (block.conj() @ lower.T).T
    trmm = get_blas_funcs("trmm", (lower, block))
    return trmm(1.0, lower, block.conj().T, lower=True)
