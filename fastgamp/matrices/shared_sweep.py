"""Lets the runs of several problems go through their matrix together."""

import functools
from collections.abc import Sequence

import numpy as np

from fastgamp.kernels.compose import hand_over
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Task
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, in_turn, over_entries

MAX_PROBLEMS, MAX_PLANES = 8, 16  # of one sweep; more would push the vectors out of cache


class _Member:
    """One run's ports, and what is left of its sweep once the rows are done."""

    def __init__(self, A: Matrix, ports: SweepBuffers) -> None:
        self.ports, self.alone = ports, functools.cache(lambda: A.sweep(ports))
        self.columns: Stage


class SharedSweep:
    """Merges the sweeps that the runs' steps ask for, with no change to the steps.

    A step that reaches its sweep waits there, by calling the next run's step. When the last has
    arrived, one sweep serves them all, and each step returns from its call and goes on.
    """

    def __init__(self, A: Matrix) -> None:
        self.spared = 0  # sweeps, against each run's own
        self._A = A
        self._steps: list[Stage] = []
        self._waiting: list[_Member] = []
        self._shared: dict[tuple[_Member, ...], tuple[Stage, list[Stage]]] = {}

    def sweep(self, ports: SweepBuffers) -> Sweep:
        """A sweep of both products, which is shared if it comes first in a step."""
        member = _Member(self._A, ports)

        def rows() -> None:
            self._waiting.append(member)
            self._gather()

        return Sweep(rows, lambda: member.columns())

    def step(self, steps: Sequence[Stage]) -> None:
        """Call each of `steps` once."""
        if len(steps) == 1:
            steps[0]()
            return
        try:
            for first in range(0, len(steps), MAX_PROBLEMS):
                self._steps = list(steps[first : first + MAX_PROBLEMS])
                self._gather()
        finally:
            self._steps, self._waiting = [], []

    def _gather(self) -> None:
        while self._steps:
            self._steps.pop(0)()
        waiting, self._waiting = self._waiting, []
        for layout in dict.fromkeys(member.ports.layout for member in waiting):
            alike = tuple(member for member in waiting if member.ports.layout == layout)
            most = 1 << (MAX_PLANES // len(layout.squared)).bit_length() - 1
            for first in range(0, len(alike), most):
                self._sweep_for(alike[first : first + most])

    def _sweep_for(self, members: tuple[_Member, ...]) -> None:
        if len(members) == 1:
            rows, members[0].columns = members[0].alone()
            rows()
            return
        if members not in self._shared:
            # A run that has ended or switched leaves its group, whose buffers are then of no use.
            groups = self._shared.items()
            self._shared = {old: own for old, own in groups if set(members).isdisjoint(old)}
            self._shared[members] = _bind(self._A, [member.ports for member in members])
        sweep, rests = self._shared[members]
        sweep()
        self.spared += len(members) - 1
        for member, rest in zip(members, rests, strict=True):
            member.columns = rest


def _bind(A: Matrix, members: list[SweepBuffers]) -> tuple[Stage, list[Stage]]:
    """One sweep for all `members`, and for each the stage that hands it its columns."""
    # Idle planes pad the count to a power of two, so that few kernels are compiled.
    layout = members[0].layout._replace(problems=1 << (len(members) - 1).bit_length())
    ports, n = SweepBuffers.zeros(A.shape, layout, members[0].threads), A.shape[1]
    x, Ax, s, AHs = ports.x, ports.Ax, ports.s, ports.AHs
    load, on_rows, rests = None, None, []
    for problem, own in enumerate(members):
        planes = planes_of(problem, layout)
        load = Task(hand_over, planes, x, own.x[:0], None, own.x, x, load)
        on_rows = Task(hand_over, planes, Ax, own.Ax, own.on_rows, own.s, s, on_rows)
        unload = Task(hand_over, planes, AHs, own.AHs, own.on_columns, own.x[:0], AHs, None)
        rests.append(over_entries(unload, n, ports.threads))
    sweep = A.sweep(ports._replace(on_rows=on_rows))
    return in_turn(over_entries(load, n, ports.threads), *sweep), rests


def planes_of(problem: int, layout: Layout) -> np.ndarray:
    """The indices of one problem's planes."""
    each = layout.parts * layout.vectors
    variance = [layout.plain + problem] * layout.has_variance
    return np.array([*range(problem * each, (problem + 1) * each), *variance], np.uint64)
