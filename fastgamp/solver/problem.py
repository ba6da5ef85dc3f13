"""Turns the caller's arguments into a `Problem` whose parts fit together."""

from typing import Any, Literal

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import (
    Kronecker,
    Matrix,
    MatrixLike,
    Meter,
    SharedSweep,
    Team,
    prepare_single,
    team_of,
    thread_count,
)
from fastgamp.methods import Problem
from fastgamp.model.base import Mode, Model, Plain, VectorDenoiser
from fastgamp.priors import PlugAndPlay, Prior
from fastgamp.solver import split
from fastgamp.solver.stepsizes import Stepsize, stepsize_rule

Theta = float | tuple[float, float]
Damping = Literal["auto"] | Theta


def pose(
    A: MatrixLike,
    prior: Prior | VectorDenoiser,
    likelihood: Likelihood,
    mode: Mode,
    stepsize: Stepsize = "vector",
    damping: Damping = "auto",
    threads: int | None = None,
    rotate: bool | None = None,
) -> Problem:
    """Prepare A and return the problem, or raise if the models or the options do not suit it."""
    # What is wrong whatever the matrix is comes first, before any time is spent on preparing that.
    is_automatic = isinstance(damping, str) and damping == "auto"
    thetas = None if is_automatic else theta_pair(damping)
    checks.instance("rotate", rotate, bool | np.bool | None, "True, False or None")
    prior = as_prior(prior)
    likelihood = as_likelihood(likelihood)
    prior.check_use(mode, is_complex=False)
    likelihood.check_use(mode, is_complex=False)

    matrix = prepare_single(A, threads)
    m, n = matrix.shape
    threads = matrix.threads if threads is None and matrix.team.size > 1 else thread_count(threads)
    if split.is_needed(matrix, likelihood):
        likelihood = split.real_likelihood(matrix, prior, likelihood)
    likelihood.check_size(m, f"A has {m} rows")
    prior.check_size(n, f"A has {n} columns")
    is_complex_here = matrix.layout.is_complex or prior.is_complex or likelihood.is_complex
    is_complex = bool(matrix.team.total(is_complex_here))
    prior.check_use(mode, is_complex)
    likelihood.check_use(mode, is_complex)

    return Problem(
        A=matrix,
        prior=prior,
        likelihood=likelihood,
        mode=mode,
        layout=Layout(is_complex),
        threads=threads,
        steps=stepsize_rule(stepsize, matrix, skip_empty=is_automatic),
        damping=thetas,
        rotate=rotate,
        meter=Meter(0.0 if matrix is A else matrix.set_up_sweeps),
        memo=matrix.memo if matrix is A else None,
    )


def pose_each(
    A: MatrixLike,
    prior: Prior | VectorDenoiser,
    likelihood: Likelihood,
    threads: int | None,
    **options: Any,
) -> list[Problem]:
    """Return a problem for each of y's columns, or one for all if a model ties them together.

    The `options` are those of `pose`.
    """
    count = likelihood.n_problems
    _check_same_likelihood(team_of(A), likelihood)
    if count == 1:
        return [pose(A, prior, likelihood, threads=threads, **options)]

    prior = as_prior(prior)
    matrix = prepare_single(A, threads)
    m, _ = _data_shape(matrix)
    likelihood.check_size(m, f"A has {m} rows")
    if prior.traits.by_column and likelihood.traits.by_column:
        problems = _pose_independent(matrix, prior, likelihood, threads=threads, **options)
    else:
        problems = [_pose_tied(matrix, prior, likelihood, threads=threads, **options)]
    if matrix is not A:
        problems[0].meter.sweeps += matrix.set_up_sweeps
        problems = [problem._replace(memo=None) for problem in problems]
    return problems


def _pose_independent(
    A: Matrix, prior: Prior, likelihood: Likelihood, **options: Any
) -> list[Problem]:
    m, n = _data_shape(A)
    count = likelihood.n_problems
    shared_sweep = SharedSweep(A) if A.takes_several else None
    problems = []
    for c in range(count):
        problem = pose(A, prior.column(c, (n, count)), likelihood.column(c, (m, count)), **options)
        problems.append(problem._replace(shared_sweep=shared_sweep))
    return problems


def _pose_tied(A: Matrix, prior: Prior, likelihood: Likelihood, **options: Any) -> Problem:
    """Return one problem for all of y's columns, whose matrix is the Kronecker product with I."""
    if A.is_split:
        raise ValueError(f"{split.REASON}, and so cannot serve models that tie columns together")
    m, n = A.shape
    count = likelihood.n_problems
    prior.check_columns((n, count), f"x has shape {n, count}")
    flat_prior = prior.flattened((n, count))
    flat_likelihood = likelihood.flattened((m, count))
    meter = Meter()
    problem = pose(Kronecker(A, count, meter), flat_prior, flat_likelihood, **options)
    return problem._replace(meter=meter, memo=A.memo.setdefault((Kronecker, count), {}))


def _data_shape(A: Matrix) -> tuple[int, int]:
    """Return the shape of A as the caller knows it, before complex rows were split in two."""
    m, n = A.shape
    return (m // 2, n) if A.is_split else (m, n)


def _check_same_likelihood(team: Team, likelihood: Likelihood) -> None:
    """Raise if the processes' likelihoods differ so much that they would take different steps."""
    if team.size == 1:
        return
    traits = likelihood.traits._replace(smooth=True)  # which may depend on each one's own rows
    if not team.agrees((likelihood.n_problems, len(likelihood.parts()), *traits)):
        raise ValueError("the likelihood's kind and shape must be the same on all ranks")


def theta_pair(damping: Damping) -> tuple[float, float]:
    """Check a numeric `damping`, and return its (theta_s, theta_x)."""
    usage = f"a fixed damping must be a number in (0, 1] or a pair of them; got {damping!r}"
    if isinstance(damping, str):
        raise ValueError(usage)
    pair = damping if np.iterable(damping) else (damping, damping)
    thetas = [checks.number("damping", theta) for theta in pair]
    if len(thetas) != 2 or not all(0 < theta <= 1 for theta in thetas):
        raise ValueError(usage)
    return thetas[0], thetas[1]


def as_prior(prior: object) -> Prior:
    """Check the `prior` argument and return it. A plain function becomes a `PlugAndPlay` prior."""
    if callable(prior) and not isinstance(prior, type):
        return PlugAndPlay(prior)
    return _checked_model("prior", prior, Prior)


def as_likelihood(likelihood: object) -> Likelihood:
    """Check the `likelihood` argument and return it."""
    return _checked_model("likelihood", likelihood, Likelihood)


def _checked_model(name: str, model: object, kind: type[Plain]) -> Plain:
    if not isinstance(model, kind):
        given = model.title if isinstance(model, Model) else model
        raise TypeError(f"{name} must be one of fastgamp.{name}s; got {given!r}")
    return model.current()
