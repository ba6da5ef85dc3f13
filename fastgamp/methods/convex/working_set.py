"""Some columns of A, and the linear algebra that a Newton step does with them."""

import numpy as np

from fastgamp.common import Entries, Map
from fastgamp.control import tuning
from fastgamp.linalg.krylov import conjugate_gradients, energy
from fastgamp.matrices import Columns, Matrix, Products, as_dense


class WorkingSet:
    """The columns `indices` of A, reached through products with all of it."""

    def __init__(self, A: Matrix, products: Products, indices: np.ndarray) -> None:
        self._A, self._products, self.indices = A, products, indices

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self._products.times(self._whole(x))

    def backward(self, s: np.ndarray) -> np.ndarray:
        return self._products.adjoint_times(s)[self.indices]

    def normal(self, weights: np.ndarray) -> Map:
        """The map from x to ``A^H diag(weights) A x``."""
        product = self._products.normal(weights)
        return lambda x: product(self._whole(x))[self.indices]

    def _whole(self, x: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._A.shape[1], x.dtype)
        whole[self.indices] = x
        return whole

    def ridge(self, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``(I + B^H B)^-1 B^H b``, where ``B = diag(rows) A diag(columns)``."""

        def system(w: np.ndarray) -> np.ndarray:
            return w + columns * normal(columns * w)

        normal, target = self.normal(rows**2), columns * self.backward(rows * b)
        diagonal = 1 + columns**2 * self._products.backward(0, rows**2)[1][self.indices]
        # What is left over reaches the rows through B, whose norm is below the diagonal's sum.
        goal = tuning.CG_ACCURACY * np.sqrt(self._A.team.total(energy(b)) / diagonal.sum())
        return conjugate_gradients(system, target, diagonal, goal, tuning.MAX_CG_STEPS)


class CopiedWorkingSet(WorkingSet):
    """The same, from a dense or sparse copy of the columns, which can be factored."""

    def __init__(self, A: Matrix, products: Products, indices: np.ndarray, copy: Entries) -> None:
        super().__init__(A, products, indices)
        area = copy.shape[0] * copy.shape[1]
        if area <= min(tuning.COPY_BUDGET, copy.size / tuning.DENSE_ENOUGH):
            copy = as_dense(copy)
        self._copy = copy.astype(np.result_type(copy.dtype, float), copy=False)
        self._count_pass()

    def _count_pass(self) -> None:
        self._products.meter.sweeps += len(self.indices) / self._A.shape[1]

    def forward(self, x: np.ndarray) -> np.ndarray:
        self._count_pass()
        return self._copy @ x

    def backward(self, s: np.ndarray) -> np.ndarray:
        self._count_pass()
        return (s.conj() @ self._copy).conj()

    def normal(self, weights: np.ndarray) -> Map:
        return lambda x: self.backward(weights * self.forward(x))

    def ridge(self, rows: np.ndarray, columns: np.ndarray, b: np.ndarray) -> np.ndarray:
        from scipy.linalg import LinAlgError, cho_factor, cho_solve

        active = np.flatnonzero(columns)
        if min(len(active), len(rows)) > tuning.MAX_FACTORED:
            return super().ridge(rows, columns, b)
        B = self._copy[:, active] * columns[active] * rows[:, None]
        B = B if isinstance(B, np.ndarray) else B.tocsr()
        BH, tall = B.conj().T, len(active) <= len(rows)
        gram = as_dense(BH @ B if tall else B @ BH)
        self._count_pass()
        gram[np.diag_indices_from(gram)] += 1
        try:
            factor = cho_factor(gram, overwrite_a=True, check_finite=False)
        except LinAlgError:  # the identity was lost to rounding
            return super().ridge(rows, columns, b)
        solved = cho_solve(factor, BH @ b if tall else b, check_finite=False)
        weights = np.zeros(len(columns), solved.dtype)
        weights[active] = solved if tall else BH @ solved
        return weights


def working_set(
    A: Matrix, products: Products, indices: np.ndarray, columns: Columns | None
) -> WorkingSet:
    """A copy from A's `columns`, if it has them and there is room for one."""
    if columns and (columns.is_sparse or A.shape[0] * len(indices) <= tuning.COPY_BUDGET):
        return CopiedWorkingSet(A, products, indices, columns.take(indices))
    return WorkingSet(A, products, indices)
