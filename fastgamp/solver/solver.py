"""A run of GAMP, one step at a time."""

from array import array
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgamp import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.products import Products
from fastgamp.model import Mode
from fastgamp.priors import Prior
from fastgamp.solver.auto import AutoRun
from fastgamp.solver.damping import Damping, fixed_thetas
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.problem import Problem, check_fit
from fastgamp.solver.result import History, Result, State, Status
from fastgamp.solver.run import FixedRun
from fastgamp.solver.start import begin
from fastgamp.solver.stepsizes import Stepsize, profiles_for

MAX_ITER = 2000


class Solver:
    """A run of GAMP for callers who own the outer loop.

    It takes the problem and options of `solve`, except `callback` and `progress`, and never warns.

    Attributes
    ----------
    status : str or None
        None while the run should go on, then the `Result`'s status.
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
    ) -> None:
        thetas = fixed_thetas(damping)
        self.max_iter = checks.count("max_iter", max_iter, least=0)
        if tol is not None:
            tol = checks.non_negative("tol", checks.number("tol", tol))
        if not isinstance(rotate, bool | np.bool | None):
            raise TypeError(f"rotate must be True, False or None; got {rotate!r}")
        if rotate and thetas is not None:
            raise ValueError("rotate=True needs damping='auto'")

        problem, start = begin(check_fit(A, prior, likelihood, mode, threads), init)
        self._problem = problem
        self._run: AutoRun | FixedRun
        if thetas is None:
            before = init if isinstance(init, Result) else None
            self._run = AutoRun(problem, stepsize, start, rotate, before)
        else:
            profiles = profiles_for(stepsize, problem.A, skip_empty=False)
            self._run = FixedRun(Iteration(problem, profiles), start, Thetas(*thetas))

        self.tol = (1e-5 if problem.precision > 1e-10 else 1e-6) if tol is None else tol
        self.status: Status | None = None if self.max_iter else "max_iter"
        self.n_iter, self.residual = 0, float("inf")
        self._history = array("d")  # a callback has it copied at every step

    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        """
        step = None if self.status == "diverged" else self._run.advance()
        if step is None:
            self.status = "diverged"
            return self.residual
        self.n_iter, self.residual = self.n_iter + 1, step.residual
        self._history.extend((step.residual, step.theta_s, step.theta_x))

        at_end = self.n_iter >= self.max_iter
        if self.tol and step.residual <= self.tol:
            self.status = "converged"
        elif step.verdict == "diverged" and (self.tol or at_end):
            self.status = "diverged"
        elif at_end:
            self.status = "max_iter"
        else:
            self.status = step.verdict if self.tol else None
        return step.residual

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
            history=History(*np.array(self._history).reshape(-1, 3).T),
            state=State(x=cast(state.x), x_var=cast(state.x_var), s=cast(state.s)),
            prior=problem.prior,
            likelihood=problem.likelihood,
            _messages=messages,
        )

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        """`vector`, finite and in the matrix's precision."""
        real = np.finfo(self._problem.A.dtype).dtype
        dtype = np.result_type(real, 1j) if np.iscomplexobj(vector) else real
        with np.errstate(over="ignore"):
            vector = vector.astype(dtype, copy=False)
        return vector if np.isfinite(vector).all() else np.nan_to_num(vector)


def _written_out(state: State, problem: Problem) -> State:
    """`state` in new full-length arrays, though it may be a start that was given as scalars."""
    (m, n), dtype = problem.A.shape, complex if problem.is_complex else float
    x, s = np.full(n, state.x, dtype), np.full(m, state.s, dtype)
    return State(x=x, x_var=np.full(n, state.x_var, float), s=s)
