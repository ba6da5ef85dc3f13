"""`Solver`, which runs a problem, or several together, one step at a time."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fastgamp.common import checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_point
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Batch, MatrixLike, SharedSweep, is_batch, prepare_batch, team_of
from fastgamp.methods import Method, Problem, State
from fastgamp.model.base import Mode, VectorDenoiser
from fastgamp.model.user import users_parts
from fastgamp.priors import Prior
from fastgamp.solver import several, split
from fastgamp.solver.batch import posing
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.problem import Damping, as_likelihood, as_prior, pose_each
from fastgamp.solver.result import Result
from fastgamp.solver.run import Run
from fastgamp.solver.runs import Runs, Stepper
from fastgamp.solver.stepsizes import Stepsize
from fastgamp.solver.stopping import Status

# The options' defaults
MAX_ITER = 2000
CHECKPOINT_EVERY = 50
DOUBLE_TOL = 1e-6
SINGLE_TOL = 1e-5  # about a hundred rounding errors of a float32 product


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
        A: MatrixLike | Batch,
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
        team = team_of(A)
        with team.together():
            max_iter = checks.count("max_iter", max_iter, least=0)
            checkpoint_every = checks.count("checkpoint_every", checkpoint_every)
            if tol is not None:
                tol = checks.number("tol", tol, checks.non_negative)
            checks.instance("checkpoint", checkpoint, str | os.PathLike | None, "a path")
            if not isinstance(init, Result | State | None):
                raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")

            # The models as they were given, in whose terms the result is stated
            prior = as_prior(prior)
            likelihood = as_likelihood(likelihood)
            self._users_models = [model for model in (prior, likelihood) if users_parts(model)]
            options: dict[str, Any] = {
                "mode": mode,
                "stepsize": stepsize,
                "damping": damping,
                "rotate": rotate,
                "threads": threads,
            }
            self._stepper: Stepper
            if isinstance(A, Batch) or is_batch(A):
                if checkpoint is not None:
                    raise ValueError("a batch takes no checkpoint; solve it in parts instead")
                batch = prepare_batch(A, threads)
                limits = _default_tol(batch.eps) if tol is None else tol, max_iter
                self._stepper = _for_batch(batch, prior, likelihood, method, init, limits, options)
                return

            problems = pose_each(A, prior, likelihood, **options)
            first = problems[0]
            tol = _default_tol(first.A.eps) if tol is None else tol
            if team.size > 1 and not team.agrees(
                (max_iter, tol, checkpoint_every, bool(checkpoint))
            ):
                # Or else they could stop at different iterations, and then wait for each other.
                raise ValueError(
                    "max_iter, tol and the checkpoint options must be the same on all ranks"
                )
            is_split = split.is_needed(first.A, likelihood)
            starts = _starts(init, problems, likelihood.n_problems, is_split)
            runs = [
                Run(problem._replace(tol=tol), method, start, A, progress)
                for problem, start in zip(problems, starts, strict=True)
            ]
            file = None
            if checkpoint is not None:
                file = Checkpoint(
                    Path(checkpoint),
                    first._replace(prior=prior, likelihood=likelihood),
                    method=method if isinstance(method, str) else method.name,
                    init=init,
                    stepsize=stepsize,
                )
            join = partial(_joined_columns, prior, likelihood, is_split)
            sweep = first.shared_sweep or SharedSweep(first.A)
            self._stepper = Runs(runs, join, sweep, team, (tol, max_iter), file, checkpoint_every)

    @property
    def tol(self) -> float:
        """The residual at which a problem has converged."""
        return self._stepper.tol

    @property
    def max_iter(self) -> int:
        """The most iterations that a problem takes."""
        return self._stepper.max_iter

    @max_iter.setter
    def max_iter(self, max_iter: int) -> None:
        self._stepper.max_iter = checks.count("max_iter", max_iter, least=0)

    @property
    def n_iter(self) -> int:
        """How many iterations have run."""
        return self._stepper.n_iter

    @property
    def method(self) -> str:
        """The method that takes the next step: of several problems, in the first that goes on."""
        return self._stepper.method

    @property
    def residual(self) -> float:
        """The last relative fixed-point residual: the largest, if there are several problems."""
        return self._stepper.residual

    @property
    def status(self) -> Status | None:
        """None while the run should go on, then the `Result`'s status."""
        return self._stepper.status

    @entry_point
    def step(self) -> float:
        """Run one iteration, and return its residual.

        A run may be stepped on after it has ended, unless it diverged: then a step does nothing.
        Of several problems, one that has ended waits for the others.
        """
        if self._users_models:
            self._warn_if_models_changed()
        self._stepper.step()
        return self._stepper.residual

    @entry_point
    def result(self) -> Result:
        """Return the result so far. It shares no memory with the solver, so the run can go on."""
        return self._stepper.outcome(is_last=False)()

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


