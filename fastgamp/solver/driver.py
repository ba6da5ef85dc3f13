"""Runs any method, and acts on what `fastgamp.control` makes of its steps."""

from dataclasses import replace

from fastgamp.control import tuning
from fastgamp.control.choice import Route, next_move
from fastgamp.control.course import Course, Step, last_is_best, observed
from fastgamp.files.records import Record, Saved
from fastgamp.methods.base import Snapshot
from fastgamp.methods.problem import Problem
from fastgamp.methods.start import Start
from fastgamp.solver.kept import read_snapshot, snapshot_record
from fastgamp.solver.plan import Plan


class Driver:
    """One run, from `start` or from where it was `saved`."""

    def __init__(self, problem: Problem, start: Start, plan: Plan, saved: Saved | None) -> None:
        self._problem, self._start, (self._methods, self._route) = problem, start, plan
        self._is_automatic, self._precision = problem.damping is None, problem.A.precision
        self._measures: dict[str, None] = {}  # an ordered set
        self._kept: tuple[str, Snapshot] | None = None  # a good iterate, and its method
        self.course = Course()
        if saved is None:
            self._take_up(self._route.first, start)
            return
        self._take_up(str(saved["method"]), start, saved.under("state"))
        self._measures = dict.fromkeys(saved["measures"].tolist())
        self.course = saved.like("course", self.course)
        if kept_by := str(saved["kept_by"]):
            self._kept = kept_by, read_snapshot(saved.under("kept"), problem)

    def advance(self) -> Step | None:
        """Take a step, after whatever the last one called for. None means that all has failed."""
        while True:
            can_retry = self._is_automatic and not self._method.is_steady
            move = next_move(self.course, self._route, can_retry)
            if move == "give up":
                return None
            if move == "switch":
                self._switch()
            elif move == "retry":
                self._measures["restart"] = None
            step = self._method.step()
            self.course = observed(self.course, step, self._precision)
            if step:
                break
        if step.is_damped:
            self._measures["damping"] = None
        if self.course.is_kept:
            self._kept = self._method.name, self._method.snapshot()
        return step

    def answer(self, best: bool) -> tuple[str, Snapshot, tuple[str, ...]]:
        """The last iterate or, for the `best`, perhaps an earlier one; its method; the measures."""
        method = self._method
        if not (best and self._is_automatic) or last_is_best(self.course, method.is_steady):
            return method.name, method.snapshot(), tuple(self._measures)
        name, snapshot = self._kept or (method.name, Snapshot(self._start.state))
        return name, snapshot, (*self._measures, "earlier iterate")

    def state(self) -> Record:
        """What a checkpoint holds."""
        return {
            "method": self._method.name,
            "state": self._method.state(),
            "measures": list(self._measures),
            "course": self.course,
            "kept_by": self._kept[0] if self._kept else "",
            "kept": snapshot_record(self._kept[1]) if self._kept else {},
        }

    def _take_up(self, name: str, start: Start, saved: Saved | None = None) -> None:
        self._method = self._methods[name](self._problem, start, saved)
        self._measures |= dict.fromkeys(self._method.measures)
        if name != self._route.first:
            self._route = Route(name)

    def _switch(self) -> None:
        name, start = str(self._route.fallback), self._start._replace(theta=1.0)
        self.course = self.course._replace(starts_over=True)
        if self._methods[name].is_steady:  # it loses nothing, so it may go on from a good iterate
            messages = self._kept[1].messages if self._kept else None
            if messages and self.course.least < tuning.HANDOVER_RESIDUAL:
                start = start._replace(state=replace(start.state, x=messages[1].outputs()[0][0]))
            self._kept, self.course = None, self.course._replace(age=0)
        self._take_up(name, start)
