"""One problem's run: its steps, their history, and the `Result` that is made of its answer.

A result is made in two stages. `Run.outcome` does what needs the run, and returns a function that
does the rest. So `solve` can free the run's buffers, and any copy of A, before the result's arrays
are allocated.
"""

import math
from array import array
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.matrices import Meter
from fastgamp.methods import Messages, Method, Problem, Snapshot, Start, State, begin
from fastgamp.methods.base import Finished
from fastgamp.methods.convex.line_search import is_worse_than_start
from fastgamp.methods.misfit import Misfit, MisfitEstimator
from fastgamp.model.base import Message, Parameter
from fastgamp.solver.driver import Driver, misfit_of, plan_run
from fastgamp.solver.result import History, Result, cavities_of, deferred
from fastgamp.solver.stopping import Status
from fastgamp.solver.variance_check import VarianceCheck, VarianceChecker

Fields = dict[str, Any]  # some of a `Result`'s, by name

_UNKNOWN_MISFIT = Misfit()


class Run:
    """One problem's run. It is planned when it is made, and can step once it has been started."""

    def __init__(
        self,
        problem: Problem,
        method: str | type[Method],
        init: Result | State | None,
        checker: VarianceChecker,
    ) -> None:
        earlier_method = init.method if isinstance(init, Result) else None
        is_warm = init is not None and init.x is not None
        self._plan = plan_run(problem, method, earlier_method, is_warm)
        self._problem, self._start = _begin_from(problem, init)
        self._checker = checker
        self._given_models = problem.likelihood, problem.prior
        self._history = array("d")  # flat, since a callback has it copied at every step
        # What `measure_together` has found out about the current iterate
        self._misfit = _UNKNOWN_MISFIT
        self._variance_check: VarianceCheck | None = None

    def start(self, saved: Saved | None) -> None:
        """Go to the start or, if a checkpoint has `saved` the run, to where that left off."""
        self._driver = Driver(self._problem, self._start, self._plan, saved)
        self.statistics = self._driver.statistics
        if saved is not None:
            history = saved.like("history", np.zeros((self.statistics.n_iter, 3)))
            self._history.extend(history.flat)
            self._problem.meter.sweeps = saved.like("n_sweeps", 0.0)

    def step(self) -> None:
        """Take a step, and record it unless it failed."""
        step = self._driver.advance()
        if step is not None:
            self._history.extend((step.residual, step.theta_s, step.theta_x))
        self.statistics = self._driver.statistics
        self._misfit = _UNKNOWN_MISFIT
        self._variance_check = None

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
            _, self._variance_check = self._checker.check(
                problem, snapshot.messages, problem.meter, converged=status == "converged"
            )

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
        if snapshot.messages:
            snapshot, check = self._checked(snapshot, converged)
            judge = MisfitEstimator.of(problem.A)
            # This one does not refer to A, which may be a copy that can now be freed.
            make = partial(_from_messages, snapshot, check, judge, problem.A.dtype, problem.meter)
        elif snapshot.finish:
            make = partial(_from_x_alone, problem, snapshot, self._checker, converged)
        else:
            return partial(_from_state, problem, snapshot.state, report)

        has_ended = is_last or status is not None
        if has_ended and not converged and self._driver.may_be_worse_than_start(has_missed_tol):
            return partial(_no_worse_than_start, problem, self._start, snapshot, make, report)
        return partial(make, report)

    def _checked(self, snapshot: Snapshot, converged: bool) -> tuple[Snapshot, VarianceCheck]:
        """Return the snapshot to report, and the evidence on whether its variances hold."""
        problem = self._problem
        if problem.A.team.size > 1:  # the other processes may not be here to take part
            check = self._variance_check or self._checker.without_evidence()
            return snapshot._replace(misfit=self._misfit), check
        assert snapshot.messages is not None
        messages, check = self._checker.check(problem, snapshot.messages, problem.meter, converged)
        check.given_models = self._given_models
        return snapshot._replace(messages=messages), check

    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)


def _has_missed_tol(status: Status | None, tol: float) -> bool:
    return status == "diverged" or (tol > 0 and status in ("max_iter", "stopped"))


def _begin_from(problem: Problem, init: Result | State | None) -> tuple[Problem, Start]:
    """Return the problem with first values for what is to be learned, and its start.

    An earlier result also passes on what it learned, its damping and its cavities.
    """
    if not isinstance(init, Result):
        return begin(problem, init or State())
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
    return _from_state(problem, start.state, report)


