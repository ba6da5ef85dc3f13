"""Finds the methods that can run, and runs them as `fastgamp.solver.policy` says."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from fastgamp.common import checks
from fastgamp.common.records import Record, Saved
from fastgamp.linalg import blas
from fastgamp.methods import Method, Problem, Snapshot, Start, missing
from fastgamp.methods.bp.method import Bp
from fastgamp.methods.convex.method import Convex
from fastgamp.methods.ep.method import Ep
from fastgamp.methods.ep.vamp import Vamp
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.gamp.pdhg import Pdhg
from fastgamp.methods.progress import AT_ROUNDING, Step
from fastgamp.solver import policy
from fastgamp.solver.checkpoint import read_snapshot, snapshot_record
from fastgamp.solver.outcome import misfit_of
from fastgamp.solver.policy import SLOW_STEPS, ProblemSummary, Route, RouteStage, RunStatistics
from fastgamp.solver.trials import is_table, lasso_pull, ridge_stiffness

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Gamp, Bp, Vamp, Ep, Convex, Pdhg)}
Plan = tuple[dict[str, type[Method]], Route]  # the methods that can run, and the route through them


def plan(problem: Problem, method: str | type[Method], earlier: str | None, is_warm: bool) -> Plan:
    """The plan for the models as they were given. Raise if a forced method cannot run."""
    if not (isinstance(method, type) and hasattr(method, "needs")):
        checks.choice("method", method, ["auto", *METHODS])
    forced, rotate = method if isinstance(method, type) else METHODS.get(method), problem.rotate
    if forced:
        if rotate is not None and forced is not Vamp and rotate != (forced is Ep):
            raise ValueError(f"rotate={rotate} cannot be had with method={forced.name!r}")
        _require(f"method={forced.name!r}", forced, problem)
        return {forced.name: forced}, (RouteStage(forced.name),)
    if rotate:
        _require("rotate=True", Vamp, problem)
    runnable = {name: kind for name, kind in METHODS.items() if not missing(kind, problem)}
    A, gaussian = problem.A, problem.likelihood.traits.gaussian
    facts = ProblemSummary(
        runnable, A.shape, is_stored=A.has_columns, is_sparse=A.is_sparse, rotate=rotate
    )
    facts = facts._replace(gaussian_noise=gaussian, learns=problem.learns, earlier=earlier)
    if "convex" not in runnable:
        density = A.columns().density if "bp" in runnable else None
        row_length = None if density is None else density * A.shape[1]
        facts = facts._replace(row_length=row_length, is_table=is_table(A))
    elif not is_warm:
        facts = facts._replace(lasso_pull=lasso_pull(problem), stiffness=ridge_stiffness(problem))
    return runnable, A.team.shared(policy.choose(facts))


def _require(option: str, method: type[Method], problem: Problem) -> None:
    if lacking := missing(method, problem):
        raise ValueError(f"{option} needs {', and '.join(lacking)}")


class Driver:
    """One run, from `start` or from where it was `saved`."""

    def __init__(self, problem: Problem, start: Start, plan: Plan, saved: Saved | None) -> None:
        self._problem, self._start, (self._methods, self._route) = problem, start, plan
        self._is_automatic, self._precision = problem.damping is None, problem.A.eps
        self._measures: dict[str, None] = {}  # an ordered set
        self._kept: tuple[str, Snapshot] | None = None  # a good iterate, and its method
        self.course, self._has_switched = RunStatistics(), False
        if saved is None:
            self._take_up(start)
            return
        name = checks.choice("its method", str(saved["method"]), self._methods)
        # A version with other routes may have saved it, so its place is found by its method.
        places = [k for k, leg in enumerate(self._route) if leg.method == name]
        if places:
            self._route = self._route[places[-1 if saved.like("has_switched", False) else 0] :]
        else:
            self._route = RouteStage(name, slow_theta=0.0), *self._route[-1:]
        self._has_switched = saved.like("has_switched", False)
        self._take_up(start, saved.under("state"))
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
            with self._within_threads(self._method):
                step = self._method.step()
            if step and (strictness := self._route[0].strictness) > 1:
                step = step._replace(residual=step.residual * strictness)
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
        if self._route[0].must_fit and self._route[1:]:
            self._check_fit()
        return step

    def answer(self, best: bool) -> tuple[str, Snapshot, tuple[str, ...]]:
        """The last iterate or, for the `best`, perhaps an earlier one; its method; the measures.

        The next step may overwrite the iterate's arrays.
        """
        method = self._method
        is_last = policy.last_is_best(self.course, method.is_steady, has_kept=bool(self._kept))
        if is_last or not (best and self._is_automatic):
            return method.name, method.snapshot(), tuple(self._measures)
        name, snapshot = self._kept or (method.name, Snapshot(self._start.state))
        return name, snapshot, (*self._measures, "earlier iterate")

    def may_have_lost_ground(self, has_missed: bool) -> bool:
        """Whether a convex objective may be higher than at the start, and should be checked.

        Another method that was forced, and has missed no tolerance, owes its plain iterate.
        """
        if self.course.residual <= AT_ROUNDING * self._precision:
            return False
        return "convex" in self._methods or (has_missed and not missing(Convex, self._problem))

    def state(self) -> Record:
        """What a checkpoint holds."""
        return {
            "method": self._method.name,
            "state": self._method.state(),
            "has_switched": self._has_switched,
            "measures": list(self._measures),
            "course": self.course,
            "kept_by": self._kept[0] if self._kept else "",
            "kept": snapshot_record(self._kept[1]) if self._kept else {},
        }

    def _take_up(self, start: Start, saved: Saved | None = None) -> None:
        with self._within_threads(kind := self._methods[self._route[0].method]):
            self._method = kind(self._problem, start, saved)
        self._measures |= dict.fromkeys(self._method.measures)

    def _within_threads(self, method: Method | type[Method]) -> AbstractContextManager[None]:
        return blas.limited(self._problem.threads) if method.calls_blas else nullcontext()

    def _check_fit(self) -> None:
        """Once a run has settled, and now and then while it is slow, see that it fits the data."""
        course = self.course
        is_due = policy.is_slow(course) and course.n_iter % SLOW_STEPS == 0
        has_settled = course.residual <= self._problem.tol
        if not (has_settled or is_due):
            return
        problem = self._problem
        if misfit_of(problem, self._method.snapshot()).is_poor(problem.prior, problem.likelihood):
            self.course = course._replace(is_poor=True, residual=math.inf)

    def _switch(self) -> None:
        course, start, self._route = self.course, self._start._replace(theta=1.0), self._route[1:]
        heir, messages = self._methods[self._route[0].method], self._kept and self._kept[1].messages
        if messages and course.least < heir.hand_over and not course.is_poor:
            x, x_var = messages[1].outputs()[0]
            start = start._replace(state=replace(start.state, x=x, x_var=x_var), is_warm=True)
        else:
            start.reset()
        # One method's residuals say nothing of another's iterates.
        self.course = course._replace(starts_over=True, least=math.inf, age=0, is_poor=False)
        self._kept, self._has_switched = None, True
        del self._method, messages  # frees their memory first
        self._take_up(start)
