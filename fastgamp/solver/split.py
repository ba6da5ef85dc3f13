"""A real x with complex measurements, which is solved as a real problem with two rows for each."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Matrix
from fastgamp.methods import State
from fastgamp.model.base import Learn, Parameter, rebuild
from fastgamp.priors import Prior
from fastgamp.solver.result import Result

WHY = "A maps a real x to a complex z"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitResult(Result):
    """A `Result` whose rows are those of the real problem, joined in pairs."""

    _real: Result

    def leave_one_out(self) -> Pair:
        return joined(*self._real.leave_one_out())


def applies(A: Matrix, likelihood: Likelihood) -> bool:
    """Whether A's rows are split, and those of the likelihood are not yet."""
    if not A.is_split or likelihood.is_complex or likelihood.n_problems > 1:
        return A.is_split
    return np.size(likelihood.noise().y) != A.shape[0]


def likelihood_in_parts(A: Matrix, prior: Prior, likelihood: Likelihood) -> Likelihood:
    """Circular Gaussian noise is independent in the two parts, with half its variance in each."""
    m = A.shape[0] // 2
    likelihood.check_size(m, f"A has {m} rows")
    if prior.is_complex:
        raise ValueError(f"{WHY}, so {prior.title} must be real")
    if not likelihood.traits.gaussian:
        raise ValueError(f"{WHY}, which needs Gaussian noise; got {likelihood.title}")
    twice, parts = likelihood.flattened((m, 2)), []
    for part, *_ in twice.parts():
        y = part.fields["y"]
        shifted = {n: _picked(v, len(y)) for n, v in part.fields.items() if n in ("y", "offset")}
        parts.append(rebuild(type(part), part.fields | shifted | _noise(part, 0.5)))
    return twice.with_parts(parts)


def start(init: Result | State | None, m: int) -> Result | State | None:
    """What the real problem starts from, given a start with `m` complex rows."""
    if isinstance(init, SplitResult):
        return real_form(init)
    state = init.state if isinstance(init, Result) else init
    if state is None or state.s is None:
        return state
    checks.length("init.s", s := checks.scalar_or_vector("init.s", state.s), m, f"A has {m} rows")
    return replace(state, s=2 * np.full(m, s, complex).view(float))


def in_pairs(outcome: Callable[[], Result], given: Likelihood, problem: int) -> Result:
    """The result of one real `problem`, for the likelihood as it was `given`."""
    real = outcome()
    if given.n_problems > 1:
        given = given.column(problem, (len(real.z) // 2, given.n_problems))
    parts = zip(given.parts(), real.likelihood.parts(), strict=True)
    learned = [
        old.with_values(**_noise(new, 2)) if old.learns else old for (old, *_), (new, *_) in parts
    ]
    own = {field.name: getattr(real, field.name) for field in fields(real)}
    own["z"], own["z_var"] = joined(real.z, real.z_var)
    own["state"] = replace(real.state, s=_complex(real.state.s) / 2)
    own["likelihood"] = given.with_parts(learned)
    return SplitResult(**own, _real=real)


def real_form(result: Result) -> Result:
    """The result whose rows are those of the prepared matrix."""
    return vars(result).get("_real", result)


def joined(mean: np.ndarray, var: np.ndarray) -> Pair:
    """Complex numbers and their variances, from those of their parts."""
    return _complex(mean), var[::2] + var[1::2]


def _complex(parts: np.ndarray) -> np.ndarray:
    return parts[::2] + 1j * parts[1::2]


def _picked(twice: Parameter, size: int) -> np.ndarray:
    return np.where(np.arange(size) % 2, np.imag(twice), np.real(twice))


def _noise(part: Likelihood, factor: float) -> dict[str, Reals | Learn]:
    var = part.fields.get("var")
    if isinstance(var, Learn):
        return {"var": var if var.start is None else Learn(np.multiply(factor, var.start))}
    return {} if var is None else {"var": factor * var}
