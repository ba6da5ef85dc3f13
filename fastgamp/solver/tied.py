"""Columns that a model ties together, which are solved as one problem, flattened row by row."""

from dataclasses import fields, replace
from typing import Any

from fastgamp.likelihoods import Likelihood
from fastgamp.methods import State
from fastgamp.model import several
from fastgamp.model.base import Plain
from fastgamp.priors import Prior
from fastgamp.solver import joint
from fastgamp.solver.result import Result, deferred

_COURSE = "status", "method", "n_sweeps", "measures", "history"


def start(init: Result | State | None, shape: tuple[int, int], count: int) -> Result | State | None:
    """What the flattened problem starts from. The start of one column serves them all."""
    if init is None:
        return None
    given = init.state if isinstance(init, Result) else init
    state = joint.rearranged(given, shape, count, several.flat)
    if isinstance(init, Result) and init.x.ndim > 1 and len(init.problems) == 1:
        return replace(init, state=state)  # with what it has learned
    return state


def in_columns(whole: Result, prior: Prior, likelihood: Likelihood) -> Result:
    """The result of a flattened problem, for the models as they were given."""

    def shaped(owner: object, *names: str) -> dict[str, Any]:
        return {name: getattr(owner, name).reshape(-1, likelihood.n_problems) for name in names}

    def rest() -> dict[str, Any]:
        flat = {field.name: getattr(whole, field.name) for field in fields(whole)}
        state = State(**shaped(whole.state, "x", "x_var", "s"))
        return flat | shaped(whole, "x_var", "z", "z_var") | {"state": state}

    own = shaped(whole, "x") | {name: getattr(whole, name) for name in _COURSE}
    own["prior"] = _learned(prior, whole.prior)
    return deferred(rest, **own, likelihood=_learned(likelihood, whole.likelihood))


def _learned(given: Plain, ended: Plain) -> Plain:
    """`given`, with what its flattened form has learned."""
    parts = []
    for (old, *_), (new, *_) in zip(given.parts(), ended.parts(), strict=True):
        parts.append(old.with_values(**{name: getattr(new, name) for name in old.unknown}))
    return given.with_parts(parts)
