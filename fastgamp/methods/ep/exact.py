"""Every line's own cavity, from a Cholesky factorisation at each step."""

import operator
from functools import partial

import numpy as np

from fastgamp.common import Entries
from fastgamp.linalg.cholesky import factorised
from fastgamp.linalg.krylov import column_squared_norms
from fastgamp.linalg.lapack import on_lower_triangle
from fastgamp.matrices.gram import BLOCK_ENTRIES, gram
from fastgamp.methods.ep.gaussian import Factor, cavity


class Exact:
    """For an A in double precision. Its factors' inverses also take vectors in rows."""

    def __init__(self, A: Entries) -> None:
        self.is_tall = A.shape[0] >= A.shape[1]
        B = A if self.is_tall else A.conj().T
        self._B = np.ascontiguousarray(B) if isinstance(B, np.ndarray) else B.tocsr()

    def factor(self, rows: np.ndarray, columns: np.ndarray) -> Factor:
        from scipy.linalg.blas import dtrmm, ztrmm

        B, (short, long) = self._B, (columns, rows) if self.is_tall else (rows, columns)
        trmm = ztrmm if np.iscomplexobj(B) else dtrmm
        data = gram(B, 1 / long, threads=1)
        root = factorised(data + np.diag(short), np.finfo(float).eps)
        on_lower_triangle("trtri", root)
        root = np.asfortranarray(np.tril(root))
        height = BLOCK_ENTRIES // B.shape[1] + 1
        blocks = (B[top : top + height].conj().T for top in range(0, len(long), height))
        times = partial(trmm, 1.0, lower=True) if isinstance(B, np.ndarray) else operator.matmul
        leverage = np.concatenate([column_squared_norms(times(root, own)) for own in blocks]) / long
        on_lower_triangle("lauum", half := root.copy("F"))
        variance = half.diagonal().real

        # `1 - short * variance` would cancel where a site outweighs the data, as a spike does.
        terms = (half * data.conj()).real
        share = terms.sum(axis=0) + terms.sum(axis=1) - terms.diagonal()
        rest = short * variance
        on_short = np.maximum(np.where(rest < 0.5, 1 - rest, share), 0) / variance
        on_long = cavity(long, leverage, 1 - leverage)

        def inverse(b: np.ndarray) -> np.ndarray:
            if b.ndim > 1:
                return b @ root.T @ root.conj()
            return np.einsum("ij,i", root.conj(), np.einsum("ij,j", root, b))

        return Factor(inverse, *((on_long, on_short) if self.is_tall else (on_short, on_long)))
