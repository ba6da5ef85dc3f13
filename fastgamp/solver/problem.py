"""Checks that a problem's parts fit together, and finds where its run starts."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.prepare import prepare, thread_count
from fastgamp.model import Mode
from fastgamp.priors import Prior
from fastgamp.solver.result import Result, State


class Problem(NamedTuple):
    """A problem whose parts have been checked to fit."""

    A: Matrix
    prior: Prior
    likelihood: Likelihood
    mode: Mode
    is_complex: bool
    threads: int

    @property
    def precision(self) -> float:
        """The relative error of a product with A."""
        return float(np.finfo(self.A.dtype).eps)


def _check_kinds(prior: Any, likelihood: Any, mode: Mode) -> None:
    """Raise for what is wrong whatever the matrix, before any time is spent on that."""
    for name, model, kind in (("prior", prior, Prior), ("likelihood", likelihood, Likelihood)):
        if not isinstance(model, kind):
            found = getattr(model, "_title", None) if not isinstance(model, type) else None
            raise TypeError(f"{name} must be one of fastgamp.{name}s; got {found or model!r}")
        model._check_use(mode, is_complex=False)


def check_fit(A: Any, prior: Prior, likelihood: Likelihood, mode: Mode, threads: Any) -> Problem:
    """Prepare A, and raise unless the models suit it."""
    _check_kinds(prior, likelihood, mode)
    threads = thread_count(threads)
    A = prepare(A, threads=threads)
    m, n = A.shape
    likelihood._check_size(m, f"A has {m} rows")
    prior._check_size(n, f"A has {n} columns")
    is_complex = A.dtype.kind == "c" or prior._is_complex or likelihood._is_complex
    prior._check_use(mode, is_complex)
    likelihood._check_use(mode, is_complex)
    return Problem(A, prior, likelihood, mode, is_complex, threads)


def starting_state(init: Result | State | None, problem: Problem) -> State:
    """The checked `init`, with defaults for what it leaves out."""
    given = State() if init is None else init.state if isinstance(init, Result) else init
    if not isinstance(given, State):
        raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
    prior = problem.prior
    (m, n), (mean, variance) = problem.A.shape, prior.moments()
    checks.require(f"the variance of {prior._title}", variance, np.isfinite(variance), "finite")

    real = not problem.is_complex
    x = mean if given.x is None else checks.scalar_or_vector("init.x", given.x, real=real)
    x_var = variance if given.x_var is None else checks.non_negative("init.x_var", given.x_var)
    s = 0.0 if given.s is None else checks.scalar_or_vector("init.s", given.s, real=real)
    checks.length("init.x", x, n, f"A has {n} columns")
    checks.length("init.x_var", x_var, n, f"A has {n} columns")
    checks.length("init.s", s, m, f"A has {m} rows")
    return State(x=x, x_var=x_var, s=s)
