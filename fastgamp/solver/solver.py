"""A run of GAMP, one step at a time."""

import os
from array import array
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.products import Products
from fastgamp.model.base import Mode
from fastgamp.priors import Prior
from fastgamp.solver.auto import AutoRun
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.damping import Damping, fixed_thetas
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.problem import Problem, check_fit
from fastgamp.solver.result import History, Result, State, Status
from fastgamp.solver.run import FixedRun
from fastgamp.solver.start import begin
from fastgamp.solver.stepsizes import Stepsize, profiles_for

MAX_ITER, CHECKPOINT_EVERY = 2000, 50


class Solver:
    """A run of GAMP for callers who own the outer loop.

    It takes the problem and options of `solve`, except `callback` and `progress`, and never warns.

    Attributes
    ----------
    n_iter : int
    residual : float
        The last relative fixed-point residual.

    Examples
    --------
    >>> solver = Solver(A, prior, likelihood)
    >>> while solver.status is None:
    ...     solver.step()
    >>> result = solver.result()
    """

    _saved = ("_run", "n_iter", "residual", "_verdict", "_has_failed", "_history_rows")

    def __init__(
        self,
        A: Any,
        prior: Prior | Callable[..., Any],
        likelihood: Likelihood,
        *,
        mode: Mode = "mmse",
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
        with A._together() if isinstance(A, Matrix) else nullcontext():
            thetas = fixed_thetas(damping)
            self.max_iter = checks.count("max_iter", max_iter, least=0)
            self._interval = checks.count("checkpoint_every", checkpoint_every)
            _check_options(tol, rotate, thetas, checkpoint)
            asked = check_fit(A, prior, likelihood, mode, threads)
            self._problem, self._run = _new_run(asked, stepsize, thetas, init, rotate)
            self.tol = (1e-5 if asked.precision > 1e-10 else 1e-6) if tol is None else float(tol)
            _check_agreement(asked.A, self.max_iter, self.tol, self._interval, bool(checkpoint))

            self.n_iter, self.residual = 0, float("inf")
            self._history = array("d")  # a callback has it copied at every step
            self._verdict: Status | None = None
            self._has_failed, self._checkpoint = False, None
            if checkpoint is not None:
                models = {"prior": asked.prior, "likelihood": asked.likelihood, "init": init}
                options = {"mode": mode, "stepsize": stepsize, "damping": thetas, "rotate": rotate}
                self._checkpoint = Checkpoint(Path(checkpoint), self._problem, models | options)
                self._checkpoint.restore(self)

    @property
    def status(self) -> Status | None:
        """None while the run should go on, then the `Result`'s status."""
        at_end = self.n_iter >= self.max_iter
        if self._has_failed:
            return "diverged"
        if self.tol and self.residual <= self.tol:
            return "converged"
        if self._verdict == "diverged" and (self.tol or at_end):
            return "diverged"
        return "max_iter" if at_end else self._verdict if self.tol else None

    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        """
        if self.status == "diverged":
            return self.residual
        with self._problem.A._together():
            step = self._run.advance()
            if step is None:
                self._has_failed = True
            else:
                self.n_iter, self.residual, self._verdict = (
                    self.n_iter + 1,
                    step.residual,
                    step.verdict,
                )
                self._history.extend((step.residual, step.theta_s, step.theta_x))
            if self._checkpoint and (self.status or self.n_iter % self._interval == 0):
                self._checkpoint.save(self)
        return self.residual

    def result(self) -> Result:
        """The result so far. It shares no memory with the solver, so the run can go on."""
        problem = self._problem
        failed = self.status == "diverged" or bool(
            self.tol and self.status in ("max_iter", "stopped")
        )
        state, messages, measures = self._run.snapshot(best=failed)
        if messages is None:
            state = _written_out(state, problem)
            x, x_var = state.x.copy(), state.x_var.copy()
            z, z_var = Products(problem.A, problem.is_complex, problem.threads).forward(x, x_var)
        else:
            z, z_var = map(np.copy, messages[0].outputs()[1])
            x, x_var = messages[1].outputs()[0]
            problem = problem._replace(likelihood=messages[0].model, prior=messages[1].model)  # type: ignore[arg-type]
        cast = self._cast
        return Result(
            x=cast(x),
            x_var=cast(x_var),
            z=cast(z),
            z_var=cast(z_var),
            status=self.status or "stopped",
            measures=measures,
            history=History(*self._history_rows.T),
            state=State(x=cast(state.x), x_var=cast(state.x_var), s=cast(state.s)),
            prior=problem.prior,
            likelihood=problem.likelihood,
            _messages=messages,
        )

    @property
    def _history_rows(self) -> np.ndarray:
        return np.array(self._history).reshape(-1, 3)

    @_history_rows.setter
    def _history_rows(self, rows: np.ndarray) -> None:
        self._history = array("d", rows.ravel())

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        """`vector`, finite and in the matrix's precision."""
        real = np.finfo(self._problem.A.dtype).dtype
        dtype = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
        with np.errstate(over="ignore"):
            vector = vector.astype(dtype, copy=False)
        return vector if np.isfinite(vector).all() else np.nan_to_num(vector)


def _check_options(tol: Any, rotate: Any, thetas: Any, checkpoint: Any) -> None:
    if tol is not None:
        checks.non_negative("tol", checks.number("tol", tol))
    if not isinstance(rotate, bool | np.bool | None):
        raise TypeError(f"rotate must be True, False or None; got {rotate!r}")
    if rotate and thetas is not None:
        raise ValueError("rotate=True needs damping='auto'")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path; got {checkpoint!r}")


def _check_agreement(A: Matrix, *limits: float) -> None:
    """Processes that stopped at different iterations would wait for each other."""
    if A._ranks > 1 and A._total(not np.allclose(A._total(limits) / A._ranks, limits, 1e-12, 0)):
        raise ValueError("max_iter, tol and the checkpoint options must be the same on all ranks")


def _new_run(
    asked: Problem, stepsize: Stepsize, thetas: Any, init: Any, rotate: bool | None
) -> tuple[Problem, AutoRun | FixedRun]:
    problem, start = begin(asked, init)
    if thetas is None:
        before = init if isinstance(init, Result) else None
        return problem, AutoRun(problem, stepsize, start, rotate, before)
    profiles = profiles_for(stepsize, problem.A, skip_empty=False)
    return problem, FixedRun(Iteration(problem, profiles), start, Thetas(*thetas))


def _written_out(state: State, problem: Problem) -> State:
    """`state` in new full-length arrays, though it may be a start that was given as scalars."""
    (m, n), dtype = problem.A.shape, complex if problem.is_complex else float
    x, s = np.full(n, state.x, dtype), np.full(m, state.s, dtype)
    return State(x=x, x_var=np.full(n, state.x_var, float), s=s)
