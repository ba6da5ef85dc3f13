"""A real x with complex measurements, which is solved as a real problem with two rows for each.

Row 2i of the real problem is the real part of row i, and row 2i + 1 is its imaginary part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix
from fastgamp.methods import State
from fastgamp.model.base import Learn, Parameter, rebuild
from fastgamp.posteriors.marginals import joined
from fastgamp.priors import Prior
from fastgamp.solver.result import Result, altered

REASON = "A maps a real x to a complex z"  # begins the errors of such a problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitResult(Result):
    """A `Result` whose complex rows are those of the real problem, joined in pairs."""

    _real: Result

    def inclusion_prob(self) -> np.ndarray:
        return self._real.inclusion_prob()

    def symbol_prob(self, extrinsic: bool = False) -> np.ndarray:
        return self._real.symbol_prob(extrinsic)

    def credible_interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        return self._real.credible_interval(level, nonzero=nonzero)

    def debiased(self) -> Pair:
        return self._real.debiased()

    def leave_one_out(self) -> Pair:
        return joined(*self._real.leave_one_out())


def is_needed(A: Matrix, likelihood: Likelihood) -> bool:
    """Return True if A's rows are split into their two parts, and the likelihood's are not yet."""
    if not A.is_split:
        return False
    if likelihood.is_complex or likelihood.n_problems > 1:
        return True
    return np.size(likelihood.noise().y) != A.shape[0]


def real_likelihood(A: Matrix, prior: Prior, likelihood: Likelihood) -> Likelihood:
    """Return the likelihood of the real problem, or raise if the models allow none.

    Circular Gaussian noise is independent in the two parts, with half its variance in each.
    """
    m = A.shape[0] // 2
    likelihood.check_size(m, f"A has {m} rows")
    if prior.is_complex:
        raise ValueError(f"{REASON}, so {prior.title} must be real")
    if not likelihood.traits.gaussian:
        raise ValueError(f"{REASON}, which needs Gaussian noise; got {likelihood.title}")
    doubled = likelihood.flattened((m, 2))
    return doubled.with_parts([_real_part_model(part.model) for part in doubled.parts()])


def _real_part_model(doubled: Likelihood) -> Likelihood:
    """Return the real form of a plain likelihood in which each complex row comes twice."""
    parameters = doubled.fields | _scaled_noise(doubled, 0.5)
    is_imaginary = np.arange(len(doubled.fields["y"])) % 2 == 1
    for name in parameters.keys() & {"y", "offset"}:
        value: Parameter = parameters[name]
        parameters[name] = np.where(is_imaginary, np.imag(value), np.real(value))
    return rebuild(type(doubled), parameters)


def real_start(init: Result | State | None, m: int) -> Result | State | None:
    """Return what the real problem starts from, given a start with `m` complex rows."""
    if isinstance(init, SplitResult):
        return real_form(init)
    state = init.state if isinstance(init, Result) else init
    if state is None or state.s is None:
        return state
    s = checks.scalar_or_vector("init.s", state.s)
    checks.length("init.s", s, m, f"A has {m} rows")
    return replace(state, s=2 * np.full(m, s, complex).view(float))  # the variance is halved


def complex_result(real: Result, given: Likelihood, column: int) -> Result:
    """Return the result for one `column` of y, from that of its real problem.

    The likelihood is the one that was `given`, with any noise variance that the run has learned.
    """
    if given.n_problems > 1:
        given = given.column(column, (len(real.z) // 2, given.n_problems))
    parts = []
    for given_part, real_part in zip(given.parts(), real.likelihood.parts(), strict=True):
        model = given_part.model
        if model.learns:
            model = model.with_values(**_scaled_noise(real_part.model, 2))
        parts.append(model)
    changes: dict[str, Callable[[Any], object]] = {
        "z": _complex,
        "z_var": lambda parts: parts[::2] + parts[1::2],
        "state": lambda state: replace(state, s=_complex(state.s) / 2),
    }
    return altered(real, changes, SplitResult, likelihood=given.with_parts(parts), _real=real)


def real_form(result: Result) -> Result:
    """Return the result whose rows are those of the prepared matrix."""
    return result._real if isinstance(result, SplitResult) else result  # noqa: SLF001


def _complex(parts: np.ndarray) -> np.ndarray:
    return parts[::2] + 1j * parts[1::2]


def _scaled_noise(likelihood: Likelihood, factor: float) -> dict[str, Reals | Learn]:
    """Return a plain likelihood's `var`, or the start of its learning, times a factor."""
    var = likelihood.fields.get("var")
    if var is None:
        return {}
    if not isinstance(var, Learn):
        return {"var": factor * var}
    return {"var": var if var.start is None else Learn(np.multiply(factor, var.start))}
