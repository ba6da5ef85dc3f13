"""A run of GAMP, one step at a time."""

from array import array
from typing import Any

import numpy as np

from fastgamp import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.prepare import prepare, thread_count
from fastgamp.matrices.products import Products
from fastgamp.model import Mode
from fastgamp.priors import Prior
from fastgamp.solver.damping import AutoDamping, Damping, FixedDamping, Policy, fixed_thetas
from fastgamp.solver.iteration import Iteration
from fastgamp.solver.problem import check_fit, check_kinds, starting_state
from fastgamp.solver.result import History, Result, State, Status
from fastgamp.solver.stepsizes import Stepsize, profiles_for
from fastgamp.solver.stopping import Monitor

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
        prior: Prior,
        likelihood: Likelihood,
        *,
        mode: Mode = "mmse",
        stepsize: Stepsize = "vector",
        damping: Damping = "auto",
        max_iter: int = MAX_ITER,
        tol: float | None = None,
        init: Result | State | None = None,
        threads: int | None = None,
    ) -> None:
        check_kinds(prior, likelihood, mode)
        thetas, self._threads = fixed_thetas(damping), thread_count(threads)
        self.max_iter = checks.count("max_iter", max_iter, least=0)
        if tol is not None:
            tol = checks.non_negative("tol", checks.number("tol", tol))

        self._A = A = prepare(A, threads=self._threads)
        is_complex = check_fit(A, prior, likelihood, mode)
        start = starting_state(init, A, prior, is_complex)
        profiles = profiles_for(stepsize, A, skip_empty=thetas is None)
        self._prior, self._likelihood = prior, likelihood
        self._iteration = Iteration(
            A, prior, likelihood, mode, profiles, start, 1 + is_complex, self._threads
        )
        self._monitor = Monitor(A.dtype, self._iteration.x_var_sum)
        self._policy: Policy
        if thetas is None:
            resumed = isinstance(init, Result) and init.n_iter
            theta = float(init.history.damping[-1]) if resumed else 1.0  # type: ignore[union-attr]
            self._policy = AutoDamping(theta)
        else:
            self._policy = FixedDamping(*thetas)

        self.tol = (1e-5 if np.finfo(A.dtype).bits == 32 else 1e-6) if tol is None else tol
        self.status: Status | None = None if self.max_iter else "max_iter"
        self.n_iter, self.residual = 0, float("inf")
        self._history = array("d")  # a callback has it copied at every step
        self._has_outputs = self._must_restart = False

    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped past "converged" or "max_iter". After "diverged" a step does nothing.
        """
        if self.status == "diverged":
            return self.residual
        if self._must_restart:
            self._iteration.restart()
        thetas, monitor = self._policy.thetas, self._monitor
        rows, columns = self._iteration.step(thetas)
        self._has_outputs = monitor.is_finite(rows, columns)
        if not self._has_outputs:
            self._iteration.rows.undo()
            self._iteration.columns.undo()
            self.status = "diverged"
            return self.residual

        self.residual = residual = monitor.residual(rows, columns, thetas.x_var)
        self.n_iter += 1
        self._history.extend((residual, thetas.s, thetas.x))
        self._must_restart = self._policy.observe(rows, columns, residual)
        must_go_on = not self.tol and self.n_iter < self.max_iter
        if self.tol and residual <= self.tol:
            self.status = "converged"
        elif monitor.has_blown_up(columns) and not (self._must_restart or must_go_on):
            self.status = "diverged"
        else:
            self.status = "max_iter" if self.n_iter >= self.max_iter else None
        return residual

    def result(self) -> Result:
        """The result so far. It shares no memory with the solver, so the run can go on."""
        state, messages = self._iteration.state(), None
        if self._has_outputs:
            messages = rows, columns = (
                self._iteration.rows.message(),
                self._iteration.columns.message(),
            )
            (x, x_var), (z, z_var) = columns.outputs()[0], rows.outputs()[1]
        else:
            x, x_var = state.x, state.x_var
            z, z_var = Products(self._A, np.iscomplexobj(x), self._threads).forward(x, x_var)
        cast = self._cast
        return Result(
            x=cast(x),
            x_var=cast(x_var),
            z=cast(z),
            z_var=cast(z_var),
            status=self.status or "stopped",
            history=History(*np.array(self._history).reshape(-1, 3).T),
            state=State(x=cast(state.x), x_var=cast(state.x_var), s=cast(state.s)),
            prior=self._prior,
            likelihood=self._likelihood,
            _messages=messages,
        )

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        """A finite copy in the matrix's precision."""
        real = np.finfo(self._A.dtype).dtype
        with np.errstate(over="ignore"):
            copy = vector.astype(np.result_type(real, 1j) if np.iscomplexobj(vector) else real)
        return copy if np.isfinite(copy).all() else np.nan_to_num(copy)
