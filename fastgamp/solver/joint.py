"""Several problems that share A: their starts, and their results side by side."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fastgamp.common import Numbers, Pair, checks
from fastgamp.likelihoods import Likelihood
from fastgamp.methods import State
from fastgamp.model import several
from fastgamp.model.base import Plain
from fastgamp.priors import Prior
from fastgamp.solver.policy import worst
from fastgamp.solver.result import History, Result, misfit_in


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """A `Result` with a column for each problem."""

    _problems: tuple[Result, ...]

    @property
    def problems(self) -> tuple[Result, ...]:
        return self._problems

    def inclusion_prob(self) -> np.ndarray:
        return _side_by_side(each.inclusion_prob() for each in self.problems)

    def credible_interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        return self._pairs(lambda each: each.credible_interval(level, nonzero=nonzero))

    def debiased(self) -> Pair:
        return self._pairs(Result.debiased)

    def leave_one_out(self) -> Pair:
        return self._pairs(Result.leave_one_out)

    def _pairs(self, of: Callable[[Result], Pair]) -> Pair:
        first, second = zip(*map(of, self.problems), strict=True)
        return _side_by_side(first), _side_by_side(second)


def joined(results: Sequence[Result], prior: Prior, likelihood: Likelihood, spared: int) -> Result:
    """One result for the models as they were given. Sharing has `spared` some of the sweeps."""
    if len(results) == 1:
        return results[0]

    def of_all(owners: Sequence[object], *names: str) -> dict[str, Any]:
        return {name: _side_by_side(getattr(each, name) for each in owners) for name in names}

    status = worst([each.status for each in results])
    return JointResult(
        **of_all(results, "x", "x_var", "z", "z_var"),
        status=status,
        method=next(each.method for each in results if each.status == status),
        n_sweeps=sum(each.n_sweeps for each in results) - spared,
        measures=tuple(dict.fromkeys(measure for each in results for measure in each.measures)),
        history=_history([each.history for each in results]),
        state=State(**of_all([each.state for each in results], "x", "x_var", "s")),
        prior=_learned(prior, [each.prior for each in results]),
        likelihood=_learned(likelihood, [each.likelihood for each in results]),
        _misfit=max(map(misfit_in, results), key=lambda own: np.nan_to_num(own.ratio)),
        _problems=tuple(results),
    )


def starts(
    init: Result | State | None, shape: tuple[int, int], count: int
) -> Sequence[Result | State | None]:
    """What each of `count` problems starts from. The start of one problem serves them all."""
    if isinstance(init, Result) and init.x.ndim > 1:
        if init.x.shape[1] != count:
            raise ValueError(f"init holds {init.x.shape[1]} problems, but y has {count}")
        if isinstance(init, JointResult):
            return init.problems
        init = init.state
    if not isinstance(init, State) or count == 1:
        return [init] * count
    return [
        rearranged(init, shape, count, partial(several.column, problem=c)) for c in range(count)
    ]


def rearranged(
    init: State, shape: tuple[int, int], count: int, pick: Callable[..., Numbers]
) -> State:
    """With each array put through `pick`, which is a function of `fastgamp.model.several`."""

    def own(name: str, value: object) -> object:
        label, size = f"init.{name}", shape[name != "s"]
        if value is None or not (array := checks.numeric_array(label, value)).ndim:
            return value
        return pick(label, array, shape=(size, count))

    return State(**{name: own(name, value) for name, value in vars(init).items()})


def _side_by_side(vectors: Iterable[np.ndarray]) -> np.ndarray:
    return np.array(list(vectors)).T


def _history(histories: list[History]) -> History:
    """The largest residual and the heaviest damping of the problems that took each step."""
    steps = np.full((len(histories), 3, max(map(len, histories))), np.nan)
    for own, history in zip(steps, histories, strict=True):
        own[:, : len(history)] = history.residual, history.theta_s, history.theta_x
    return History(np.fmax.reduce(steps[:, 0]), *np.fmin.reduce(steps[:, 1:]))


def _learned(given: Plain, ended: list[Plain]) -> Plain:
    """`given`, with a value for each problem of any plain number that it left to be learned."""
    values = {name: np.array([getattr(each, name) for each in ended]) for name in given.unknown}
    return given if given.tables or not values else given.with_values(**values)
