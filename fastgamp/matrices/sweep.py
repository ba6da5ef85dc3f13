"""One pass over a matrix: the vectors that it works on, and two ways to put one together."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.channels import IN_ORDER, ChannelMap, add_spares, gather, scatter
from fastgamp.kernels.parallel import over_range
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.pool import Stage
from fastgamp.kernels.task import Strided, Task

# A column's share of an iteration, outside the sweep, costs about this many multiply-adds.
COLUMN_WORK = 40
# Moving one number to or from a sweep's layout costs about this many.
COPY_WORK = 4


class SweepBuffers(NamedTuple):
    """The planes that a sweep reads and fills, and the tasks that it runs on what it has filled.

    A task covers every index once, in at most `threads` chunks. If A is complex, so is `layout`.
    A product is not wanted if its two arrays have no planes. `s` may be the same array as `Ax`.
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
        """Return new buffers for a matrix of this shape."""
        m, n = shape
        zeros = layout.zeros
        return cls(layout, x=zeros(n), Ax=zeros(m), s=zeros(m), AHs=zeros(n), threads=threads)

    def forward_only(self) -> "SweepBuffers":
        """Return the same buffers for a sweep that only multiplies by A."""
        return self._replace(s=self.s[:0], AHs=self.AHs[:0])

    def backward_only(self) -> "SweepBuffers":
        """Return the same buffers for a sweep that only multiplies by the adjoint."""
        return self._replace(x=self.x[:0], Ax=self.Ax[:0])


class Sweep(NamedTuple):
    """Two stages, which run in this order. Either may be the one that reads s."""

    rows: Stage  # fills Ax from x, and runs `on_rows`, which may set s
    columns: Stage  # completes AHs, and runs `on_columns`

    def __call__(self) -> None:
        self.rows()
        self.columns()


def idle() -> None:
    """Do nothing, as a stage that is not wanted."""


def over_entries(task: Task | None, size: int, threads: int, each: int = COLUMN_WORK) -> Stage:
    """Return a stage that runs `task`, if there is one, on `size` indices that cost `each`."""
    return over_range(task, size, threads, each) if task else idle


def adding(
    spares: np.ndarray, sums: np.ndarray, threads: int, offsets: np.ndarray | None = None
) -> Stage:
    """Return a stage that adds each row of `spares` to the `sums`, from its offset or 0 on."""
    if not spares.size:
        return idle
    if offsets is None:
        offsets = np.zeros(len(spares), np.int64)
    task = Task(add_spares, spares, offsets, sums)
    return over_range(task, spares.shape[1], threads, each=len(spares))


def in_turn(*stages: Stage) -> Stage:
    """Return a stage that runs these one after another."""

    def run() -> None:
        for stage in stages:
            stage()

    return run


def unfused(buffers: SweepBuffers, forward: Stage, backward: Stage) -> Sweep:
    """Return the sweep in which `forward` fills all of Ax at once, and `backward` all of AHs."""
    on_rows = over_entries(buffers.on_rows, buffers.Ax.shape[1], buffers.threads)
    on_columns = over_entries(buffers.on_columns, buffers.AHs.shape[1], buffers.threads)
    return Sweep(
        rows=in_turn(forward, on_rows) if len(buffers.Ax) else idle,
        columns=in_turn(backward, on_columns) if len(buffers.AHs) else idle,
    )


def fused(
    buffers: SweepBuffers,
    operand: np.ndarray,
    rows: Stage,
    sums: np.ndarray,
    places: np.ndarray = IN_ORDER,
) -> Sweep:
    """Return the sweep whose stage `rows` does both products, on arrays in a layout of its own.

    It reads x from ``operand[0, channel, place, part]``. Each of its chunks leaves its share of AHs
    in ``sums[chunk]``, which has the same axes. Column j has the place ``places[j]``.
    """
    n = buffers.x.shape[1]
    threads = buffers.threads
    routes = ChannelMap.of(buffers.layout.squared, operand.shape[-1], places)
    if len(buffers.x):
        pack_x = Task(scatter, buffers.x, routes, Strided(operand))
        rows = in_turn(over_entries(pack_x, n, threads, COPY_WORK * len(buffers.x)), rows)
    if not len(buffers.AHs):
        return Sweep(rows, idle)
    add_up = Task(gather, Strided(sums), routes, False, buffers.AHs, buffers.on_columns)
    each = COLUMN_WORK if buffers.on_columns else COPY_WORK * len(buffers.AHs) * len(sums)
    return Sweep(rows, over_entries(add_up, n, threads, each))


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
