"""A sparse matrix, or some of its columns, copied once into SciPy's arrays."""

from typing import Any

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.costs import sparse_costs
from fastgamp.matrices.entries import ALL, is_all, pick


class SparseCopy(Matrix):
    """The matrix of a CSR or CSC array in double precision.

    Tiles, or a view of some columns, would be read again for each Gram matrix. A view's costs would
    also take its columns to be as sparse as the rest.
    """

    has_columns = True
    is_sparse = True

    def __init__(self, entries: Any) -> None:  # noqa: ANN401
        self.shape = entries.shape
        self.dtype = entries.dtype
        self.costs = sparse_costs(self.shape, entries.nnz, has_columns=True, explicit_bytes=0)
        self._entries = entries
        self._forms: dict[str, Any] = {}

    @classmethod
    def of(cls, A: Matrix) -> "SparseCopy":
        """Copy a sparse matrix, in the order that the smaller of its Gram matrices reads."""
        entries: Any = A.take_columns(ALL)
        return cls(entries.tocsr() if A.shape[0] >= A.shape[1] else entries)

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        entries = abs(self._entries) ** 2 if squared else self._entries
        return x @ entries.T

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        entries = abs(self._entries) ** 2 if squared else self._entries.conj(copy=False)
        return s @ entries

    def submatrix(self, rows: Index, columns: Index) -> Entries:
        if is_all(rows) and is_all(columns):
            return self._entries
        return pick(self._entries, rows, columns)

    def _as_sparse(self, form: str) -> Any:  # noqa: ANN401
        if form not in self._forms:
            self._forms[form] = self._entries.asformat(form)
        return self._forms[form]
