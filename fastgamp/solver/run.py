"""One problem's run: its driver, its history, and its result."""

import math
from array import array
from collections.abc import Callable

import numpy as np

from fastgamp.control.policy import Status
from fastgamp.files.records import Record, Saved
from fastgamp.methods import Method, Problem, Start, State, begin
from fastgamp.solver.driver import Driver, plan
from fastgamp.solver.result import History, Result


class Run:
    """It is planned when it is made, and can step once it has been told to `start`."""

    def __init__(
        self, asked: Problem, method: str | type[Method], init: Result | State | None
    ) -> None:
        self._plan = plan(asked, method, isinstance(init, Result) and "rotation" in init.measures)
        self._problem, self._start = _begin(asked, init)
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
        self.course = self._driver.course

    def state(self) -> Record:
        """What a checkpoint holds."""
        own = {"history": self._history_rows(), "n_sweeps": self._problem.meter.sweeps}
        return {**self._driver.state(), **own}

    def outcome(self, status: Status | None, tol: float, is_last: bool) -> Callable[[], Result]:
        """A function that makes the result so far, and that keeps neither the run nor A alive.

        If it `is_last`, the result takes over the run's arrays. Otherwise it has its own.
        """
        problem, dtype = self._problem, self._problem.A.dtype
        has_missed = status == "diverged" or bool(tol and status in ("max_iter", "stopped"))
        method, snapshot, measures = self._driver.answer(best=has_missed)
        state, messages = snapshot if is_last else snapshot.copy()
        prior, likelihood = problem.prior, problem.likelihood
        if messages is None:
            state, unmeasured = _without_messages(problem, state)
        else:
            likelihood, prior = messages[0].model, messages[1].model
        n_sweeps, history = math.ceil(problem.meter.sweeps), History(*self._history_rows().T)

        def result() -> Result:
            if messages is None:
                estimates = unmeasured
            else:  # a copy of z lets go of s, which the likelihood's denoiser returns beside it
                z, z_var = map(np.copy, messages[0].outputs()[1])
                estimates = *messages[1].outputs()[0], z, z_var
            x, x_var, z, z_var = (_cast(vector, dtype) for vector in estimates)
            return Result(
                x=x,
                x_var=x_var,
                z=z,
                z_var=z_var,
                status=status or "stopped",
                method=method,
                n_sweeps=n_sweeps,
                measures=measures,
                history=history,
                state=State(**{name: _cast(value, dtype) for name, value in vars(state).items()}),
                prior=prior,
                likelihood=likelihood,
                _messages=messages,
            )

        return result

    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)


def _without_messages(problem: Problem, state: State) -> tuple[State, tuple[np.ndarray, ...]]:
    """`state`, in which a start may have scalars, as vectors; and its x, x_var, z and z_var."""
    (m, n), dtype = problem.A.shape, problem.layout.dtype
    x, x_var = np.full(n, state.x, dtype), np.full(n, state.x_var, float)
    whole = State(x=x.copy(), x_var=x_var.copy(), s=np.full(m, state.s, dtype))
    return whole, (x, x_var, *problem.products().forward(x, x_var))


def _cast(vector: np.ndarray, like: np.dtype) -> np.ndarray:
    """`vector`, finite and in the precision of `like`."""
    real = np.finfo(like).dtype
    dtype = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
    with np.errstate(over="ignore"):
        vector = vector.astype(dtype, copy=False)
    return vector if np.isfinite(vector).all() else np.nan_to_num(vector)


def _begin(asked: Problem, init: Result | State | None) -> tuple[Problem, Start]:
    if init is None or isinstance(init, State):
        return begin(asked, init or State())
    problem, start = begin(asked, init.state, (init.prior, init.likelihood))
    return problem, start._replace(theta=float(init.history.damping[-1]) if init.n_iter else 1.0)
