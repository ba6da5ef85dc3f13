"""The methods that exist, and which of them a problem gets."""

from typing import NamedTuple

from fastgamp.common import checks
from fastgamp.control.choice import Facts, Route, choose
from fastgamp.methods.base import Method, missing
from fastgamp.methods.convex.method import Convex
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.gamp.pdhg import Pdhg
from fastgamp.methods.problem import Problem
from fastgamp.methods.vamp.method import Vamp

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Gamp, Vamp, Convex, Pdhg)}


class Plan(NamedTuple):
    """The methods that can run, by name, and the route through them."""

    methods: dict[str, type[Method]]
    route: Route


def plan(problem: Problem, method: str | type[Method], was_rotated: bool) -> Plan:
    """The plan for the models as they were given. Raise if a forced method cannot run."""
    if not isinstance(method, type):
        checks.choice("method", method, ["auto", *METHODS])
    forced, rotate = method if isinstance(method, type) else METHODS.get(method), problem.rotate
    if forced:
        if rotate is not None and rotate != (forced is Vamp):
            raise ValueError(f"rotate={rotate} cannot be had with method={forced.name!r}")
        _require(f"method={forced.name!r}", forced, problem)
        return Plan({forced.name: forced}, Route(forced.name))
    if rotate:
        _require("rotate=True", Vamp, problem)
    runnable = {name: kind for name, kind in METHODS.items() if not missing(kind, problem)}
    gaussian = problem.likelihood.traits.gaussian
    facts = Facts(runnable, problem.A.shape, gaussian, problem.learns, rotate, was_rotated)
    return Plan(runnable, choose(facts))


def _require(option: str, method: type[Method], problem: Problem) -> None:
    if lacking := missing(method, problem):
        raise ValueError(f"{option} needs {', and '.join(lacking)}")