def _from_messages(
    snapshot: Snapshot,
    check: VarianceCheck,
    judge: MisfitEstimator,
    dtype: np.dtype,
    meter: Meter,
    report: Fields,
) -> Result:
    """Return the result whose estimates are the denoisers' outputs for a snapshot's messages."""
    assert snapshot.messages is not None
    rows, columns = snapshot.messages
    z, z_var, misfit = _row_estimates(rows, judge, snapshot.misfit)
    x, x_var = columns.outputs()[0]
    state = snapshot.state
    return Result(
        x=_cast(x, dtype),
        x_var=_cast(x_var, dtype),
        z=_cast(z, dtype),
        z_var=_cast(z_var, dtype),
        state=_cast_state(state.x, state.x_var, state.s, dtype),
        prior=columns.model,
        likelihood=rows.model,
        n_sweeps=math.ceil(meter.sweeps),
        _messages=snapshot.messages,
        _misfit=misfit,
        _audit=check,
        **report,
    )


def _from_x_alone(
    problem: Problem, snapshot: Snapshot, checker: VarianceChecker, converged: bool, report: Fields
) -> Result:
    """Return a result that has x, and computes its other estimates when one is first read."""
    assert snapshot.finish is not None
    x = snapshot.state.x
    dtype = problem.A.dtype
    finish = partial(_finish_and_check, problem, snapshot.finish, checker, converged)
    estimates = partial(_finished_estimates, x, MisfitEstimator.of(problem.A), dtype)
    rest: Callable[[], Fields]
    if problem.A.is_light:

        def rest() -> Fields:
            return estimates(*finish(Meter()))

    else:  # the result must not keep A, so only the denoisers can wait
        rest = partial(estimates, *finish(problem.meter))
    return deferred(
        rest,
        x=_cast(x.copy(), dtype),
        prior=problem.prior,
        likelihood=problem.likelihood,
        n_sweeps=math.ceil(problem.meter.sweeps),
        **report,
    )


def _finish_and_check(
    problem: Problem,
    finish: Callable[[Meter], Finished],
    checker: VarianceChecker,
    converged: bool,
    meter: Meter,
) -> tuple[Finished, VarianceCheck]:
    """Take the sweeps that a snapshot of x alone has left for later, and check the variances."""
    finished = finish(meter)
    messages, check = checker.check(problem, finished.messages, meter, converged)
    return finished._replace(messages=messages), check


def _finished_estimates(
    x: np.ndarray, judge: MisfitEstimator, dtype: np.dtype, finished: Finished, check: VarianceCheck
) -> Fields:
    """Return the fields that a result of x alone lacks.

    The messages give only the variances, since they would give the means only to rounding.
    """
    messages: Messages = finished.messages
    _, z_var, misfit = _row_estimates(messages[0], judge, known_misfit=None)
    _, x_var = messages[1].outputs()[0]
    return {
        "x_var": _cast(x_var.copy(), dtype),
        "z": _cast(finished.z, dtype),
        "z_var": _cast(z_var, dtype),
        "state": _cast_state(x.copy(), x_var.copy(), finished.s, dtype),
        "_messages": messages,
        "_misfit": misfit,
        "_audit": check,
    }


def _from_state(problem: Problem, state: State, report: Fields) -> Result:
    """Return the result for a state that has no messages, such as a start. It may hold scalars."""
    m, n = problem.A.shape
    dtype = problem.A.dtype
    x = np.full(n, state.x, problem.layout.dtype)
    x_var = np.full(n, state.x_var, float)
    s = np.full(m, state.s, problem.layout.dtype)
    z, z_var = problem.products().forward(x, x_var)
    return Result(
        x=_cast(x, dtype),
        x_var=_cast(x_var, dtype),
        z=_cast(z, dtype),
        z_var=_cast(z_var, dtype),
        state=_cast_state(x.copy(), x_var.copy(), s, dtype),
        prior=problem.prior,
        likelihood=problem.likelihood,
        n_sweeps=math.ceil(problem.meter.sweeps),
        **report,
    )


def _row_estimates(
    rows: Message, judge: MisfitEstimator, known_misfit: Misfit | None
) -> tuple[np.ndarray, np.ndarray, Misfit]:
    """Return z, its variance and the misfit, from the likelihood's message."""
    (s, nu_s), (z, z_var) = rows.outputs()
    misfit = judge(rows, s, nu_s) if known_misfit is None else known_misfit
    return z.copy(), z_var.copy(), misfit  # the copies let go of s, which is in the same array


def _cast_state(x: Parameter, x_var: Parameter, s: Parameter, dtype: np.dtype) -> State:
    return State(x=_cast(x, dtype), x_var=_cast(x_var, dtype), s=_cast(s, dtype))


def _cast(vector: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the vector with finite entries, in single or double precision as `dtype` is."""
    real = np.finfo(dtype).dtype
    target = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
    with np.errstate(over="ignore"):
        vector = vector.astype(target, copy=False)
    return vector if np.isfinite(vector).all() else np.nan_to_num(vector)
