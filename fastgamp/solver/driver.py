"""Steps a method, and hands over to the next one on its route when `stopping` says so.

Sampling finishes a run whose message passing has stalled, or has converged to an answer that a few
sweeps refute. That answer is kept, and is still the result unless the chains improve on it.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

from fastgamp.common import checks
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian.cost import memory_budget
from fastgamp.linalg import blas
from fastgamp.methods import Method, Problem, Snapshot, Start, State, missing
from fastgamp.methods.bp import Bp
from fastgamp.methods.convex.method import Convex
from fastgamp.methods.convex.proximal import Proximal
from fastgamp.methods.empirical_bayes import EmpiricalBayes
from fastgamp.methods.ep import Ep
from fastgamp.methods.evidence import falls_short
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.gamp.pdhg import Pdhg
from fastgamp.methods.misfit import Misfit, MisfitEstimator
from fastgamp.methods.progress import AT_ROUNDING, Step
from fastgamp.methods.vamp import Vamp
from fastgamp.posteriors.job import SAMPLER_BYTES
from fastgamp.posteriors.sampling.method import Gibbs
from fastgamp.posteriors.sampling.refutation import is_refuted
from fastgamp.solver import stopping
from fastgamp.solver.checkpoint import snapshot_from_arrays, snapshot_to_arrays
from fastgamp.solver.routes import (
    GIBBS,
    Route,
    RouteStage,
    choose_route,
    may_sample,
    summarise,
)
from fastgamp.solver.stopping import RunStatistics

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Gamp, Bp, Vamp, Ep, EmpiricalBayes, Convex, Proximal, Pdhg, Gibbs)
}

_ANY_THREADS = nullcontext()


class RunPlan(NamedTuple):
    """The methods that can run on a problem, by name, and the route through them."""

    methods: dict[str, type[Method]]
    route: Route
    may_sample: bool = False  # whether sampling finishes the run if the route cannot


class Iterate(NamedTuple):
    """A snapshot, and the name of the method that gave it."""

    method: str
    snapshot: Snapshot


def plan_run(
    problem: Problem, method: str | type[Method], earlier_method: str | None, is_warm: bool
) -> RunPlan:
    """Return the plan for the `method` option, or raise if a forced method cannot run.

    The models must be as they were given, with whatever is to be learned still unknown.
    """
    if isinstance(method, type) and hasattr(method, "needs"):
        return _forced_plan(problem, method)
    name = checks.choice("method", method, ["auto", *METHODS])
    if name != "auto":
        return _forced_plan(problem, METHODS[name])
    if problem.rotate:
        _require("rotate=True", Vamp, problem)
    runnable = {name: kind for name, kind in METHODS.items() if not missing(kind, problem)}
    summary = summarise(problem, runnable, earlier_method, is_warm)
    return RunPlan(runnable, problem.A.team.shared(choose_route(summary)), may_sample(summary))


def _forced_plan(problem: Problem, method: type[Method]) -> RunPlan:
    # Two methods run with or without a factorisation. EP always makes one, and no other rotates.
    rotate = problem.rotate
    if rotate is not None and method not in (Vamp, EmpiricalBayes) and rotate != (method is Ep):
        raise ValueError(f"rotate={rotate} cannot be had with method={method.name!r}")
    _require(f"method={method.name!r}", method, problem)
    return RunPlan({method.name: method}, (RouteStage(method.name),))


def _require(option: str, method: type[Method], problem: Problem) -> None:
    if lacking := missing(method, problem):
        raise ValueError(f"{option} needs {', and '.join(lacking)}")


def misfit_of(problem: Problem, snapshot: Snapshot) -> Misfit:
    """Return the misfit of an iterate, which is unknown if it has no messages."""
    if not snapshot.messages:
        return Misfit()
    if snapshot.misfit is not None:
        return snapshot.misfit
    rows = snapshot.messages[0]
    s, nu_s = rows.outputs()[0]
    return MisfitEstimator.of(problem.A)(rows, s, nu_s)


class Driver:
    """Takes one problem along its route, from `start` or from where a checkpoint `saved` it."""

    def __init__(self, problem: Problem, start: Start, plan: RunPlan, saved: Saved | None) -> None:
        self.statistics = RunStatistics()
        self._problem = problem
        self._start = start
        self._methods = plan.methods
        self._route = plan.route  # what is left of it, from the current stage on
        self._may_sample = plan.may_sample
        self._is_automatic = problem.damping is None
        self._eps = problem.A.eps
        self._measures: dict[str, None] = {}  # an ordered set
        self._best: Iterate | None = None  # a copy of a good iterate, or the chains' start
        self._has_switched = False
        if saved is None:
            self._begin_stage(start)
        else:
            self._resume(saved)

    @property
    def measures(self) -> tuple[str, ...]:
        """What the run has done so far, as in `Result.measures`."""
        return tuple(self._measures)

    def advance(self) -> Step | None:
        """Take a step, after any switch or retry that is due. Return None if every try failed."""
        step = None
        while step is None:
            can_retry = self._is_automatic and not self._method.is_steady
            move = stopping.next_move(self.statistics, self._route, can_retry)
            if move == "give up":
                return None
            if move == "switch":
                self._switch(self._route[1:])
            elif move == "retry":
                self._measures["restart"] = None
            with self._thread_limit(self._method):
                step = self._method.step()
            if step is None:
                self.statistics = stopping.after_failure(self.statistics)

        stage = self._route[0]
        if stage.residual_factor > 1:
            step = step._replace(residual=step.residual * stage.residual_factor)
        had_settled = self._has_settled()
        self.statistics = stopping.after_step(self.statistics, step, self._eps, self._is_automatic)
        if step.is_damped:
            self._measures["damping"] = None
        if step.has_no_optimum:
            self._measures["no optimum"] = None
        if self.statistics.should_keep:
            self._best = None  # frees its memory before the copy is made
            self._best = Iterate(self._method.name, self._method.snapshot().copy())
        self._judge(is_new_answer=self._has_settled() and not had_settled)
        return step

    def last_iterate(self) -> Iterate:
        """Return the last iterate, whose arrays the next step may overwrite.

        Until chains have improved on the answer that they started from, it is that answer.
        """
        if isinstance(self._method, Gibbs) and self._best and not self._method.has_improved():
            return self._best
        return Iterate(self._method.name, self._method.snapshot())

    def better_iterate(self) -> Iterate | None:
        """Return the kept iterate or else the start, if the last iterate is clearly worse.

        A run with a numeric damping has none, since it owes the caller its plain iterate.
        """
        if not self._is_automatic:
            return None
        has_kept = self._best is not None
        if stopping.last_is_best(self.statistics, self._method.is_steady, has_kept):
            return None
        return self._best or Iterate(self._method.name, Snapshot(self._start.state))

    def may_be_worse_than_start(self, has_missed_tol: bool) -> bool:
        """Return True if a convex objective should be compared with that at the start.

        Another method that was forced, and has missed no tolerance, owes its plain iterate.
        """
        if self.statistics.residual <= AT_ROUNDING * self._eps:
            return False
        return "convex" in self._methods or (has_missed_tol and not missing(Convex, self._problem))

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "method": self._method.name,
            "state": self._method.state(),
            "has_switched": self._has_switched,
            "measures": list(self._measures),
            "course": self.statistics.to_arrays(),
            "kept_by": self._best.method if self._best else "",
            "kept": snapshot_to_arrays(self._best.snapshot) if self._best else {},
        }

    def _resume(self, saved: Saved) -> None:
        """Go to where `to_arrays` left off."""
        method = checks.choice("its method", str(saved["method"]), self._methods)
        self._has_switched = saved.like("has_switched", False)
        kept_by = str(saved["kept_by"])
        self._route = _rest_of_route(self._route, method, self._has_switched, kept_by)
        self._begin_stage(self._start, saved.under("state"))
        self._measures = dict.fromkeys(saved["measures"].tolist())
        self.statistics = RunStatistics.from_arrays(saved.under("course"))
        if kept_by:
            self._best = Iterate(kept_by, snapshot_from_arrays(saved.under("kept"), self._problem))

    def _begin_stage(self, start: Start, saved: Saved | None = None) -> None:
        """Set up the method of the route's first stage."""
        method = self._methods[self._route[0].method]
        with self._thread_limit(method):
            self._method = method(self._problem, start, saved)
        self._measures |= dict.fromkeys(self._method.measures)

    def _thread_limit(self, method: Method | type[Method]) -> AbstractContextManager[None]:
        return blas.limited(self._problem.threads) if method.calls_blas else _ANY_THREADS

    def _has_settled(self) -> bool:
        return self.statistics.residual <= self._problem.tol

    def _judge(self, is_new_answer: bool) -> None:
        """End the stage if its last step calls for that, before the run can pass for converged."""
        statistics = self.statistics
        stage, *later_stages = self._route
        if stage == GIBBS:
            if later_stages and (stopping.has_stalled(statistics) or self._has_settled_poorly()):
                self.statistics = stopping.after_poor_answer(statistics)
        elif (stage.ends_if_poor and self._is_poor()) or (stage.ends_if_short and self._is_short()):
            self.statistics = stopping.after_poor_answer(statistics)
        elif self._has_settled() and self._is_uninformed():
            end = stopping.after_poor_answer if later_stages else stopping.after_dead_end
            self.statistics = end(statistics)
        elif self._may_sample and self._problem.tol and self._needs_sampling(is_new_answer):
            self._switch(self._route[1:] if GIBBS in later_stages[:1] else (GIBBS,))

    def _has_settled_poorly(self) -> bool:
        return self._has_settled() and self._is_poor()

    def _is_uninformed(self) -> bool:
        """Return True at a fixed point where the data bear no information on x."""
        if self._problem.likelihood.traits.convex or not self._is_automatic:
            return False
        return misfit_of(self._problem, self._method.snapshot()).ratio == math.inf

    def _needs_sampling(self, is_new_answer: bool) -> bool:
        """Return True if message passing will not converge, or has to a wrong answer.

        Where plain GAMP converges, its fixed point is the answer, and no test is made. Nor is one
        if A would have to be written out, or its copy would pass the budget of memory.
        """
        problem = self._problem
        if not self._has_settled():
            return stopping.has_stalled(self.statistics) and self._has_answer()
        is_plain_gamp = self._method.name == "gamp" and "damping" not in self._measures
        A = problem.A
        is_testable = A.has_columns and SAMPLER_BYTES * A.costs.entries <= memory_budget()
        if is_plain_gamp or not (is_new_answer and is_testable):
            return False
        messages = self._method.snapshot().messages
        with self._thread_limit(Gibbs):
            return messages is not None and is_refuted(problem, messages)

    def _is_poor(self) -> bool:
        """Return True if the iterate is found to misfit the data.

        That costs a denoiser's call, so it is tested only once the run has reached its tolerance,
        and now and then while it is slow.
        """
        statistics = self.statistics
        problem = self._problem
        is_due = statistics.n_iter % stopping.SLOW_STEPS == 0 and stopping.is_slow(statistics)
        if not (self._has_settled() or is_due):
            return False
        misfit = misfit_of(problem, self._method.snapshot())
        return misfit.is_poor(problem.prior, problem.likelihood)

    def _is_short(self) -> bool:
        """Return True if the run has converged, but to values that the true evidence rejects."""
        problem = self._problem
        if not self._has_settled():
            return False
        messages = self._method.snapshot().messages
        with blas.limited(problem.threads):
            return messages is not None and falls_short(problem, self._start, messages)

    def _switch(self, route: Route) -> None:
        """Hand over to the first stage of a `route`. Sampling is skipped if it has no start."""
        if route[0] == GIBBS and not self._has_answer():
            route = route[1:]
        self._route = route
        if route[0] == GIBBS:
            method, snapshot = self._answer()
            self._best = Iterate(method, snapshot.copy())
            start = _start_at(self._start, self._best.snapshot)
        else:
            start = self._next_start(self._methods[route[0].method])
            self._best = None
        self.statistics = stopping.after_switch(self.statistics)
        self._has_switched = True
        del self._method  # whose memory is freed before the new one takes its own
        self._begin_stage(start._replace(theta=1.0))

    def _answer(self) -> Iterate:
        """Return the current method's best iterate. If it has settled, that is its last."""
        return (None if self.statistics.is_poor else self.better_iterate()) or self.last_iterate()

    def _has_answer(self) -> bool:
        return self._answer().snapshot.messages is not None

    def _next_start(self, next_method: type[Method]) -> Start:
        """Return a start at the kept iterate if that is good enough, and else the run's own."""
        messages = self._best.snapshot.messages if self._best else None
        is_near = self.statistics.least_residual < next_method.handover_residual
        if not (messages and is_near) or self.statistics.is_poor:
            self._start.reset()
            return self._start
        x, x_var = messages[1].outputs()[0]
        state = replace(self._start.state, x=x, x_var=x_var)
        return self._start._replace(state=state, is_warm=True)


def _start_at(start: Start, snapshot: Snapshot) -> Start:
    """Return a start at the answer of a snapshot that has messages, with their cavities."""
    assert snapshot.messages is not None
    rows, columns = snapshot.messages
    x, x_var = columns.outputs()[0]
    s, _ = rows.outputs()[0]
    state = State(x=x, x_var=x_var, s=s)
    return start._replace(state=state, is_warm=True, cavities=(rows.cavity, columns.cavity))


def _rest_of_route(route: Route, method: str, has_switched: bool, kept_by: str) -> Route:
    """Return what is left of a route for a checkpoint that was running `method`.

    A release with other routes may have written it, so its place is found by the method's name. A
    method that is not on the route goes on until it fails, and then the route's last one runs.
    Sampling is the last stage, unless it took over from the one before its place on the route.
    """
    places = [k for k, stage in enumerate(route) if stage.method == method]
    if method == GIBBS.method and not (places and route[places[0] - 1].method == kept_by):
        return (GIBBS,)
    if not places:
        return RouteStage(method), route[-1]
    place = places[-1] if has_switched else places[0]
    return route[place:]
