"""Finds the methods that can run, and runs them as `fastgamp.control` says."""

from dataclasses import replace

from fastgamp.common import checks
from fastgamp.control import policy, tuning
from fastgamp.control.policy import Course, Facts, Route, Step
from fastgamp.files.records import Record, Saved
from fastgamp.methods import Method, Problem, Snapshot, Start, missing
from fastgamp.methods.convex.method import Convex
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.gamp.pdhg import Pdhg
from fastgamp.methods.vamp import Vamp
from fastgamp.solver.checkpoint import read_snapshot, snapshot_record
from fastgamp.solver.trials import lasso_pull, ridge_stiffness

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Gamp, Vamp, Convex, Pdhg)}
Plan = tuple[dict[str, type[Method]], Route]  # the methods that can run, and the route through them


def plan(problem: Problem, method: str | type[Method], was_rotated: bool, is_warm: bool) -> Plan:
    """The plan for the models as they were given. Raise if a forced method cannot run."""
    if not (isinstance(method, type) and hasattr(method, "needs")):
        checks.choice("method", method, ["auto", *METHODS])
    forced, rotate = method if isinstance(method, type) else METHODS.get(method), problem.rotate
    if forced:
        if rotate is not None and rotate != (forced is Vamp):
            raise ValueError(f"rotate={rotate} cannot be had with method={forced.name!r}")
        _require(f"method={forced.name!r}", forced, problem)
        return {forced.name: forced}, Route(forced.name)
    if rotate:
        _require("rotate=True", Vamp, problem)
    runnable = {name: kind for name, kind in METHODS.items() if not missing(kind, problem)}
    gaussian = problem.likelihood.traits.gaussian
    facts = Facts(runnable, problem.A.shape, gaussian, problem.learns, rotate, was_rotated)
    if "convex" in runnable and not is_warm:
        facts = facts._replace(lasso_pull=lasso_pull(problem), stiffness=ridge_stiffness(problem))
    return runnable, policy.choose(facts)


def _require(option: str, method: type[Method], problem: Problem) -> None:
    if lacking := missing(method, problem):
        raise ValueError(f"{option} needs {', and '.join(lacking)}")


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
        name = checks.choice("its method", str(saved["method"]), self._methods)
        self._take_up(name, start, saved.under("state"))
        self._measures = dict.fromkeys(saved["measures"].tolist())
        self.course = saved.like("course", self.course)
        if kept_by := str(saved["kept_by"]):
            self._kept = kept_by, read_snapshot(saved.under("kept"), problem)

    def advance(self) -> Step | None:
        """Take a step, after whatever the last one called for. None means that all has failed."""
        while True:
            can_retry = self._is_automatic and not self._method.is_steady
            move = policy.next_move(self.course, self._route, can_retry)
            if move == "give up":
                return None
            if move == "switch":
                self._switch()
            elif move == "retry":
                self._measures["restart"] = None
            step = self._method.step()
            if step and self._route.strictness > 1:
                step = step._replace(residual=step.residual * self._route.strictness)
            self.course = policy.observed(self.course, step, self._precision, self._is_automatic)
            if step:
                break
        if step.is_damped:
            self._measures["damping"] = None
        if step.has_no_optimum:
            self._measures["no optimum"] = None
        if self.course.is_kept:
            self._kept = None  # frees its memory first
            self._kept = self._method.name, self._method.snapshot().copy()
        return step

    def answer(self, best: bool) -> tuple[str, Snapshot, tuple[str, ...]]:
        """The last iterate or, for the `best`, perhaps an earlier one; its method; the measures.

        The next step may overwrite the iterate's arrays.
        """
        method = self._method
        if not (best and self._is_automatic) or policy.last_is_best(self.course, method.is_steady):
            return method.name, method.snapshot(), tuple(self._measures)
        name, snapshot = self._kept or (method.name, Snapshot(self._start.state))
        return name, snapshot, (*self._measures, "earlier iterate")

    def may_have_lost_ground(self, has_missed: bool) -> bool:
        """Whether a convex objective may be higher than at the start, and should be checked.

        Another method that was forced, and has missed no tolerance, owes its plain iterate.
        """
        if self.course.residual <= tuning.AT_ROUNDING * self._precision:
            return False
        return "convex" in self._methods or (has_missed and not missing(Convex, self._problem))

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
        if name != self._route.first:  # it has fallen back, or was saved on another route
            has_fallback = name != "convex" and "convex" in self._methods
            self._route = Route(name, "convex" if has_fallback else None)

    def _switch(self) -> None:
        name, start = str(self._route.fallback), self._start._replace(theta=1.0)
        self.course = self.course._replace(starts_over=True)
        if self._methods[name].is_steady:  # it loses nothing, so it may go on from a good iterate
            messages = self._kept[1].messages if self._kept else None
            if messages and self.course.least < tuning.HANDOVER_RESIDUAL:
                state = replace(start.state, x=messages[1].outputs()[0][0])
                start = start._replace(state=state, is_warm=True)
            self._kept, self.course = None, self.course._replace(age=0)
        self._take_up(name, start)
