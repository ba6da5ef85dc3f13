"""One problem's run: its steps, their history, and the `Result` that is made of its answer.

A result is made in two stages. `Run.outcome` does what needs the run, and returns a function that
does the rest. So `solve` can free the run's buffers, and any copy of A, before the result's arrays
are allocated.
"""

import math
from array import array
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common.progress import progress_bar
from fastgamp.common.records import Record, Saved
from fastgamp.matrices import Meter
from fastgamp.methods import Messages, Method, Problem, Snapshot, Start, State, begin
from fastgamp.methods.base import GivenModels
from fastgamp.methods.convex.line_search import is_worse_than_start
from fastgamp.methods.misfit import Misfit, MisfitEstimator
from fastgamp.model.base import Parameter
from fastgamp.posteriors.check import are_broadly_correlated
from fastgamp.posteriors.marginals import score_scale
from fastgamp.solver.driver import Driver, misfit_of, plan_run
from fastgamp.solver.held import HeldProblem
from fastgamp.solver.result import (
    SETTLED_RESIDUAL,
    History,
    Result,
    cast_estimate,
    cavities_of,
    complete,
    deferred,
    figures_in,
)
from fastgamp.solver.stages import Route
from fastgamp.solver.stopping import Status, verdict
from fastgamp.solver.uncertainty import Uncertainty

Fields = dict[str, Any]  # some of a `Result`'s, by name


class _Findings(NamedTuple):
    """What all processes together have found out about a distributed run's variances."""

    objection: str | None = None
    score_scale: float | None = None


_UNKNOWN_MISFIT = Misfit()
_NO_FINDINGS = _Findings()
# These are the limits of the run in which a mode's parameters are learned.
LEARNING_TOL = 1e-4
LEARNING_STEPS = 500
# These options choose no approximation to the variances, so better ones may replace a run's own.
_OPEN_METHODS = ("auto", "convex", "evidence")


class Run:
    """One problem's run. It is planned when it is made, and can step once it has been started."""

    def __init__(
        self,
        problem: Problem,
        method: str | type[Method],
        init: Result | State | None,
        given_matrix: object,
        progress: bool | None = False,
    ) -> None:
        self._given_models = problem.likelihood, problem.prior
        if method == "auto" and _learns_from_the_mean(problem):
            problem = _with_learned_models(problem, init, given_matrix, progress)
        earlier_method = init.method if isinstance(init, Result) else None
        is_warm = init is not None and init.x is not None
        self._plan = plan_run(problem, method, earlier_method, is_warm)
        self._problem, self._start = _begin_from(problem, init, self._plan.route)
        self._given_matrix = given_matrix
        self._method_option = method
        self._history = array("d")  # flat, since a callback has it copied at every step
        # What `measure_together` has found out about the current iterate
        self._misfit = _UNKNOWN_MISFIT
        self._shared_findings = _NO_FINDINGS

    def start(self, saved: Saved | None) -> None:
        """Go to the start or, if a checkpoint has `saved` the run, to where that left off."""
        self._driver = Driver(self._problem, self._start, self._plan, saved)
        self.statistics = self._driver.statistics
        if saved is not None:
            history = saved.like("history", np.zeros((self.statistics.n_iter, 3)))
            self._history.extend(history.flat)
            self._problem.meter.sweeps = saved.like("n_sweeps", 0.0)

    @property
    def method(self) -> str:
        """The name of the method that takes the next step."""
        return self._driver.method_name

    def step(self) -> None:
        """Take a step, and record it unless it failed."""
        step = self._driver.advance()
        if step is not None:
            self._history.extend((step.residual, step.theta_s, step.theta_x))
        self.statistics = self._driver.statistics
        self._misfit = _UNKNOWN_MISFIT
        self._shared_findings = _NO_FINDINGS

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            **self._driver.to_arrays(),
            "history": self._history_rows(),
            "n_sweeps": self._problem.meter.sweeps,
        }

    def measure_together(self, status: Status | None, tol: float) -> None:
        """Take the sums over all processes that a result needs, while they all take part.

        Afterwards one process may ask for a result by itself.
        """
        problem = self._problem
        better = self._driver.better_iterate() if _has_missed_tol(status, tol) else None
        snapshot = (better or self._driver.last_iterate()).snapshot
        self._misfit = misfit_of(problem, snapshot)
        if snapshot.messages:
            self._shared_findings = _findings(problem, snapshot.messages)

    def outcome(self, status: Status | None, tol: float, is_last: bool) -> Callable[[], Result]:
        """Return a function that makes the result so far, and does not keep the run alive.

        If this `is_last`, the result takes over the run's arrays, and otherwise it copies them.
        """
        has_missed_tol = _has_missed_tol(status, tol)
        better = self._driver.better_iterate() if has_missed_tol else None
        method, snapshot = better or self._driver.last_iterate()
        if not is_last:
            snapshot = snapshot.copy()
        measures = self._driver.measures
        report: Fields = {
            "status": status or "stopped",
            "method": method,
            "measures": (*measures, "earlier iterate") if better else measures,
            "history": History(*self._history_rows().T),
        }
        problem = self._problem
        converged = status == "converged"
        held = HeldProblem(self._given_matrix, problem)
        uncertainty = self._uncertainty(held, status)
        if snapshot.messages:
            if problem.A.team.size > 1:  # the other processes may not be here to take part
                snapshot = snapshot._replace(misfit=self._misfit)
            judge = MisfitEstimator.of(problem.A)
            # This one does not refer to A, which may be a copy that can now be freed.
            dtype = problem.A.dtype
            make = partial(_from_messages, snapshot, uncertainty, judge, dtype, problem.meter)
        elif snapshot.finish:
            make = partial(_from_x_alone, problem, snapshot, held, uncertainty)
        else:
            return partial(_from_state, problem, snapshot.state, report, self._given_models)

        has_ended = is_last or status is not None
        if has_ended and not converged and self._driver.may_be_worse_than_start(has_missed_tol):
            return partial(_no_worse_than_start, problem, self._start, snapshot, make, report)
        return partial(make, report)

    def _uncertainty(self, held: HeldProblem, status: Status | None) -> Uncertainty:
        """Return the record from which a result will get its variances."""
        problem = self._problem
        method = self._method_option
        objection, scale = self._shared_findings
        if problem.steps.are_fixed or method == "pdhg":
            objection = "fixed stepsizes give no variances"
        if objection or problem.A.team.size > 1:  # a later look at A would wait for all processes
            return Uncertainty(
                given_models=self._given_models, objection=objection, score_scale=scale
            )

        # A run that was cut short on its way owes the caller that iterate's own variances.
        is_near = status == "max_iter" and self.statistics.residual <= SETTLED_RESIDUAL
        has_settled = status in ("converged", "stopped") or is_near
        has_free_steps = problem.damping is None and problem.steps.rows is None
        # A denoiser of the whole vector has no variance but the one that it returns.
        has_better = problem.prior.traits.uses_entry_variances
        is_automatic = has_settled and has_free_steps and has_better and method in _OPEN_METHODS
        return Uncertainty(
            given_models=self._given_models,
            held=held if is_automatic else held.weakly(),
            is_automatic=is_automatic,
        )

    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)


