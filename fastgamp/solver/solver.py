"""A run, one step at a time."""

import math
import os
from array import array
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from fastgamp.common import checks
from fastgamp.control import tuning
from fastgamp.control.policy import Status, verdict
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import MatrixLike, Team, team_of
from fastgamp.methods import Method, Problem, Start, State, begin
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.priors import Prior
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.driver import Driver, plan
from fastgamp.solver.problem import Damping, pose
from fastgamp.solver.result import History, Result
from fastgamp.solver.stepsizes import Stepsize

MAX_ITER, CHECKPOINT_EVERY = 2000, 50


class Solver:
    """A run for callers who own the outer loop.

    It takes the problem and options of `solve`, except `callback` and `progress`, and never warns.

    Examples
    --------
    >>> solver = Solver(A, prior, likelihood)
    >>> while solver.status is None:
    ...     solver.step()
    >>> result = solver.result()
    """

    def __init__(
        self,
        A: MatrixLike,
        prior: Prior | VectorDenoiser,
        likelihood: Likelihood,
        *,
        mode: Mode = "mmse",
        method: str | type[Method] = "auto",
        stepsize: Stepsize = "vector",
        damping: Damping = "auto",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        init: Result | State | None = None,
        threads: int | None = None,
        rotate: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int = CHECKPOINT_EVERY,
    ) -> None:
        self._team = team_of(A)
        with self._team.together():
            self.max_iter = checks.count("max_iter", max_iter, least=0)
            self._interval = checks.count("checkpoint_every", checkpoint_every)
            tol = tol if tol is None else checks.number("tol", tol, checks.non_negative)
            checks.instance("checkpoint", checkpoint, str | os.PathLike | None, "a path")
            asked = pose(A, prior, likelihood, mode, stepsize, damping, threads, rotate)
            default = tuning.SINGLE_TOL if asked.A.precision > 1e-10 else tuning.DOUBLE_TOL
            self.tol = default if tol is None else tol
            _check_agreement(self._team, self.max_iter, self.tol, self._interval, bool(checkpoint))

            planned = plan(asked, method, isinstance(init, Result) and "rotation" in init.measures)
            self._problem, start = _begin(asked, init)
            self._checkpoint = None
            if checkpoint is not None:
                name, path = getattr(method, "name", str(method)), Path(checkpoint)
                self._checkpoint = Checkpoint(path, asked, name, init=init, stepsize=stepsize)
            with self._checkpoint.resuming() if self._checkpoint else nullcontext() as saved:
                self._driver = Driver(self._problem, start, planned, saved)
                self._history = array("d")  # a callback has it copied at every step
                if saved:
                    self._history.extend(saved.like("history", np.zeros((self.n_iter, 3))).flat)
                    asked.meter.sweeps = saved.like("n_sweeps", 0.0)

    @property
    def n_iter(self) -> int:
        """How many iterations have run."""
        return self._driver.course.n_iter

    @property
    def residual(self) -> float:
        """The last relative fixed-point residual."""
        return self._driver.course.residual

    @property
    def status(self) -> Status | None:
        """None while the run should go on, then the `Result`'s status."""
        return verdict(self._driver.course, self.tol, self.max_iter)

    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        """
        course = self._driver.course
        if (course.has_failed or course.has_blown_up) and self.status == "diverged":
            return self.residual
        with self._team.together():
            if step := self._driver.advance():
                self._history.extend((step.residual, step.theta_s, step.theta_x))
            if self._checkpoint and (self.status or self.n_iter % self._interval == 0):
                own = {"history": self._history_rows(), "n_sweeps": self._problem.meter.sweeps}
                self._checkpoint.save({**self._driver.state(), **own})
        return self.residual

    def result(self) -> Result:
        """The result so far. It shares no memory with the solver, so the run can go on."""
        problem, status, cast = self._problem, self.status, self._cast
        has_missed = status == "diverged" or bool(self.tol and status in ("max_iter", "stopped"))
        method, (state, messages), measures = self._driver.answer(best=has_missed)
        if messages is None:
            (m, n), dtype = problem.A.shape, problem.layout.dtype  # a start may hold scalars
            x, x_var = np.full(n, state.x, dtype), np.full(n, state.x_var, float)
            state = State(x=x.copy(), x_var=x_var.copy(), s=np.full(m, state.s, dtype))
            z, z_var = problem.products().forward(x, x_var)
        else:
            z, z_var = map(np.copy, messages[0].outputs()[1])
            x, x_var = messages[1].outputs()[0]
            problem = problem._replace(likelihood=messages[0].model, prior=messages[1].model)
        return Result(
            x=cast(x),
            x_var=cast(x_var),
            z=cast(z),
            z_var=cast(z_var),
            status=status or "stopped",
            method=method,
            n_sweeps=math.ceil(problem.meter.sweeps),
            measures=measures,
            history=History(*self._history_rows().T),
            state=State(x=cast(state.x), x_var=cast(state.x_var), s=cast(state.s)),
            prior=problem.prior,
            likelihood=problem.likelihood,
            _messages=messages,
        )

    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        """`vector`, finite and in the matrix's precision."""
        real = np.finfo(self._problem.A.dtype).dtype
        dtype = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
        with np.errstate(over="ignore"):
            vector = vector.astype(dtype, copy=False)
        return vector if np.isfinite(vector).all() else np.nan_to_num(vector)


def _check_agreement(team: Team, *limits: float) -> None:
    """Processes that stopped at different iterations would wait for each other."""
    means = np.divide(team.total(limits), team.size)
    if team.size > 1 and team.total(not np.allclose(means, limits, 1e-12, 0)):
        raise ValueError("max_iter, tol and the checkpoint options must be the same on all ranks")


def _begin(asked: Problem, init: Result | State | None) -> tuple[Problem, Start]:
    if init is None or isinstance(init, State):
        return begin(asked, init or State())
    if not isinstance(init, Result):
        raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
    problem, start = begin(asked, init.state, (init.prior, init.likelihood))
    return problem, start._replace(theta=float(init.history.damping[-1]) if init.n_iter else 1.0)
