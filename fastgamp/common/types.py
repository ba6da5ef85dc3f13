"""Names for the types that all layers pass around. They import nothing slow."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

# One number that stands for all entries, or an array with one for each.
Reals = float | np.ndarray
Numbers = complex | np.ndarray

Pair = tuple[np.ndarray, np.ndarray]  # most often a mean and its variance
Map = Callable[[np.ndarray], np.ndarray]
Rows: TypeAlias = "np.ndarray | csr_array"  # with no duplicates, if sparse
Entries: TypeAlias = "np.ndarray | csr_array | csc_array"


class Sparse(Protocol):
    """A SciPy sparse matrix or array, in any format."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def toarray(self) -> np.ndarray: ...


class Operator(Protocol):
    """A linear operator, as SciPy and PyLops have them."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...
    def rmatvec(self, s: np.ndarray, /) -> np.ndarray: ...
