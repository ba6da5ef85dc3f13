"""Checks that a problem's parts fit together."""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.base import Matrix
from fastgamp.matrices.prepare import prepare, thread_count
from fastgamp.model.base import Mode
from fastgamp.priors import PlugAndPlay, Prior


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

    @property
    def is_smooth(self) -> bool:
        """Whether the log-likelihood's slope is continuous in every row."""
        return not self.A._total(not self.likelihood._smooth)

    @property
    def is_convex(self) -> bool:
        """Whether the negative log-posterior is."""
        return all(part.model._convex for part in self.prior._parts() + self.likelihood._parts())


def _check_kinds(prior: Any, likelihood: Any, mode: Mode) -> None:
    """Raise for what is wrong whatever the matrix, before any time is spent on that."""
    for name, model, kind in (("prior", prior, Prior), ("likelihood", likelihood, Likelihood)):
        if not isinstance(model, kind):
            found = getattr(model, "_title", None) if not isinstance(model, type) else None
            raise TypeError(f"{name} must be one of fastgamp.{name}s; got {found or model!r}")
        model._check_use(mode, is_complex=False)


def check_fit(A: Any, prior: Any, likelihood: Likelihood, mode: Mode, threads: Any) -> Problem:
    """Prepare A, and raise unless the models suit it."""
    if callable(prior) and not isinstance(prior, type):
        prior = PlugAndPlay(prior)
    _check_kinds(prior, likelihood, mode)
    A = prepare(A, threads=threads)
    threads = A._threads if threads is None and A._ranks > 1 else thread_count(threads)
    m, n = A.shape
    likelihood._check_size(m, f"A has {m} rows")
    prior._check_size(n, f"A has {n} columns")
    is_complex = A.dtype.kind == "c" or prior._is_complex or likelihood._is_complex
    is_complex = bool(A._total(is_complex))
    prior._check_use(mode, is_complex)
    likelihood._check_use(mode, is_complex)
    return Problem(A, prior, likelihood, mode, is_complex, threads)
