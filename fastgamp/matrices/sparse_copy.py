"""Some columns of a sparse matrix, copied once."""

from typing import Any

import numpy as np

from fastgamp.common import Entries, Index
from fastgamp.matrices import Matrix
from fastgamp.matrices.costs import sparse_costs
from fastgamp.matrices.entries import is_all, pick


class SparseCopy(Matrix):
    """The matrix of a CSC array that `Matrix.take_columns` gave.

    A view of the same columns would read them again for each Gram matrix, and its costs would take
    them to be as sparse as the rest.
    """

    has_columns = True
    is_sparse = True

    def __init__(self, entries: Any) -> None:  # noqa: ANN401
        self.shape = entries.shape
        self.dtype = entries.dtype
        self.costs = sparse_costs(self.shape, entries.nnz, has_columns=True, explicit_bytes=0)
        self._entries = entries
        self._forms: dict[str, Any] = {}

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
