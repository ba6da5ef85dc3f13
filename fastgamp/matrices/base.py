"""The contract of a matrix."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastgamp.common import Entries, Sparse
from fastgamp.kernels.planes import Layout
from fastgamp.matrices.sweep import Sweep, SweepBuffers

Sums = TypeVar("Sums")
_ALONE = nullcontext()


class Team:
    """One process by itself. The members of a larger team call these methods in the same order.

    A sum over rows goes through `total`. Every process repeats the columns' work, and `shared`
    keeps them alike. Newton's inner solvers run on the first alone, while the others take part in
    their products.
    """

    rank, size = 0, 1

    def total(self, sums: Sums) -> Sums:
        """Sums over this process's rows, as sums over all rows. An array may be overwritten."""
        return sums

    def shared(self, value: Sums) -> Sums:
        """The first process's `value`.

        Unlike CPUs round the same work differently. So whatever all processes work out from x, and
        then multiply by A or decide on, goes through here.
        """
        return value

    def agrees(self, numbers: tuple[float, ...]) -> bool:
        """Whether all processes have these `numbers`."""
        means = np.divide(self.total(numbers), self.size)
        return not self.total(not np.allclose(means, numbers, 1e-12, 0))

    def together(self) -> AbstractContextManager[None]:
        """A block that raises on every process if it raises on one."""
        return _ALONE

    def undisturbed(self) -> AbstractContextManager[None]:
        """A block that Ctrl-C must not cut short on some processes only."""
        return _ALONE


def collective_property(function: Callable[[Any], Sums]) -> "functools.cached_property[Sums]":
    """A cached property that may wait for other processes, and so must hold no lock.

    Python 3.11's has one for all instances, on which the threads of two teams would deadlock.
    """
    cached = functools.cached_property(function)
    vars(cached)["lock"] = nullcontext()
    return cached


@dataclass
class Meter:
    """One run's passes over A, which other runs may share."""

    sweeps: float = 0.0


class Squares(NamedTuple):
    """The squared norms of a matrix's rows and columns."""

    rows: np.ndarray
    columns: np.ndarray


class Columns(NamedTuple):
    """Gives the columns at some rising indices, or in a slice. They must not be changed."""

    take: Callable[[np.ndarray | slice], Entries]
    density: float | None = None  # about the share of non-zeros, if they come as a CSC array


def as_dense(entries: np.ndarray | Sparse) -> np.ndarray:
    """`entries` as a NumPy array."""
    return entries if isinstance(entries, np.ndarray) else entries.toarray()


class Matrix(ABC):
    """A checked matrix, laid out for the kernels. `prepare` makes one.

    It is never modified, so solves on several threads may share it. A storage sets `shape` and
    `dtype`, and defines `sweep` and, if it can, `columns`. The rest follows from those.

    Attributes
    ----------
    shape : tuple of int
    dtype : numpy.dtype
        The type of results: float32, float64, complex64 or complex128.
    has_columns : bool
        Whether `columns` may be called.
    threads : int
        The count that the layout was planned for.
    team : Team
        The processes that hold the other rows, if any do.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    has_columns, threads, team = False, 1, Team()
    is_sparse = False  # whether it is, or would be but for its columns' means
    is_split = False  # whether its rows are the two parts of a complex operator's, for a real x
    takes_several = False  # whether `sweep` serves a layout of several problems
    is_light = False  # whether a result may keep it: it is small, and nobody can change it
    set_up_sweeps = 1.0  # the passes that `prepare` takes
    product_sweeps = 0.5  # those of one product: a whole pass, if that could have served both
    variance_sweeps = 1.0  # those of a sweep whose means are all 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__}, {self.shape[0]} x {self.shape[1]}, {self.dtype}>"

    def __setstate__(self, state: dict[str, object]) -> None:
        # In older pickles these attributes are private.
        names = {"_threads": "threads", "_tiles": "tiles", "_copyable": "has_columns"}
        vars(self).update({names.get(name, name): value for name, value in state.items()})

    @abstractmethod
    def sweep(self, ports: SweepBuffers) -> Sweep:
        """Bind ``A x``, ``A^H s`` and, for the variances, ``S = |A|^2`` and ``S^T`` to `ports`.

        The two stages fill ``ports.Ax`` from ``ports.x`` and ``ports.AHs`` from ``ports.s``, and
        run the ports' tasks. A plane goes through S where ``ports.layout.squared`` says so. A
        product whose ports have no planes is not wanted.
        """

    def columns(self) -> Columns:
        """Access to the entries. Its first use may take a pass over them, so keep it."""
        raise TypeError("A must be a matrix in this process's memory, since its entries are needed")

    @property
    def single(self) -> "Matrix":
        """The matrix that one column of x meets."""
        return self

    @property
    def squares(self) -> Squares:
        """The squared norms of the rows and of the columns."""
        return self._survey[0]

    @property
    def means(self) -> np.ndarray:
        """The columns' means, over the rows that are not empty."""
        return self._survey[1]

    @functools.cached_property
    def eps(self) -> float:
        """The relative error of a product."""
        return float(np.finfo(self.dtype).eps)

    @property
    def layout(self) -> Layout:
        """That of one vector of A's own kind, real or complex, and its variance."""
        return Layout(self.dtype.kind == "c")

    @collective_property
    def _survey(self) -> tuple[Squares, np.ndarray]:
        ports = SweepBuffers.zeros(self.shape, self.layout, self.threads)
        ports.x[-1] = ports.s[0] = ports.s[-1] = 1
        self.sweep(ports)()
        rows = ports.Ax[-1].copy()
        with np.errstate(invalid="ignore"):  # A has yet to be checked, from these very norms
            sums, columns = self.layout.read(ports.AHs)
            count = max(1, self.team.total(np.count_nonzero(rows)))
            return Squares(rows, columns.copy()), sums.conj() / count
