"""The interface of a matrix."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.channels import Routes, collect, spread
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.planes import from_planes
from fastgamp.kernels.task import Strided, Task

# A column's share of an iteration, outside the sweep, costs about this many multiply-adds.
COLUMN_WORK = 40

# The most entries that a solver copies out of a matrix, unasked, to factor them.
COPY_BUDGET = 25_000_000


class Ports(NamedTuple):
    """The vectors that one sweep multiplies: C-ordered float64 arrays with one row a channel.

    A channel goes through S = |A|^2 where `squared` says so, else through A. For a complex A, the
    plain channels come first, in (Re, Im) pairs.
    """

    x: np.ndarray
    Ax: np.ndarray
    s: np.ndarray
    AHs: np.ndarray
    squared: tuple[bool, ...]

    @classmethod
    def zeros(cls, shape: tuple[int, int], squared: tuple[bool, ...]) -> "Ports":
        """New ports for a matrix of this shape."""
        m, n = shape
        x, Ax, s, AHs = (np.zeros((len(squared), size)) for size in (n, m, m, n))
        return cls(x, Ax, s, AHs, squared)


class Sweep(NamedTuple):
    """One pass over a matrix, in two stages that run in this order."""

    rows: Callable[[], None]  # fills Ax from x; runs `on_rows`, which may set s; reads s
    columns: Callable[[], None]  # fills AHs; runs `on_columns`


class Squares(NamedTuple):
    """The squared norms of a matrix's rows and columns."""

    rows: np.ndarray
    columns: np.ndarray


class Matrix(ABC):
    """A checked matrix, laid out for the kernels. `prepare` makes one.

    It is never modified, so solves on several threads may share it.

    Attributes
    ----------
    shape : tuple of int
    dtype : numpy.dtype
        The type of results: float32, float64, complex64 or complex128.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    _threads: int  # the count that the layout was planned for
    _copyable = True  # whether `_entries` gives any
    _rank, _ranks = 0, 1  # which of how many processes holds these rows

    def __repr__(self) -> str:
        return f"<{type(self).__name__}, {self.shape[0]} x {self.shape[1]}, {self.dtype}>"

    @abstractmethod
    def _sweep(
        self, ports: Ports, on_rows: Task | None, on_columns: Task | None, threads: int
    ) -> Sweep:
        """Bind a sweep. Each task covers every index once, in at most `threads` chunks."""

    def _entries(self) -> Any:
        """The matrix as a NumPy array, which may be the caller's, or a SciPy CSC array, or None."""
        return None

    def _total(self, sums: Any) -> Any:
        """Sums over this process's rows, as sums over all rows."""
        return sums

    def _together(self) -> AbstractContextManager[None]:
        """A block that raises on every process if it raises on one."""
        return nullcontext()

    @property
    def _parts(self) -> int:
        """How many real numbers make an entry."""
        return 2 if self.dtype.kind == "c" else 1

    @property
    def _squares(self) -> Squares:
        return self._survey[0]

    @property
    def _means(self) -> np.ndarray:
        """The columns' means, over the rows that are not empty."""
        return self._survey[1]

    @functools.cached_property
    def _survey(self) -> tuple[Squares, np.ndarray]:
        ports = Ports.zeros(self.shape, (False,) * self._parts + (True,))
        ports.x[-1] = ports.s[0] = ports.s[-1] = 1
        for stage in self._sweep(ports, None, None, self._threads):
            stage()
        rows = ports.Ax[-1].copy()
        with np.errstate(invalid="ignore"):  # A has yet to be checked, from these very norms
            sums, columns = from_planes(ports.AHs)
            count = max(1, self._total(np.count_nonzero(rows)))
            return Squares(rows, columns.copy()), sums.conj() / count


def over_entries(task: Task | None, size: int, threads: int) -> Callable[[], None]:
    """A function that runs `task`, if there is one, on all of `size` rows or columns."""
    bounds = even_bounds(size, chunk_count(size * COLUMN_WORK, threads))
    return over_chunks(task, bounds) if task else lambda: None


def assemble(
    ports: Ports,
    operand: np.ndarray,
    passes: list[Callable[[], None]],
    sums: np.ndarray,
    on_columns: Task | None,
    threads: int,
) -> Sweep:
    """The sweep whose `passes` read ``operand[channel, column, part]`` and fill ``sums[owner]``."""
    _, n, parts = operand.shape
    routes = Routes.of(ports.squared, parts)
    stages = [over_entries(Task(spread, ports.x, routes, Strided(operand)), n, threads), *passes]

    def rows() -> None:
        for stage in stages:
            stage()

    gather = Task(collect, Strided(sums), routes, ports.AHs, on_columns)
    return Sweep(rows, over_entries(gather, n, threads))