def _learns_from_the_mean(problem: Problem) -> bool:
    """Return True if a mode's parameters should be learned by a run for the mean.

    The inputs of a mode's denoisers are not those of the true posterior, and can put a learned
    variance off several times. A run that has no tolerance, or a given damping, owes its iterates.
    """
    models = problem.prior, problem.likelihood
    parts = [part.model for model in models for part in model.parts()]
    has_mean = all(model.denoisers.get("mmse") for model in parts)
    has_other_mode = not all(model.traits.gaussian for model in models)
    is_free = problem.tol > 0 and problem.damping is None and not problem.steps.are_fixed
    return problem.mode == "map" and problem.learns and has_mean and has_other_mode and is_free


def _with_learned_models(
    problem: Problem, init: Result | State | None, given_matrix: object, progress: bool | None
) -> Problem:
    """Return the problem with the models that a whole run for its mean has learned."""
    tol = max(problem.tol, LEARNING_TOL)
    for_mean = problem._replace(mode="mmse", tol=tol, shared_sweep=None)
    run = Run(for_mean, "auto", init, given_matrix)
    run.start(saved=None)
    with progress_bar(run.method.upper(), LEARNING_STEPS, progress) as bar:
        while (status := verdict(run.statistics, tol, LEARNING_STEPS)) is None:
            run.step()
            bar.advance(note="learning", method=run.method)
    result = run.outcome(status, tol, is_last=True)()
    return problem._replace(prior=result.prior, likelihood=result.likelihood)


def _has_missed_tol(status: Status | None, tol: float) -> bool:
    return status == "diverged" or (tol > 0 and status in ("max_iter", "stopped"))


def _begin_from(
    problem: Problem, init: Result | State | None, route: Route
) -> tuple[Problem, Start]:
    """Return the problem with first values for what is to be learned, and its start.

    An earlier result also passes on what it learned, its damping and its cavities.
    """
    if not isinstance(init, Result):
        return begin(problem, init or State())
    if init.method == route[0].method == "convex":  # which needs only x, and has put off the rest
        return begin(problem, State(x=init.x.ravel()))
    problem, start = begin(problem, init.state, (init.prior, init.likelihood))
    theta = float(init.history.damping[-1]) if init.n_iter else 1.0
    return problem, start._replace(theta=theta, cavities=cavities_of(init))


def _no_worse_than_start(
    problem: Problem,
    start: Start,
    snapshot: Snapshot,
    make: Callable[[Fields], Result],
    report: Fields,
) -> Result:
    """Return the result that `make` gives, or the start if that has a lower objective."""
    if snapshot.messages:
        x, _ = snapshot.messages[1].outputs()[0]
    else:
        x = snapshot.state.x
    if not is_worse_than_start(problem, start, x):
        return make(report)
    if "earlier iterate" not in report["measures"]:
        report = report | {"measures": (*report["measures"], "earlier iterate")}
    return _from_state(problem, start.state, report, given_models=None)


