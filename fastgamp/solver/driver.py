"""Steps a method, reviews each step, and hands over along the route when a stage has ended.

A stage that has not converged ends when `stopping` says that it has had its turn. One that has
converged ends too, if its answer fails a test: against the earlier answer, the data, the evidence,
or a few sweeps of the sampler.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

from fastgamp.common import checks
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian.cost import PATIENT_WORK, memory_budget
from fastgamp.linalg import blas
from fastgamp.methods import Method, Problem, Snapshot, Start, State, can_run, missing
from fastgamp.methods.bp import Bp
from fastgamp.methods.convex.method import Convex
from fastgamp.methods.convex.proximal import Proximal
from fastgamp.methods.empirical_bayes import EmpiricalBayes
from fastgamp.methods.ep import Ep
from fastgamp.methods.evidence import falls_short
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.gamp.pdhg import Pdhg
from fastgamp.methods.misfit import Misfit, MisfitEstimator
from fastgamp.methods.problem import restart
from fastgamp.methods.progress import AT_ROUNDING, Step
from fastgamp.methods.vamp import Vamp
from fastgamp.posteriors.job import SAMPLER_BYTES
from fastgamp.posteriors.sampling.method import Gibbs
from fastgamp.posteriors.sampling.refutation import is_refuted
from fastgamp.solver import stopping
from fastgamp.solver.answers import Answers, Iterate
from fastgamp.solver.rivals import BP, EP, GIBBS, VAMP
from fastgamp.solver.routes import choose_route, summarise
from fastgamp.solver.stages import Route, RouteStage
from fastgamp.solver.stopping import RunStatistics

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Gamp, Bp, Vamp, Ep, EmpiricalBayes, Convex, Proximal, Pdhg, Gibbs)
}

_ANY_THREADS = nullcontext()


class RunPlan(NamedTuple):
    """The methods that can run on a problem, by name, and the route through them."""

    methods: dict[str, type[Method]]
    route: Route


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
    runnable = {name: kind for name, kind in METHODS.items() if can_run(kind, problem)}
    summary = summarise(problem, runnable, earlier_method, is_warm)
    return RunPlan(runnable, problem.A.team.shared(choose_route(summary)))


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
        self._route = plan.route
        self._stage, *self._untried = plan.route
        self._sampler = next((s for s in plan.route if s.method == GIBBS.method), None)
        self._is_automatic = problem.damping is None
        self._eps = problem.A.eps
        self._measures: dict[str, None] = {}  # an ordered set
        self._answers = Answers(problem, start)
        if saved is None:
            self._begin_stage(start)
        else:
            self._resume(saved)

    @property
    def measures(self) -> tuple[str, ...]:
        """What the run has done so far, as in `Result.measures`."""
        return tuple(self._measures)

    @property
    def method_name(self) -> str:
        """The name of the method that takes the next step."""
        successor = self._successor() if self.statistics.gives_way else None
        return (successor or self._stage).method

    def advance(self) -> Step | None:
        """Take a step, after any switch or retry that is due. Return None if every try failed."""
        problem = self._problem
        # Only the steps are charged for, so that a look at the result changes no decision.
        problem.meter.other_work = 0.0
        sweeps = problem.meter.sweeps
        step = None
        while step is None:
            can_retry = self._is_automatic and not self._method.is_steady
            move = stopping.next_move(self.statistics, self._successor() is not None, can_retry)
            if move == "give up":
                return None
            if move == "switch":
                self._switch()
            elif move == "retry":
                self._measures["restart"] = None
            with self._thread_limit(self._method):
                step = self._method.step()
            if step is None:
                self.statistics = stopping.after_failure(self.statistics)
        work = (problem.meter.sweeps - sweeps) * problem.A.costs.product + problem.meter.other_work

        if self._stage.residual_factor > 1:
            step = step._replace(residual=step.residual * self._stage.residual_factor)
        had_settled = self._has_settled()
        self.statistics = stopping.after_step(
            self.statistics, step, work, self._eps, self._is_automatic
        )
        if step.is_damped:
            self._measures["damping"] = None
        if step.has_no_optimum:
            self._measures["no optimum"] = None
        self._answers.after_step(self._method, self.statistics)
        if self._has_settled():
            self._review_answer(is_new=not had_settled)
        elif self._is_automatic:
            self._review_progress()
        return step

    def last_iterate(self) -> Iterate:
        """Return the last iterate, whose arrays the next step may overwrite."""
        return self._answers.last(self._method)

    def better_iterate(self) -> Iterate | None:
        """Return another answer, if the last iterate is clearly worse than that.

        A run with a numeric damping has none, since it owes the caller its plain iterate.
        """
        return self._answers.better(self._method, self.statistics) if self._is_automatic else None

    def may_be_worse_than_start(self, has_missed_tol: bool) -> bool:
        """Return True if a convex objective should be compared with that at the start.

        Another method that was forced, and has missed no tolerance, owes its plain iterate.
        """
        if self.statistics.residual <= AT_ROUNDING * self._eps:
            return False
        return "convex" in self._methods or (has_missed_tol and can_run(Convex, self._problem))

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "method": self._stage.label,
            "untried": [stage.label for stage in self._untried],
            "state": self._method.state(),
            "measures": list(self._measures),
            "course": self.statistics.to_arrays(),
            **self._answers.to_arrays(),
        }

    def _resume(self, saved: Saved) -> None:
        """Go to where `to_arrays` left off.

        A release with other routes may have written it, so the stages are found by their labels.
        """
        stages = {stage.label: stage for stage in self._route}
        label = str(saved["method"])
        self._stage = stages.get(label) or RouteStage(
            checks.choice("its method", label, self._methods)
        )
        self._untried = [stages[each] for each in saved["untried"].tolist() if each in stages]
        self._begin_stage(self._attempt_start(), saved.under("state"))
        self._measures = dict.fromkeys(saved["measures"].tolist())
        self.statistics = RunStatistics.from_arrays(saved.under("course"))
        self._answers.restore(saved)

    def _begin_stage(self, start: Start, saved: Saved | None = None) -> None:
        """Set up the current stage's method."""
        method = self._methods[self._stage.method]
        with self._thread_limit(method):
            self._method = method(self._problem, start, saved)
        self._measures |= dict.fromkeys(self._method.measures)

    def _thread_limit(self, method: Method | type[Method]) -> AbstractContextManager[None]:
        return blas.limited(self._problem.threads) if method.calls_blas else _ANY_THREADS

    def _has_settled(self) -> bool:
        return self.statistics.residual <= self._problem.tol

    # When a stage ends

    def _successor(self) -> RouteStage | None:
        """Return the next stage, if the run has done enough work to afford it."""
        if not self._untried:
            return None
        stage = self._untried[0]
        is_due = self.statistics.gives_way or stage.least_work <= self.statistics.work
        return stage if is_due else None

    def _end_stage(self, is_poor: bool = False) -> None:
        """Have the next stage take over, or end the run."""
        self.statistics = self.statistics._replace(is_poor=is_poor)
        sampler = self._sampler
        has_sampled = sampler not in (None, self._stage, *self._untried)
        answers = self._answers
        if has_sampled and answers.best(self._method, self.statistics) is not answers.earlier:
            # Chains that failed from a worse start get another turn.
            self._untried = [stage for stage in self._route if stage in (sampler, *self._untried)]
        self.statistics = stopping.after_stage(self.statistics, self._successor() is not None)

    def _review_progress(self) -> None:
        """End the stage of a method that has not converged, if it has had its turn."""
        statistics = self.statistics
        successor = self._successor()
        if type(self._method) is Gibbs:  # `isinstance` is slow on a protocol's subclass
            has_had_turn = self._chains_are_idle(self._method, successor is not None)
        elif stopping.has_stalled(statistics):
            has_had_turn = bool(successor or self._sampler)
        elif successor and stopping.should_give_way(statistics, self._stage, successor):
            has_had_turn = True
        else:
            has_had_turn = self._rival_is_idle(successor is not None)
        if has_had_turn:
            self._end_stage()

    def _chains_are_idle(self, chains: Gibbs, has_successor: bool) -> bool:
        """Return True if chains have stalled, or are overdue and have gained nothing.

        Slowness alone does not count against them, since their error always falls slowly.
        """
        if stopping.has_stalled(self.statistics):
            if chains.nearly_agree():  # then no rival could gain much
                self._untried = []
            return True
        if not (self._answers.earlier and stopping.is_overdue(self.statistics, self._stage)):
            return False
        return not (chains.has_improved() if has_successor else chains.has_moved())

    def _rival_is_idle(self, has_successor: bool) -> bool:
        """Now and then compare a rival with the earlier answer. Return True if it is of no use.

        One that clearly wins goes on as if it had been forced. And rather than end unconverged, a
        run on a stored matrix takes some seconds.
        """
        answers = self._answers
        if not (answers.earlier and self._stage.ends_if_slow and self._problem.tol):
            return False
        if self.statistics.n_iter % stopping.REVIEW_STEPS == 0:
            ratio = answers.comparison(self._method, self.statistics).ratio
            self.statistics = stopping.after_review(self.statistics, ratio)
        statistics = self.statistics
        is_patient = self._problem.A.has_columns and statistics.work < PATIENT_WORK
        if (is_patient and not has_successor) or not stopping.is_overdue(statistics, self._stage):
            return False
        if answers.comparison(self._method, statistics).later_is_better:
            answers.earlier = None
        return answers.earlier is not None

    def _review_answer(self, is_new: bool) -> None:
        """End the stage of a method that has converged, if its answer cannot stand."""
        if self._stage.method == EP.method:  # to whose fixed point these are only approximations
            approximations = BP.method, VAMP.method
            self._untried = [stage for stage in self._untried if stage.method not in approximations]
        if self._is_uninformed():
            self._end_stage(is_poor=True)
        elif not is_new:
            return
        elif self._is_beaten() or self._is_short() or self._is_poor():
            self._end_stage(is_poor=True)
        elif self._sampler and self._is_refuted():
            # The test has shown that sampling will gain, so that comes next at any price.
            others = [stage for stage in self._untried if stage != self._sampler]
            self._untried = [self._sampler, *others]
            poor = self.statistics._replace(is_poor=True)
            self.statistics = stopping.after_stage(poor, has_successor=True)

    def _is_uninformed(self) -> bool:
        """Return True at a fixed point where the data bear no information on x."""
        if self._problem.likelihood.traits.convex or not self._is_automatic:
            return False
        return misfit_of(self._problem, self._method.snapshot()).ratio == math.inf

    def _is_beaten(self) -> bool:
        """Return True if the answer predicts left-out rows far worse than the earlier one."""
        if self._answers.earlier is None or isinstance(self._method, Gibbs):
            return False
        return self._answers.comparison(self._method, self.statistics).later_is_far_worse

    def _is_short(self) -> bool:
        """Return True if the true evidence rejects the values that the run has learned."""
        if not self._stage.ends_if_short:
            return False
        messages = self._method.snapshot().messages
        with blas.limited(self._problem.threads):
            return messages is not None and falls_short(self._problem, self._start, messages)

    def _is_poor(self) -> bool:
        """Return True if the answer misfits the data, and a rival may mend that.

        If GAMP has converged quickly, the models are more likely to be at fault than it is.
        """
        problem = self._problem
        successor = self._successor()
        if not (successor and successor.is_rival):
            return False
        if not self._stage.is_rival and self.statistics.work < successor.wait:
            return False
        misfit = misfit_of(problem, self._method.snapshot())
        return misfit.is_poor(problem.prior, problem.likelihood)

    def _is_refuted(self) -> bool:
        """Return True if a few sweeps of the sampler show a fixed point to be wrong.

        Where plain GAMP converges, its fixed point is the answer, and no test is made. Nor is one
        if A would have to be written out, or its copy would pass the budget of memory.
        """
        problem = self._problem
        A = problem.A
        is_plain_gamp = self._method.name == "gamp" and "damping" not in self._measures
        is_testable = A.has_columns and SAMPLER_BYTES * A.costs.entries <= memory_budget()
        if is_plain_gamp or isinstance(self._method, Gibbs) or not is_testable:
            return False
        messages = self._method.snapshot().messages
        with self._thread_limit(Gibbs):
            return messages is not None and is_refuted(problem, messages, self.statistics.work)

    # How the next one begins

    def _switch(self) -> None:
        """Hand over to the next stage."""
        self._stage = self._untried.pop(0)
        near = self._near_iterate()
        self._answers.hand_over(self._method, self.statistics, self._stage.is_rival)
        start = self._next_start(near)
        self.statistics = stopping.after_switch(self.statistics)
        del self._method  # whose memory is freed before the new one takes its own
        self._begin_stage(start._replace(theta=1.0))

    def _near_iterate(self) -> State | None:
        """Return the outgoing method's best x, if that is near enough to serve the new one."""
        statistics = self.statistics
        is_near = statistics.least_residual < self._methods[self._stage.method].handover_residual
        if statistics.is_poor or not is_near:
            return None
        if isinstance(self._method, Proximal):  # whose last iterate is its best, and is only x
            return replace(self._start.state, x=self._method.snapshot().state.x)
        kept = self._answers.kept
        if not (kept and kept.snapshot.messages):
            return None
        x, x_var = kept.snapshot.messages[1].outputs()[0]
        return replace(self._start.state, x=x, x_var=x_var)

    def _next_start(self, near: State | None) -> Start:
        """Return the new stage's start: the best answer for chains, else `near` or a fresh one."""
        earlier = self._answers.earlier
        if self._stage.method == GIBBS.method and earlier and earlier.snapshot.messages:
            return _start_at(self._start, earlier.snapshot)
        if near:
            return self._start._replace(state=near, is_warm=True)
        self._start.reset()
        return self._attempt_start()

    def _attempt_start(self) -> Start:
        """Return the run's start or, for a restart, the stage's own."""
        attempt = self._stage.attempt
        return restart(self._problem, self._start, attempt) if attempt else self._start


def _start_at(start: Start, snapshot: Snapshot) -> Start:
    """Return a start at the answer of a snapshot that has messages, with their cavities.

    The learning goes back to that answer's values.
    """
    assert snapshot.messages is not None
    rows, columns = snapshot.messages
    start.likelihood.go_to(rows.model)
    start.prior.go_to(columns.model)
    x, x_var = columns.outputs()[0]
    s, _ = rows.outputs()[0]
    state = State(x=x, x_var=x_var, s=s)
    return start._replace(state=state, is_warm=True, cavities=(rows.cavity, columns.cavity))
