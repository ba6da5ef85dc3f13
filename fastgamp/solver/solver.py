"""`Solver`, which runs a problem, or those of y's columns together, one step at a time."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from fastgamp.common import checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_point
from fastgamp.common.records import Record, Saved
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix, MatrixLike, SharedSweep, team_of
from fastgamp.methods import Method, State
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.model.user import users_parts
from fastgamp.priors import Prior
from fastgamp.solver import several, split
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.problem import Damping, as_prior, pose_each
from fastgamp.solver.result import Result
from fastgamp.solver.run import Run
from fastgamp.solver.stepsizes import Stepsize
from fastgamp.solver.stopping import Status, verdict, worst_status

# The options' defaults
MAX_ITER = 2000
CHECKPOINT_EVERY = 50
DOUBLE_TOL = 1e-6
SINGLE_TOL = 1e-5  # about a hundred rounding errors of a float32 product

_UNGUARDED = nullcontext()


class Solver:
    """A run for callers who own the outer loop.

    It takes the problem and options of `solve`, except `callback`. It gives no warning about its
    answer. `progress` concerns only the run that learns a mode's parameters before the first step.

    Examples
    --------
    >>> solver = Solver(A, prior, likelihood)
    >>> while solver.status is None:
    ...     solver.step()
    >>> result = solver.result()
    """

    @entry_point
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
        progress: bool | None = False,
        threads: int | None = None,
        rotate: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int = CHECKPOINT_EVERY,
    ) -> None:
        self._team = team_of(A)
        with self._team.together():
            self.max_iter = checks.count("max_iter", max_iter, least=0)
            self._checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
            if tol is not None:
                tol = checks.number("tol", tol, checks.non_negative)
            checks.instance("checkpoint", checkpoint, str | os.PathLike | None, "a path")
            problems = pose_each(
                A,
                prior,
                likelihood,
                threads,
                mode=mode,
                stepsize=stepsize,
                damping=damping,
                rotate=rotate,
            )
            first = problems[0]
            self.tol = _default_tol(first.A) if tol is None else tol
            self._check_same_limits(has_checkpoint=bool(checkpoint))

            # The models as they were given, in whose terms the result is stated
            self._prior = as_prior(prior)
            self._likelihood = likelihood.current()
            self._users_models = [
                model for model in (self._prior, self._likelihood) if users_parts(model)
            ]
            self._is_split = split.is_needed(first.A, likelihood)
            self._is_tied = likelihood.n_problems > len(problems)

            starts = self._starts(init, first.A.single.shape)
            self._runs = [
                Run(problem._replace(tol=self.tol), method, start, A, progress)
                for problem, start in zip(problems, starts, strict=True)
            ]
            self._shared_sweep = first.shared_sweep or SharedSweep(first.A)
            self._is_between_steps = False  # until a first step has left a state worth saving
            self._checkpoint: Checkpoint | None = None
            if checkpoint is None:
                self._start(saved=None)
                return
            self._checkpoint = Checkpoint(
                Path(checkpoint),
                first._replace(prior=self._prior, likelihood=likelihood),
                method=method if isinstance(method, str) else method.name,
                init=init,
                stepsize=stepsize,
            )
            with self._checkpoint.resuming() as saved:
                self._start(saved)

    @property
    def n_iter(self) -> int:
        """How many iterations have run."""
        return max(run.statistics.n_iter for run in self._runs)

    @property
    def method(self) -> str:
        """The method that takes the next step: of several problems, in the first that goes on."""
        running = (run for run in self._runs if self._status_of(run) is None)
        return next(running, self._runs[0]).method

    @property
    def residual(self) -> float:
        """The last relative fixed-point residual: the largest, if there are several problems."""
        return max([run.statistics.residual for run in self._runs])

    @property
    def status(self) -> Status | None:
        """None while the run should go on, then the `Result`'s status."""
        statuses: list[Status] = []
        for run in self._runs:
            status = self._status_of(run)
            if status is None:
                return None
            statuses.append(status)
        return worst_status(statuses)

    @entry_point
    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        Of several problems, one that has ended waits for the others.
        """
        steps = [run.step for run in self._runs if self._status_of(run) is None]
        if not steps:
            steps = [run.step for run in self._runs if self._status_of(run) != "diverged"]
        if self._users_models:
            self._warn_if_models_changed()
        if not steps:
            return self.residual
        with self._saving_on_interrupt(), self._team.together():
            self._is_between_steps = False
            self._shared_sweep.step(steps)
            self._is_between_steps = True
            if self._team.size > 1 and self.status is not None:
                for run in self._runs:
                    run.measure_together(self._status_of(run), self.tol)
            if self._checkpoint is not None:
                is_due = self.status is not None or self.n_iter % self._checkpoint_every == 0
                self._checkpoint.offer(self._to_arrays, is_due)
        return self.residual

    @entry_point
    def result(self) -> Result:
        """Return the result so far. It shares no memory with the solver, so the run can go on."""
        return self._outcome(is_last=False)()

    def _check_same_limits(self, has_checkpoint: bool) -> None:
        """Raise if processes could stop at different iterations, and then wait for each other."""
        limits = self.max_iter, self.tol, self._checkpoint_every, has_checkpoint
        if self._team.size > 1 and not self._team.agrees(limits):
            raise ValueError(
                "max_iter, tol and the checkpoint options must be the same on all ranks"
            )

    def _starts(self, init: several.Init, shape: tuple[int, int]) -> Sequence[several.Init]:
        """Return what each run starts from, on a prepared matrix of this `shape`."""
        if not isinstance(init, Result | State | None):
            raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
        m, n = shape
        count = self._likelihood.n_problems
        if self._is_tied:
            return [several.tied_start(init, (m, n), count)]
        if self._is_split:
            starts = several.independent_starts(init, (m // 2, n), count)
            return [split.real_start(start, m // 2) for start in starts]
        return several.independent_starts(init, (m, n), count)

    def _status_of(self, run: Run) -> Status | None:
        return verdict(run.statistics, self.tol, self.max_iter)

    def _warn_if_models_changed(self) -> None:
        """Warn, at most once, if a user's function now reads other values than it did."""
        if all(model.current() is model for model in self._users_models):
            return
        self._users_models = []
        warn_caller(
            "a value that a custom denoiser reads has changed, but this run keeps the one it began"
            " with",
            RuntimeWarning,
        )

    def _outcome(self, is_last: bool) -> Callable[[], Result]:
        """Return a function that makes the result so far, as `Run.outcome` does for one run."""
        outcomes = [run.outcome(self._status_of(run), self.tol, is_last) for run in self._runs]
        # The function must not refer to `self`, which would keep the runs' buffers alive.
        prior = self._prior
        likelihood = self._likelihood
        is_tied = self._is_tied
        is_split = self._is_split
        spared_sweeps = self._shared_sweep.spared

        def make_result() -> Result:
            results = [outcome() for outcome in outcomes]
            if is_tied:
                return several.tied_result(results[0], prior, likelihood)
            if is_split:
                results = [
                    split.complex_result(real, likelihood, c) for c, real in enumerate(results)
                ]
            return several.joint_result(results, prior, likelihood, spared_sweeps)

        return make_result

    def _saving_on_interrupt(self) -> AbstractContextManager[None]:
        if self._checkpoint is None:
            return _UNGUARDED
        return self._checkpoint.guarding(
            lambda: self._to_arrays() if self._is_between_steps else None
        )

    def _to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        if len(self._runs) == 1:
            return self._runs[0].to_arrays()
        return {
            "problems": {str(c): run.to_arrays() for c, run in enumerate(self._runs)},
            "course": {"n_iter": self.n_iter},
            "spared": self._shared_sweep.spared,
        }

    def _start(self, saved: Saved | None) -> None:
        """Take each run to its start, or to where `_to_arrays` left off."""
        if saved is None or len(self._runs) == 1:
            for run in self._runs:
                run.start(saved)
            return
        for c, run in enumerate(self._runs):
            run.start(saved.under(f"problems.{c}"))
        self._shared_sweep.spared = saved.like("spared", 0)


def _default_tol(A: Matrix) -> float:
    is_single_precision = A.eps > 1e-10
    return SINGLE_TOL if is_single_precision else DOUBLE_TOL


# The package's own callers need these, which are functions so as to be no part of the public class.


def last_outcome(solver: Solver) -> Callable[[], Result]:
    """Return a function that makes the result from the solver's arrays, with no copy of them.

    The solver must take no further step.
    """
    return solver._outcome(is_last=True)  # noqa: SLF001


def saving_on_interrupt(solver: Solver) -> AbstractContextManager[None]:
    """Return a block in which Ctrl-C writes the solver's checkpoint, if it has one."""
    return solver._saving_on_interrupt()  # noqa: SLF001


def run_to_end(solver: Solver, on_step: Callable[[], object] = lambda: None) -> Result:
    """Step a solver to its end and return its result, with none of `solve`'s warnings."""
    while solver.status is None:
        solver.step()
        on_step()
    return solver.result()
