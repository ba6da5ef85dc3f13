"""From the caller's arguments to a `Problem` whose parts fit together."""

from typing import Any, Literal

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import (
    Kronecker,
    MatrixLike,
    Meter,
    SharedSweep,
    prepare,
    team_of,
    thread_count,
)
from fastgamp.methods import Problem
from fastgamp.model.base import Mode, Model, Plain, VectorDenoiser
from fastgamp.priors import PlugAndPlay, Prior
from fastgamp.solver import split
from fastgamp.solver.stepsizes import Stepsize, profiles_for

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
    """Prepare A, and raise unless the models and the options suit it."""
    # What is wrong whatever the matrix comes first, before any time is spent on that.
    thetas = None if isinstance(damping, str) and damping == "auto" else theta_pair(damping)
    checks.instance("rotate", rotate, bool | np.bool | None, "True, False or None")
    prior, likelihood = as_prior(prior), _model("likelihood", likelihood, Likelihood)
    prior.check_use(mode, is_complex=False)
    likelihood.check_use(mode, is_complex=False)

    matrix = prepare(A, threads=threads)
    (m, n), team = matrix.shape, matrix.team
    threads = matrix.threads if threads is None and team.size > 1 else thread_count(threads)
    if split.applies(matrix, likelihood):
        likelihood = split.likelihood_in_parts(matrix, prior, likelihood)
    likelihood.check_size(m, f"A has {m} rows")
    prior.check_size(n, f"A has {n} columns")
    is_complex = matrix.layout.is_complex or prior.is_complex or likelihood.is_complex
    layout = Layout(bool(team.total(is_complex)))
    prior.check_use(mode, layout.is_complex)
    likelihood.check_use(mode, layout.is_complex)

    steps = profiles_for(stepsize, matrix, skip_empty=thetas is None)
    meter = Meter(0.0 if matrix is A else matrix.set_up_sweeps)
    return Problem(matrix, prior, likelihood, mode, layout, threads, steps, thetas, rotate, meter)


def pose_each(
    A: MatrixLike,
    prior: Prior | VectorDenoiser,
    likelihood: Likelihood,
    threads: int | None,
    **options: Any,
) -> list[Problem]:
    """`pose` the problem of each of y's columns, or one for all if a model ties them together."""
    count, team = _model("likelihood", likelihood, Likelihood).n_problems, team_of(A)
    if team.size > 1:
        form = count, len(likelihood.parts()), *likelihood.traits._replace(smooth=True)
        if not team.agrees(form):
            raise ValueError("the likelihood's kind and shape must be the same on all ranks")
    if count == 1:
        return [pose(A, prior, likelihood, threads=threads, **options)]
    priors, matrix, problems = as_prior(prior), prepare(A, threads=threads), []
    (m, n), options = matrix.shape, options | {"threads": threads}
    m //= 1 + matrix.is_split
    likelihood.check_size(m, f"A has {m} rows")
    if priors.traits.by_column and likelihood.traits.by_column:
        shared_sweep = SharedSweep(matrix) if matrix.takes_several else None
        for c in range(count):
            models = priors.column(c, (n, count)), likelihood.column(c, (m, count))
            problems.append(pose(matrix, *models, **options)._replace(shared_sweep=shared_sweep))
    elif matrix.is_split:
        raise ValueError(f"{split.WHY}, and so cannot serve models that tie columns together")
    else:
        priors.check_columns((n, count), f"x has shape {n, count}")
        models, meter = (priors.flattened((n, count)), likelihood.flattened((m, count))), Meter()
        whole = Kronecker(matrix, count, meter)
        problems.append(pose(whole, *models, **options)._replace(meter=meter))
    problems[0].meter.sweeps += 0.0 if matrix is A else matrix.set_up_sweeps
    return problems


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
    """The checked argument, which may be a plain function."""
    if callable(prior) and not isinstance(prior, type):
        return PlugAndPlay(prior)
    return _model("prior", prior, Prior)


def _model(name: str, model: object, kind: type[Plain]) -> Plain:
    if not isinstance(model, kind):
        found = model.title if isinstance(model, Model) else model
        raise TypeError(f"{name} must be one of fastgamp.{name}s; got {found!r}")
    return model.current()
