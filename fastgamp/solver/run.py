"""One problem's run: its driver, its history, and its result."""

from array import array
from collections.abc import Callable

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.methods import Method, Problem, Start, State, begin
from fastgamp.methods.misfit import Misfit
from fastgamp.solver.driver import Driver, plan
from fastgamp.solver.outcome import Fields, misfit_of, outcome
from fastgamp.solver.policy import Status
from fastgamp.solver.result import History, Result, spreads_of
from fastgamp.solver.review import Review
from fastgamp.solver.variance_check import VarianceCheck


class Run:
    """It is planned when it is made, and can step once it has been told to `start`."""

    def __init__(
        self,
        asked: Problem,
        method: str | type[Method],
        init: Result | State | None,
        review: Review,
    ) -> None:
        earlier = init.method if isinstance(init, Result) else None
        is_warm = init is not None and init.x is not None
        self._plan = plan(asked, method, earlier, is_warm)
        self._problem, self._start = _begin(asked, init)
        self._review, self._misfit = review, Misfit()
        self._audit: VarianceCheck | None = None
        self._history = array("d")  # a callback has it copied at every step

    def start(self, saved: Saved | None) -> None:
        """Go to the start, or to where a checkpoint has `saved` the `state`."""
        self._driver = Driver(self._problem, self._start, self._plan, saved)
        self.course = self._driver.course
        if saved:
            self._history.extend(saved.like("history", np.zeros((self.course.n_iter, 3))).flat)
            self._problem.meter.sweeps = saved.like("n_sweeps", 0.0)

    def step(self) -> None:
        if step := self._driver.advance():
            self._history.extend((step.residual, step.theta_s, step.theta_x))
        self.course, self._misfit, self._audit = self._driver.course, Misfit(), None

    def judge(self, status: Status | None, tol: float) -> None:
        """Take the sums while all processes take part. Later, one alone may ask for a result."""
        snapshot = self._driver.answer(_has_missed(status, tol))[1]
        self._misfit = misfit_of(self._problem, snapshot)
        self._audit = self._review(self._problem, snapshot, status == "converged")[1]

    def state(self) -> Record:
        """What a checkpoint holds."""
        own = {"history": self._history_rows(), "n_sweeps": self._problem.meter.sweeps}
        return {**self._driver.state(), **own}

    def outcome(self, status: Status | None, tol: float, is_last: bool) -> Callable[[], Result]:
        """A function that makes the result so far, and that does not keep the run alive.

        If it `is_last`, the result takes over the run's arrays. Otherwise it has its own.
        """
        has_missed = _has_missed(status, tol)
        method, snapshot, measures = self._driver.answer(best=has_missed)
        snapshot = snapshot if is_last else snapshot.copy()
        if self._problem.A.team.size > 1 and not snapshot.finish:
            audit = self._audit or self._review.audit()
            snapshot = snapshot._replace(misfit=self._misfit)
        else:
            snapshot, audit = self._review(self._problem, snapshot, status == "converged")
        history = History(*self._history_rows().T)
        course: Fields = {"status": status or "stopped", "method": method}
        course |= {"measures": measures, "history": history, "_audit": audit}
        has_ended = status != "converged" and (is_last or status is not None)
        rival = self._start if has_ended and self._driver.may_have_lost_ground(has_missed) else None
        return outcome(self._problem, snapshot, course, rival)

    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)


def _has_missed(status: Status | None, tol: float) -> bool:
    return status == "diverged" or bool(tol and status in ("max_iter", "stopped"))


def _begin(asked: Problem, init: Result | State | None) -> tuple[Problem, Start]:
    if init is None or isinstance(init, State):
        return begin(asked, init or State())
    problem, start = begin(asked, init.state, (init.prior, init.likelihood))
    theta = float(init.history.damping[-1]) if init.n_iter else 1.0
    return problem, start._replace(theta=theta, spreads=spreads_of(init))
