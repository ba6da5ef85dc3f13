"""Some columns of A, and the linear algebra that a Newton step does with them."""

from typing import Any

import numpy as np

from fastgamp.matrices.base import COPY_BUDGET, Matrix
from fastgamp.matrices.products import Products

MAX_FACTORED = 2000  # larger systems go to conjugate gradients
DENSE_ENOUGH = 0.1  # with this share of non-zeros, dense products are the faster
MAX_CG_STEPS, CG_ACCURACY = 2000, 0.3


class WorkingSet:
    """The columns `indices` of A, reached through products with all of it."""

    def __init__(self, A: Matrix, products: Products, indices: np.ndarray) -> None:
        self._A, self._products, self.indices = A, products, indices

    def forward(self, x: np.ndarray) -> np.ndarray:
        """``A x``"""
        whole = np.zeros(self._A.shape[1], x.dtype)
        whole[self.indices] = x
        return self._products.forward(whole)[0]

    def backward(self, s: np.ndarray) -> np.ndarray:
        """``A^H s``"""
        return self._products.backward(s)[0][self.indices]

    def ridge(self, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``(I + B^H B)^-1 B^H b``, where ``B = diag(rows) A diag(columns)``."""
        from scipy.sparse.linalg import LinearOperator, cg

        def system(w: np.ndarray) -> np.ndarray:
            return w + columns * self.backward(weights * self.forward(columns * w))

        weights, target = rows**2, columns * self.backward(rows * b)
        diagonal = 1 + columns**2 * self._products.backward(0, weights)[1][self.indices]
        shape, dtype = (len(target), len(target)), target.dtype
        operator: Any = LinearOperator(shape, system, dtype=dtype)
        jacobi: Any = LinearOperator(shape, lambda w: w / diagonal, dtype=dtype)
        # What is left over reaches the rows through B, whose norm is below the diagonal's sum.
        goal = CG_ACCURACY * np.sqrt(self._A._total(np.sum(np.abs(b) ** 2)) / diagonal.sum())
        return cg(operator, target, rtol=0, atol=goal, maxiter=MAX_CG_STEPS, M=jacobi)[0]


class CopiedWorkingSet(WorkingSet):
    """The same, from a dense or sparse copy of the columns, which can be factored."""

    def __init__(self, A: Matrix, products: Products, indices: np.ndarray, entries: Any) -> None:
        super().__init__(A, products, indices)
        copy = entries[:, indices]
        area = copy.shape[0] * copy.shape[1]
        if not isinstance(copy, np.ndarray) and area <= min(COPY_BUDGET, copy.nnz / DENSE_ENOUGH):
            copy = copy.toarray()
        self._copy = copy.astype(np.result_type(copy.dtype, float), copy=False)

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._copy @ x

    def backward(self, s: np.ndarray) -> np.ndarray:
        return (s.conj() @ self._copy).conj()

    def ridge(self, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
        from scipy.linalg import LinAlgError, cho_factor, cho_solve

        active = np.flatnonzero(columns)
        if min(len(active), len(rows)) > MAX_FACTORED:
            return super().ridge(rows, columns, b)
        B = self._copy[:, active] * columns[active] * rows[:, None]
        B = B if isinstance(B, np.ndarray) else B.tocsr()
        BH, tall = B.conj().T, len(active) <= len(rows)
        gram = BH @ B if tall else B @ BH
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        gram[np.diag_indices_from(gram)] += 1
        try:
            factor = cho_factor(gram, overwrite_a=True, check_finite=False)
        except LinAlgError:  # the identity was lost to rounding
            return super().ridge(rows, columns, b)
        solved = cho_solve(factor, BH @ b if tall else b, check_finite=False)
        weights = np.zeros(len(columns), solved.dtype)
        weights[active] = solved if tall else BH @ solved
        return weights


def working_set(A: Matrix, products: Products, indices: np.ndarray, entries: Any) -> WorkingSet:
    """A copy from `entries`, which are ``A._entries()``, if there is room for one."""
    too_many = not hasattr(entries, "nnz") and A.shape[0] * len(indices) > COPY_BUDGET
    if entries is None or too_many:
        return WorkingSet(A, products, indices)
    return CopiedWorkingSet(A, products, indices, entries)
