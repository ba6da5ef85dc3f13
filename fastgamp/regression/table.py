"""A fit's private copy of the features, without the columns that are constant."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from fastgamp.common import Rows
from fastgamp.matrices import ColumnMajorMatrix, Matrix
from fastgamp.matrices.base import Blocks
from fastgamp.matrices.entries import MIN_BLOCK_ENTRIES, dense_slices, in_double, slices

# A column whose range is within this share of its size is constant but for rounding.
SINGLE_ROUNDING = 5e-7
DOUBLE_ROUNDING = 1e-13
# Between this size and its inverse, the squares of a column and of its coefficient are in range.
MAX_UNIT = 1e120

FeatureMatrix: TypeAlias = "Rows | Matrix"


class FeatureTable(ColumnMajorMatrix):
    """The columns of X that vary, shifted where centring them would cancel digits.

    Parameters
    ----------
    X : ndarray, csr_array or Matrix
        It must be finite and real.
    has_intercept : bool
        Without an intercept nothing is shifted, and only a column of zeros counts as constant.
    keep_constant : bool
        Whether to keep the constant columns too.
    rows : ndarray, optional
        The indices of the rows to copy. By default, all.
    threads : int, optional

    Attributes
    ----------
    width : int
        The count of X's columns, of which `kept` has the indices of those that are here.
    is_constant : ndarray
        A mask of the kept columns.
    rounding : float
        The relative error that X's entries may have.
    """

    def __init__(
        self,
        X: FeatureMatrix,
        has_intercept: bool,
        keep_constant: bool = False,
        rows: np.ndarray | None = None,
        threads: int | None = None,
    ) -> None:
        self.has_intercept = has_intercept
        self.width = X.shape[1]
        dtype = X.entry_dtype if isinstance(X, Matrix) else X.dtype
        self.rounding = SINGLE_ROUNDING if dtype.char == "f" else DOUBLE_ROUNDING

        def keep(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
            return self._varies(lows, highs) | keep_constant

        super().__init__(X, shift=has_intercept, rows=rows, keep=keep, threads=threads)
        self.is_constant = ~self._varies(self.lows, self.highs)

    @property
    def entry_errors(self) -> np.ndarray:
        """For each column, the error that rounding may have left in an entry of X."""
        return self.rounding * np.maximum(self.highs, -self.lows)

    def row_blocks(self) -> Blocks:
        if not self.is_sparse:
            return super().row_blocks()
        # Centring will fill each block in, so larger ones would only be a further copy.
        by_rows = self.entries.tocsr()
        return ((rows, in_double(by_rows[rows])) for rows in dense_slices(*self.shape))

    def _varies(self, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        """Return a mask of the columns that vary, and raise if one cannot be squared."""
        magnitudes = np.maximum(highs, -lows)
        ranges = highs - lows if self.has_intercept else magnitudes
        varies = ranges > self.rounding * magnitudes
        is_extreme = varies & ((ranges < 1 / MAX_UNIT) | (magnitudes > MAX_UNIT))
        if is_extreme.any():
            j = is_extreme.argmax()
            raise ValueError(f"X[:, {j}] is too large or too small to square; change its unit")
        return varies


def blocks(count: int, length: int, least: int = 0) -> Iterator[slice]:
    """Cut `count` rows of this `length` into small blocks of at `least` so many entries."""
    entries = max(MIN_BLOCK_ENTRIES, least)
    least_depth = min(count // 64, 256)  # which BLAS needs to be fast
    return slices(count, max(entries // max(length, 1), least_depth, 1))
