"""One pass over a matrix: the vectors that it works on, and two ways to put one together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.kernels.channels import Routes, collect, spread
from fastgamp.kernels.parallel import chunk_count, even_bounds, over_chunks
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Strided, Task

# A column's share of an iteration, outside the sweep, costs about this many multiply-adds.
COLUMN_WORK = 40

Stage = Callable[[], None]


class Ports(NamedTuple):
    """The planes that a sweep reads and fills, and the tasks that it runs on what it has filled.

    A task covers every index once, in at most `threads` chunks. If A is complex, so is `layout`.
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
    def zeros(cls, shape: tuple[int, int], layout: Layout, threads: int) -> "Ports":
        """New ports for a matrix of this shape."""
        m, n = shape
        x, Ax, s, AHs = map(layout.zeros, (n, m, m, n))
        return cls(layout, x, Ax, s, AHs, threads)


class Sweep(NamedTuple):
    """Two stages, which run in this order."""

    rows: Stage  # fills Ax from x, and runs `on_rows`, which may set s
    columns: Stage  # fills AHs from s, and runs `on_columns`
    is_fused: bool = True  # whether it is the first that reads s, so the second cannot run alone


def over_entries(task: Task | None, size: int, threads: int) -> Stage:
    """A function that runs `task`, if there is one, on all of `size` rows or columns."""
    bounds = even_bounds(size, chunk_count(size * COLUMN_WORK, threads))
    return over_chunks(task, bounds) if task else lambda: None


def in_turn(*stages: Stage) -> Stage:
    """One stage out of several."""

    def run() -> None:
        for stage in stages:
            stage()

    return run


def unfused(ports: Ports, forward: Stage, backward: Stage) -> Sweep:
    """The sweep of a storage that fills all of Ax at once, and likewise AHs."""
    on_rows = over_entries(ports.on_rows, ports.Ax.shape[1], ports.threads)
    on_columns = over_entries(ports.on_columns, ports.AHs.shape[1], ports.threads)
    return Sweep(in_turn(forward, on_rows), in_turn(backward, on_columns), is_fused=False)


def fused(ports: Ports, operand: np.ndarray, passes: list[Stage], sums: np.ndarray) -> Sweep:
    """The sweep whose `passes` read ``operand[channel, column, part]`` and fill ``sums[owner]``."""
    _, n, parts = operand.shape
    routes = Routes.of(ports.layout.squared, parts)
    scatter = over_entries(Task(spread, ports.x, routes, Strided(operand)), n, ports.threads)
    gather = Task(collect, Strided(sums), routes, ports.AHs, ports.on_columns)
    return Sweep(in_turn(scatter, *passes), over_entries(gather, n, ports.threads))
