"""What every layer shares: names for its types, and optional imports. Nothing slow is imported."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import matplotlib.axes
    from scipy.sparse import csc_array, csr_array

# A change within this many is no change, or an exact fit would never end.
ROUNDING_ERRORS = 8

EPS = float(np.finfo(float).eps)

# One number that stands for all entries, or an array with one for each.
Reals = float | np.ndarray
Numbers = complex | np.ndarray

Pair = tuple[np.ndarray, np.ndarray]  # most often a mean and its variance
Index = np.ndarray | slice  # of some entries, in rising order
Map = Callable[[np.ndarray], np.ndarray]
Axes: TypeAlias = "matplotlib.axes.Axes"
Csr: TypeAlias = "csr_array"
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


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install 'fastgamp[{extra}]'") from error


def load_pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot", "plotting")
