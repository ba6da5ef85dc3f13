"""Turns the caller's arguments into a `BatchProblem`, and chooses its route."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Batch, Team
from fastgamp.methods import Method, Problem, State
from fastgamp.methods.batch.problem import BatchProblem
from fastgamp.model import batch
from fastgamp.model.base import Parameter
from fastgamp.priors import Prior
from fastgamp.solver.problem import pose
from fastgamp.solver.result import Result
from fastgamp.solver.several import Init, JointResult
from fastgamp.solver.stepsizes import scalar_steps

# A larger matrix and its packed copy leave a core's cache. Its sweep then takes longer than the
# Python around it, and the threads can share that sweep, so the problems run one after another.
MAX_ENTRIES = 250_000


def check_measurements(A: Batch, likelihood: Likelihood) -> None:
    """Raise unless the likelihood has measurements for each problem, which must not broadcast."""
    count, m, _ = A.shape
    if count > 1 and not likelihood.has_shape((count, m)):
        shapes = (
            shape for part in likelihood.parts() for shape in part.model.given_shapes.values()
        )
        raise ValueError(
            f"A holds {count} problems of {m} rows each, so y must have shape {count, m}; got"
            f" {next(shapes)}"
        )


def pose_one(A: Batch, k: int, prior: Prior, likelihood: Likelihood, **options: Any) -> Problem:
    """Return problem k by itself. The `options` are those of `pose`."""
    count, m, n = A.shape
    return pose(A[k], prior.in_batch((count, n), k), likelihood.in_batch((count, m), k), **options)


def whole_problem(A: Batch, prior: Prior, likelihood: Likelihood, first: Problem) -> BatchProblem:
    """Return the batch of problems whose `first` has been posed, and has shown the options."""
    for model in (prior, likelihood):  # whose values in the other problems may not suit the mode
        for part in model.parts():
            part.model.check_mode(first.mode)
    steps = first.steps
    if steps.mean_square is not None:
        steps = scalar_steps(A.squares, Team(), skip_empty=first.damping is None)
    return BatchProblem(
        A,
        prior,
        likelihood,
        first.mode,
        Layout(A.layout.is_complex or prior.is_complex or likelihood.is_complex),
        min(first.threads, len(A)),
        steps,
        first.damping,
        first.tol,
    )


def compiled_route(
    problem: BatchProblem, method: str | type[Method], rotate: bool | None
) -> tuple[str, ...]:
    """Return the methods that the compiled loop runs in turn, or none if it cannot serve."""
    if not _suits_compiled_loop(problem):
        return ()
    may_use_ep = problem.damping is None and rotate is not False
    if method == "gamp" and not rotate:
        return ("gamp",)
    if method == "ep" and may_use_ep:
        return ("ep",)
    if method != "auto" or rotate:
        return ()
    if problem.damping is not None:
        return ("gamp",)

    # EP is exact for Gaussian models, and it learns a Gaussian prior by the true evidence.
    prior, likelihood = problem.prior.traits, problem.likelihood.traits
    if prior.gaussian and likelihood.gaussian:
        return ("ep",) if may_use_ep else ()
    if problem.mode == "map":  # where only Newton's method can vouch for the optimum
        return ()
    if prior.gaussian and likelihood.convex and problem.learns:
        return ("ep",) if may_use_ep else ()
    return ("gamp", "ep") if may_use_ep else ("gamp",)


def _suits_compiled_loop(problem: BatchProblem) -> bool:
    """Return True if the problems are small, and each step needs only their entries' denoisers."""
    _, m, n = problem.A.shape
    models = problem.prior, problem.likelihood
    parts = [part.model for model in models for part in model.parts()]
    return (
        m * n <= MAX_ENTRIES
        and not problem.steps.are_fixed
        and all(model.traits.separable for model in models)
        and not problem.likelihood.traits.magnitude_only  # which needs a spectral start
        and not any(part.tables and part.unknown for part in parts)  # which all entries share
    )


def first_state(init: Init, problem: BatchProblem) -> State:
    """Return what `init` gives of the start, checked, with a row for each problem."""
    if isinstance(init, Result) and init.x.ndim > 1 and init.x.shape != problem.x_shape:
        raise ValueError(f"init has an x of shape {init.x.shape}; it must be {problem.x_shape}")
    state = init.state if isinstance(init, Result) else init or State()

    def checked(name: str, shape: batch.Shape, check: Callable[..., Parameter]) -> Parameter:
        value = getattr(state, name)
        if value is None:
            return None
        label = f"init.{name}"
        array = batch.broadcast(label, checks.numeric_array(label, value), shape)
        checks.require(label, array, np.isfinite(array), "finite")
        return check(label, array)

    def of_type(label: str, array: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(array) and not problem.layout.is_complex:
            raise TypeError(f"{label} must be real; got {array.dtype}")
        return array

    def non_negative(label: str, array: np.ndarray) -> np.ndarray:
        return checks.require(label, array, np.isreal(array) & (array.real >= 0), "at least 0").real

    return State(
        x=checked("x", problem.x_shape, of_type),
        x_var=checked("x_var", problem.x_shape, non_negative),
        s=checked("s", problem.z_shape, of_type),
    )


def starts_of_each(init: Init, problem: BatchProblem) -> Sequence[Init]:
    """Return what each problem starts from, if they run one after another."""
    state = first_state(init, problem)
    count = len(problem.A)
    if isinstance(init, JointResult):
        return init.problems
    if not isinstance(init, State):
        return [init] * count
    arrays = vars(state).items()
    return [
        State(**{name: array[k] for name, array in arrays if array is not None})
        for k in range(count)
    ]