def _default_tol(eps: float) -> float:
    is_single_precision = eps > 1e-10
    return SINGLE_TOL if is_single_precision else DOUBLE_TOL


def _starts(
    init: several.Init, problems: list[Problem], count: int, is_split: bool
) -> Sequence[several.Init]:
    """Return what each of the `problems` starts from, for a y of `count` columns."""
    m, n = problems[0].A.single.shape
    if count > len(problems):
        return [several.tied_start(init, (m, n), count)]
    if is_split:
        starts = several.independent_starts(init, (m // 2, n), count)
        return [split.real_start(start, m // 2) for start in starts]
    return several.independent_starts(init, (m, n), count)


def _joined_columns(
    prior: Prior, likelihood: Likelihood, is_split: bool, results: list[Result], spared_sweeps: int
) -> Result:
    """Return the result for all of y's columns, in the terms of the models that were given."""
    if likelihood.n_problems > len(results):
        return several.tied_result(results[0], prior, likelihood)
    if is_split:
        results = [split.complex_result(real, likelihood, c) for c, real in enumerate(results)]
    return several.joint_result(prior, likelihood, results, spared_sweeps, axis=1)


def _for_batch(
    A: Batch,
    prior: Prior,
    likelihood: Likelihood,
    method: str | type[Method],
    init: several.Init,
    limits: tuple[float, int],
    options: dict[str, Any],
) -> Stepper:
    """Return a batch's compiled run or, if that cannot serve, an ordinary run of each problem."""
    from fastgamp.solver.batch.run import begin_run  # late, since few programs need it

    tol, max_iter = limits
    posing.check_measurements(A, likelihood)

    def posed(k: int) -> Problem:
        return posing.pose_one(A, k, prior, likelihood, **options)._replace(tol=tol)

    first = posed(0)
    whole = posing.whole_problem(A, prior, likelihood, first)
    if route := posing.compiled_route(whole, method, first.rotate):
        may_refine = method == "auto" and route == ("gamp", "ep") and whole.steps.rows is None
        return begin_run(whole, route, init, max_iter, may_refine)
    runs = []
    for k, start in enumerate(posing.starts_of_each(init, whole)):
        problem = posed(k)
        runs.append(Run(problem, method, start, problem.A))
    join = partial(several.joint_result, prior, likelihood, axis=0)
    return Runs(runs, join, SharedSweep(first.A), first.A.team, limits)


# The package's own callers need these, which are functions so as to be no part of the public class.


def advance(solver: Solver) -> None:
    """Take a step, or several if that is faster, when nobody is to see those between."""
    if solver._users_models:  # noqa: SLF001
        solver._warn_if_models_changed()  # noqa: SLF001
    stepper_of(solver).advance()


def stepper_of(solver: Solver) -> Stepper:
    """Return what a solver steps."""
    return solver._stepper  # noqa: SLF001


def run_to_end(solver: Solver, on_step: Callable[[], object] = lambda: None) -> Result:
    """Step a solver to its end and return its result, with none of `solve`'s warnings."""
    while solver.status is None:
        solver.step()
        on_step()
    return solver.result()