def _findings(problem: Problem, messages: Messages) -> _Findings:
    """Return what can be told of a distributed run's variances while all processes take part."""
    rows, _ = messages
    objection = None
    if not problem.steps.are_fixed and are_broadly_correlated(problem.products(), messages):
        objection = "the columns of A are correlated"
    scale = score_scale(rows, problem.A.team) if problem.mode == "map" else None
    return _Findings(objection, scale)


def _variances(dtype: np.dtype) -> dict[str, Callable[[Result], object]]:
    """Return the functions that give a result its variances when they are first read."""
    return {
        "x_var": lambda result: cast_estimate(figures_in(result).x_var(), dtype),
        "z_var": lambda result: cast_estimate(figures_in(result).z_var(), dtype),
    }


def _from_messages(
    snapshot: Snapshot,
    uncertainty: Uncertainty,
    judge: MisfitEstimator,
    dtype: np.dtype,
    meter: Meter,
    report: Fields,
) -> Result:
    """Return the result whose estimates are the denoisers' outputs for a snapshot's messages."""
    assert snapshot.messages is not None
    rows, columns = snapshot.messages
    state = snapshot.state
    x = (state.x if snapshot.is_average else columns.outputs()[0][0]).copy()
    if snapshot.is_average and not uncertainty.is_automatic:
        report = report | {"x_var": cast_estimate(state.x_var.copy(), dtype)}
    misfit = snapshot.misfit

    def read(name: str, result: Result) -> object:
        scores, (z, _) = rows.outputs()
        rest = {
            "z": cast_estimate(
                z.copy(), dtype
            ),  # the copy lets go of s, which is in the same array
            "_misfit": judge(rows, *scores) if misfit is None else misfit,
        }
        complete(result, rest)
        return rest[name]

    return deferred(
        _variances(dtype) | {name: partial(read, name) for name in ("z", "_misfit")},
        x=cast_estimate(x, dtype),
        state=_cast_state(state.x, state.x_var, state.s, dtype),
        prior=columns.model,
        likelihood=rows.model,
        n_sweeps=math.ceil(meter.sweeps),
        _messages=snapshot.messages,
        _audit=uncertainty,
        **report,
    )


def _from_x_alone(
    problem: Problem,
    snapshot: Snapshot,
    held: HeldProblem,
    uncertainty: Uncertainty,
    report: Fields,
) -> Result:
    """Return a result that has x, and computes its other estimates when one is first read."""
    finish = snapshot.finish
    assert finish is not None
    x = snapshot.state.x
    dtype = problem.A.dtype

    def finished(posed: Problem) -> Fields:
        messages, z, s = finish(posed)
        rows, columns = messages
        return {
            "z": cast_estimate(z, dtype),
            "state": _cast_state(x.copy(), columns.outputs()[0][1].copy(), s, dtype),
            "_messages": messages,
            "_misfit": MisfitEstimator.of(posed.A)(rows, *rows.outputs()[0]),
        }

    def read(name: str, result: Result) -> object:
        posed = held.restored()
        assert posed is not None
        rest = finished(posed)
        complete(result, rest)
        return rest[name]

    waiting = _variances(dtype)
    if problem.A.team.size > 1:  # the sweeps need all processes
        report = report | finished(problem)
        messages = report["_messages"]
        uncertainty.objection, uncertainty.score_scale = _findings(problem, messages)
    else:
        waiting |= {name: partial(read, name) for name in ("z", "state", "_messages", "_misfit")}
    return deferred(
        waiting,
        x=cast_estimate(x.copy(), dtype),
        prior=problem.prior,
        likelihood=problem.likelihood,
        n_sweeps=math.ceil(problem.meter.sweeps),
        _audit=uncertainty,
        **report,
    )


def _from_state(
    problem: Problem, state: State, report: Fields, given_models: GivenModels | None
) -> Result:
    """Return the result for a state that has no messages, such as a start. It may hold scalars."""
    m, n = problem.A.shape
    dtype = problem.A.dtype
    x = np.full(n, state.x, problem.layout.dtype)
    x_var = np.full(n, state.x_var, float)
    s = np.full(m, state.s, problem.layout.dtype)
    z, z_var = problem.products().forward(x, x_var)
    return Result(
        x=cast_estimate(x, dtype),
        x_var=cast_estimate(x_var, dtype),
        z=cast_estimate(z, dtype),
        z_var=cast_estimate(z_var, dtype),
        state=_cast_state(x.copy(), x_var.copy(), s, dtype),
        prior=problem.prior,
        likelihood=problem.likelihood,
        n_sweeps=math.ceil(problem.meter.sweeps),
        _audit=Uncertainty(given_models=given_models),
        **report,
    )


def _cast_state(x: Parameter, x_var: Parameter, s: Parameter, dtype: np.dtype) -> State:
    return State(
        x=cast_estimate(x, dtype), x_var=cast_estimate(x_var, dtype), s=cast_estimate(s, dtype)
    )
