"""One pass over a matrix: the vectors that it works on, and two ways to put one together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.channels import IN_ORDER, Routes, collect, spread
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Strided, Task

# A column's share of an iteration, outside the sweep, costs about this many multiply-adds.
COLUMN_WORK = 40
COPY_WORK = 4  # and moving one of its numbers to or from a sweep's layout

Stage = Callable[[], None]


class SweepBuffers(NamedTuple):
    """The planes that a sweep reads and fills, and the tasks that it runs on what it has filled.

    A task covers every index once, in at most `threads` chunks. If A is complex, so is `layout`.
    A product is not wanted if its two ports have no planes.
    """

    layout: Layout
    x: np.ndarray
    Ax: np.ndarray
    s: np.ndarray
    AHs: np.ndarray
    threads: int
    on_rows: Task | None = None
    on_columns: Task | None = None

    @classmethod
    def zeros(cls, shape: tuple[int, int], layout: Layout, threads: int) -> "SweepBuffers":
        """New ports for a matrix of this shape."""
        m, n = shape
        x, Ax, s, AHs = map(layout.zeros, (n, m, m, n))
        return cls(layout, x, Ax, s, AHs, threads)

    def forward_only(self) -> "SweepBuffers":
        return self._replace(s=self.s[:0], AHs=self.AHs[:0])

    def backward_only(self) -> "SweepBuffers":
        return self._replace(x=self.x[:0], Ax=self.Ax[:0])


class Sweep(NamedTuple):
    """Two stages, which run in this order. Either may be the one that reads s."""

    rows: Stage  # fills Ax from x, and runs `on_rows`, which may set s
    columns: Stage  # completes AHs, and runs `on_columns`

    def __call__(self) -> None:
        self.rows()
        self.columns()


def idle() -> None:
    """The stage that has nothing to do."""


def over_entries(task: Task | None, size: int, threads: int, each: int = COLUMN_WORK) -> Stage:
    """A function that runs `task`, if there is one, on all of `size` rows or columns."""
    if not task:
        return idle
    work = size * each
    return over_chunks(task, even_bounds(size, chunk_count(work, threads)), work, threads)


def in_turn(*stages: Stage) -> Stage:
    """One stage out of several."""

    def run() -> None:
        for stage in stages:
            stage()

    return run


def unfused(ports: SweepBuffers, forward: Stage, backward: Stage) -> Sweep:
    """The sweep of a storage that fills all of Ax at once, and likewise AHs."""
    on_rows = over_entries(ports.on_rows, ports.Ax.shape[1], ports.threads)
    on_columns = over_entries(ports.on_columns, ports.AHs.shape[1], ports.threads)
    rows = in_turn(forward, on_rows) if len(ports.Ax) else idle
    return Sweep(rows, in_turn(backward, on_columns) if len(ports.AHs) else idle)


def fused(
    ports: SweepBuffers,
    operand: np.ndarray,
    rows: Stage,
    sums: np.ndarray,
    places: np.ndarray = IN_ORDER,
) -> Sweep:
    """The sweep whose `rows` read ``operand[0, channel, place, part]`` and fill ``sums[owner]``."""
    n, routes = ports.x.shape[1], Routes.of(ports.layout.squared, operand.shape[-1], places)
    if len(ports.x):
        scatter = Task(spread, ports.x, routes, Strided(operand))
        rows = in_turn(over_entries(scatter, n, ports.threads, COPY_WORK * len(ports.x)), rows)
    if not len(ports.AHs):
        return Sweep(rows, idle)
    gather = Task(collect, Strided(sums), routes, False, ports.AHs, ports.on_columns)
    each = COLUMN_WORK if ports.on_columns else COPY_WORK * len(ports.AHs) * len(sums)
    return Sweep(rows, over_entries(gather, n, ports.threads, each))


def to_planes(vectors: np.ndarray, parts: int) -> np.ndarray:
    """Return each row of `vectors` as `parts` planes: itself, or its real and imaginary parts."""
    if parts == 1:
        return vectors
    planes = np.empty((2 * len(vectors), *vectors.shape[1:]))
    planes[0::2] = vectors.real
    planes[1::2] = vectors.imag
    return planes


def from_planes(planes: np.ndarray, parts: int) -> np.ndarray:
    """Undo `to_planes`. Real vectors are not copied."""
    if parts == 1:
        return planes
    vectors = np.empty((len(planes) // 2, *planes.shape[1:]), complex)
    vectors.real = planes[0::2]
    vectors.imag = planes[1::2]
    return vectors
