"""Checks that a problem's parts fit together, and finds where its run starts."""

from typing import Any

import numpy as np

from fastgamp import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.base import Matrix
from fastgamp.model import Mode
from fastgamp.priors import Prior
from fastgamp.solver.result import Result, State


def check_kinds(prior: Any, likelihood: Any, mode: Mode) -> None:
    """Raise for what is wrong whatever the matrix, before any time is spent on that."""
    for name, model, kind in (("prior", prior, Prior), ("likelihood", likelihood, Likelihood)):
        if not isinstance(model, kind):
            found = getattr(model, "_title", None) if not isinstance(model, type) else None
            raise TypeError(f"{name} must be one of fastgamp.{name}s; got {found or model!r}")
        model._check_use(mode, is_complex=False)


def check_fit(A: Matrix, prior: Prior, likelihood: Likelihood, mode: Mode) -> bool:
    """Raise unless the models suit A, and return whether the problem is complex."""
    m, n = A.shape
    likelihood._check_size(m, f"A has {m} rows")
    prior._check_size(n, f"A has {n} columns")
    is_complex = A.dtype.kind == "c" or prior._is_complex or likelihood._is_complex
    prior._check_use(mode, is_complex)
    likelihood._check_use(mode, is_complex)
    return is_complex


def starting_state(init: Result | State | None, A: Matrix, prior: Prior, is_complex: bool) -> State:
    """The checked `init`, with defaults for what it leaves out."""
    given = State() if init is None else init.state if isinstance(init, Result) else init
    if not isinstance(given, State):
        raise TypeError(f"init must be a Result or a State; got {type(init).__name__}")
    (m, n), (mean, variance) = A.shape, prior.moments()
    checks.require(f"the variance of {prior._title}", variance, np.isfinite(variance), "finite")

    real = not is_complex
    x = mean if given.x is None else checks.scalar_or_vector("init.x", given.x, real=real)
    x_var = variance if given.x_var is None else checks.non_negative("init.x_var", given.x_var)
    s = 0.0 if given.s is None else checks.scalar_or_vector("init.s", given.s, real=real)
    checks.length("init.x", x, n, f"A has {n} columns")
    checks.length("init.x_var", x_var, n, f"A has {n} columns")
    checks.length("init.s", s, m, f"A has {m} rows")
    return State(x=x, x_var=x_var, s=s)
