"""A run, one step at a time."""

import os
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

from fastgamp.common import checks
from fastgamp.common.records import Record, Saved
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import MatrixLike, SharedSweep, Team, team_of
from fastgamp.methods import Method, State
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.model.user import users_parts
from fastgamp.priors import Prior
from fastgamp.solver import joint, split, tied
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.policy import Status, verdict, worst
from fastgamp.solver.problem import Damping, as_prior, pose_each
from fastgamp.solver.result import Result
from fastgamp.solver.review import Review
from fastgamp.solver.run import Run
from fastgamp.solver.stepsizes import Stepsize

# The second is some hundred roundings of a float32 product.
DOUBLE_TOL = 1e-6
SINGLE_TOL = 1e-5

MAX_ITER, CHECKPOINT_EVERY = 2000, 50

_STALE = (
    "a value that a custom denoiser reads has changed, but this run keeps the one it began with"
)


class Solver:
    """A run for callers who own the outer loop.

    It takes the problem and options of `solve`, except `callback` and `progress`. It gives no
    warning about its answer.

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
            options = {"mode": mode, "stepsize": stepsize, "damping": damping, "rotate": rotate}
            problems = pose_each(A, prior, likelihood, threads, **options)
            first, self._models = problems[0], (as_prior(prior), likelihood.current())
            self._users_models = [model for model in self._models if users_parts(model)]
            self._is_between_steps = False  # or before the first
            default = SINGLE_TOL if first.A.eps > 1e-10 else DOUBLE_TOL
            self.tol = default if tol is None else tol
            _check_agreement(self._team, self.max_iter, self.tol, self._interval, bool(checkpoint))

            if not isinstance(init, Result | State | None):
                raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
            (m, n), self._is_split = first.A.single.shape, split.applies(first.A, likelihood)
            given = init, (m := m // (1 + self._is_split), n), likelihood.n_problems
            self._is_tied = likelihood.n_problems > len(problems)
            starts = [tied.start(*given)] if self._is_tied else joint.starts(*given)
            starts = [split.start(own, m) for own in starts] if self._is_split else starts
            pairs = zip(problems, starts, strict=True)
            review = Review(A, first, method)
            self._runs = [Run(own._replace(tol=self.tol), method, at, review) for own, at in pairs]
            self._shared_sweep, self._checkpoint = first.shared_sweep or SharedSweep(first.A), None
            if checkpoint is not None:
                name, path = getattr(method, "name", str(method)), Path(checkpoint)
                asked = first._replace(prior=self._models[0], likelihood=likelihood)
                self._checkpoint = Checkpoint(path, asked, name, init=init, stepsize=stepsize)
            with self._checkpoint.resuming() if self._checkpoint else nullcontext() as saved:
                self._start(saved)

    @property
    def n_iter(self) -> int:
        """How many iterations have run."""
        return max(run.course.n_iter for run in self._runs)

    @property
    def residual(self) -> float:
        """The last relative fixed-point residual: the largest, if there are several problems."""
        return max([run.course.residual for run in self._runs])

    @property
    def status(self) -> Status | None:
        """None while the run should go on, then the `Result`'s status."""
        ended: list[Status] = []
        for run in self._runs:
            if (status := self._status_of(run)) is None:
                return None
            ended.append(status)
        return worst(ended)

    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        Of several problems, one that has ended waits for the others.
        """
        steps = [run.step for run in self._runs if not self._status_of(run)]
        steps = steps or [run.step for run in self._runs if self._status_of(run) != "diverged"]
        if any(model.current() is not model for model in self._users_models):
            self._users_models = []
            warnings.warn(_STALE, RuntimeWarning, stacklevel=2)
        if steps:
            with self._saving_on_interrupt(), self._team.together():
                self._is_between_steps = False
                self._shared_sweep.step(steps)
                self._is_between_steps = True
                for run in self._runs if self._team.size > 1 and self.status else ():
                    run.judge(self._status_of(run), self.tol)
                if self._checkpoint:
                    is_due = self.status is not None or self.n_iter % self._interval == 0
                    self._checkpoint.offer(self._state, is_due)
        return self.residual

    def result(self) -> Result:
        """The result so far. It shares no memory with the solver, so the run can go on."""
        return self._outcome(is_last=False)()

    def _saving_on_interrupt(self) -> AbstractContextManager[None]:
        if not self._checkpoint:
            return nullcontext()
        return self._checkpoint.guarding(lambda: self._state() if self._is_between_steps else None)

    def _status_of(self, run: Run) -> Status | None:
        return verdict(run.course, self.tol, self.max_iter)

    def _outcome(self, is_last: bool) -> Callable[[], Result]:
        """See `Run.outcome`."""
        outcomes = [run.outcome(self._status_of(run), self.tol, is_last) for run in self._runs]
        models, spared = self._models, self._shared_sweep.spared
        if self._is_tied:
            return lambda: tied.in_columns(outcomes[0](), *models)
        if self._is_split:
            outcomes = [
                partial(split.in_pairs, own, models[1], c) for c, own in enumerate(outcomes)
            ]
        return lambda: joint.joined([outcome() for outcome in outcomes], *models, spared)

    def _state(self) -> Record:
        if len(self._runs) == 1:
            return self._runs[0].state()
        each = {str(c): run.state() for c, run in enumerate(self._runs)}
        return {
            "problems": each,
            "course": {"n_iter": self.n_iter},
            "spared": self._shared_sweep.spared,
        }

    def _start(self, saved: Saved | None) -> None:
        is_joint = len(self._runs) > 1
        for c, run in enumerate(self._runs):
            run.start(saved.under(f"problems.{c}") if saved and is_joint else saved)
        if saved and is_joint:
            self._shared_sweep.spared = saved.like("spared", 0)


def last_outcome(solver: Solver) -> Callable[[], Result]:
    """A function that makes the result out of the solver's own arrays, once it has been let go."""
    return solver._outcome(is_last=True)  # noqa: SLF001


def saving_on_interrupt(solver: Solver) -> AbstractContextManager[None]:
    """A block in which Ctrl-C writes the solver's checkpoint, if it has one."""
    return solver._saving_on_interrupt()  # noqa: SLF001


def finished(solver: Solver, on_step: Callable[[], object] = lambda: None) -> Result:
    """The result after all its steps, with none of `solve`'s warnings."""
    while solver.status is None:
        solver.step()
        on_step()
    return solver.result()


def _check_agreement(team: Team, *limits: float) -> None:
    """Processes that stopped at different iterations would wait for each other."""
    if team.size > 1 and not team.agrees(limits):
        raise ValueError("max_iter, tol and the checkpoint options must be the same on all ranks")
