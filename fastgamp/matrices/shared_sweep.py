"""Lets the runs of several problems go through their matrix together."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from fastgamp.matrices.base import Matrix
from fastgamp.matrices.packing import Packing, most_problems
from fastgamp.matrices.sweep import Stage, Sweep, SweepBuffers, in_turn, over_entries

# With more runs in one sweep, their states would push each other out of the cache.
MAX_PROBLEMS = 8


class _Member:
    """One run's buffers, and the stage that ends its sweep once the rows are done."""

    columns: Stage

    def __init__(self, A: Matrix, buffers: SweepBuffers) -> None:
        self._A = A
        self.buffers = buffers

    @functools.cached_property
    def sweep_alone(self) -> Sweep:
        return self._A.sweep(self.buffers)


class _Merged(NamedTuple):
    """One sweep for several runs, and for each run the stage that hands it its columns."""

    sweep: Stage
    columns: list[Stage]


class SharedSweep:
    """Merges the sweeps that the runs' steps ask for, with no change to the steps.

    A step that reaches its sweep waits there, by calling the next run's step. When the last has
    arrived, one sweep serves them all, and each step returns from its call and goes on.

    Attributes
    ----------
    spared : int
        How many more sweeps the runs would have taken by themselves.
    """

    def __init__(self, A: Matrix) -> None:
        self.spared = 0
        self._A = A
        self._steps: list[Stage] = []
        self._waiting: list[_Member] = []
        self._merged: dict[tuple[_Member, ...], _Merged] = {}

    def sweep(self, buffers: SweepBuffers) -> Sweep:
        """Return a sweep of both products, which is shared if it comes first in a step."""
        member = _Member(self._A, buffers)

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
            self._steps = []
            self._waiting = []

    def _gather(self) -> None:
        """Start the steps that are left, and then sweep for the runs that wait."""
        while self._steps:
            self._steps.pop(0)()
        waiting = self._waiting
        self._waiting = []
        for layout in dict.fromkeys(member.buffers.layout for member in waiting):
            group = tuple(member for member in waiting if member.buffers.layout == layout)
            most = most_problems(layout)
            for first in range(0, len(group), most):
                self._sweep_for(group[first : first + most])

    def _sweep_for(self, members: tuple[_Member, ...]) -> None:
        if len(members) == 1:
            (member,) = members
            member.columns = member.sweep_alone.columns
            member.sweep_alone.rows()
            return
        if members not in self._merged:
            # A run that has ended or switched leaves its group, whose buffers are then of no use.
            for group in list(self._merged):
                if not set(members).isdisjoint(group):
                    del self._merged[group]
            self._merged[members] = _merge(self._A, [member.buffers for member in members])
        merged = self._merged[members]
        merged.sweep()
        self.spared += len(members) - 1
        for member, columns in zip(members, merged.columns, strict=True):
            member.columns = columns


def _merge(A: Matrix, runs: list[SweepBuffers]) -> _Merged:
    n = A.shape[1]
    threads = runs[0].threads
    packing = Packing(A.shape, runs[0].layout, len(runs), threads, padded=True)
    shared = packing.buffers
    load = on_rows = None
    columns = []
    for index, run in enumerate(runs):
        problem = range(index, index + 1)
        load = packing.hand_over(problem, pack=(run.x, shared.x), then=load)
        on_rows = packing.hand_over(
            problem,
            unpack=(shared.Ax, run.Ax),
            run=run.on_rows,
            pack=(run.s, shared.s),
            then=on_rows,
        )
        unload = packing.hand_over(problem, unpack=(shared.AHs, run.AHs), run=run.on_columns)
        columns.append(over_entries(unload, n, threads))
    sweep = A.sweep(shared._replace(on_rows=on_rows))
    return _Merged(in_turn(over_entries(load, n, threads), *sweep), columns)
