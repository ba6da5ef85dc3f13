"""The types, constants and optional imports that every layer shares.

Nothing here imports a package that is slow to load.
"""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import matplotlib.axes
    from scipy.sparse import csc_array, csr_array

# A change of at most this many rounding errors counts as no change. Without that floor, a problem
# that is fitted exactly would never converge.
ROUNDING_ERRORS = 8

EPS = float(np.finfo(float).eps)  # machine epsilon in double precision

# Each of these is one number that stands for all entries, or an array with one for each entry.
Reals = float | np.ndarray
Numbers = complex | np.ndarray

Pair = tuple[np.ndarray, np.ndarray]  # most often a mean and its variance
Index = np.ndarray | slice  # a selection of entries, in increasing order
Map = Callable[[np.ndarray], np.ndarray]
Axes: TypeAlias = "matplotlib.axes.Axes"
Csr: TypeAlias = "csr_array"
Rows: TypeAlias = "np.ndarray | csr_array"  # a matrix by rows, with no duplicate entries if sparse
Entries: TypeAlias = "np.ndarray | csr_array | csc_array"  # a matrix whose entries are stored


class Sparse(Protocol):
    """A SciPy sparse matrix or array, in any format."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def toarray(self) -> np.ndarray: ...


class Operator(Protocol):
    """A linear operator with the interface of SciPy and PyLops."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def matvec(self, x: np.ndarray, /) -> np.ndarray: ...
    def rmatvec(self, s: np.ndarray, /) -> np.ndarray: ...


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional `module`, or raise an error that says how to install its `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install 'fastgamp[{extra}]'") from error


def load_pyplot() -> ModuleType:
    """Import `matplotlib.pyplot`, which is optional."""
    return require("matplotlib.pyplot", "plot", "plotting")
