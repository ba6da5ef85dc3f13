"""Problems whose y has several columns: where each starts, and one result for them all.

The columns are *independent* problems that share A, unless a model ties them together, as groups
and classes do. *Tied* columns are solved as one problem, whose vectors are flattened row by row.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fastgamp.common import Numbers, Pair, checks
from fastgamp.likelihoods import Likelihood
from fastgamp.methods import State
from fastgamp.methods.misfit import Misfit
from fastgamp.model import several
from fastgamp.model.base import Parameter, Plain
from fastgamp.priors import Prior
from fastgamp.solver.result import History, Result, altered, deferred, is_batch_result, misfit_in
from fastgamp.solver.stopping import worst_status
from fastgamp.solver.uncertainty import Uncertainty

Init = Result | State | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """A `Result` with a column for each of several independent problems, or a row for a batch."""

    _problems: tuple[Result, ...]
    _axis: int = 1  # that of the problems

    @property
    def problems(self) -> Sequence[Result]:
        return self._problems

    def inclusion_prob(self) -> np.ndarray:
        return np.stack([result.inclusion_prob() for result in self.problems], self._axis)

    def symbol_prob(self, extrinsic: bool = False) -> np.ndarray:
        return np.stack([result.symbol_prob(extrinsic) for result in self.problems], self._axis)

    def credible_interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        return self._pairs(lambda result: result.credible_interval(level, nonzero=nonzero))

    def debiased(self) -> Pair:
        return self._pairs(Result.debiased)

    def leave_one_out(self) -> Pair:
        return self._pairs(Result.leave_one_out)

    def _pairs(self, pair_of: Callable[[Result], Pair]) -> Pair:
        firsts, seconds = zip(*map(pair_of, self.problems), strict=True)
        return np.stack(firsts, self._axis), np.stack(seconds, self._axis)


def independent_starts(init: Init, shape: tuple[int, int], count: int) -> Sequence[Init]:
    """Return what each of `count` problems starts from. The start of one problem serves all."""
    if isinstance(init, Result) and is_batch_result(init):
        raise ValueError("init is the result of a batch; take one of init.problems")
    if isinstance(init, Result) and init.x.ndim > 1:
        if init.x.shape[1] != count:
            raise ValueError(f"init holds {init.x.shape[1]} problems, but y has {count}")
        if isinstance(init, JointResult):
            return init.problems
        init = init.state
    if not isinstance(init, State) or count == 1:
        return [init] * count
    return [
        _rearranged(init, shape, count, partial(several.column, problem=c)) for c in range(count)
    ]


def tied_start(init: Init, shape: tuple[int, int], count: int) -> Init:
    """Return what the flattened problem starts from. The start of one column serves all."""
    if init is None:
        return None
    state = init.state if isinstance(init, Result) else init
    flat_state = _rearranged(state, shape, count, several.flat)
    if isinstance(init, Result) and init.x.ndim > 1 and len(init.problems) == 1:
        return altered(init, {}, state=flat_state)  # it also passes on what it has learned
    return flat_state


def _rearranged(
    state: State, shape: tuple[int, int], count: int, rearrange: Callable[..., Numbers]
) -> State:
    """Return a start with each of its arrays put through a function of `fastgamp.model.several`."""
    m, n = shape

    def rearranged(name: str, value: Parameter, size: int) -> Parameter:
        if value is None:
            return None
        array = checks.numeric_array(name, value)
        return rearrange(name, array, shape=(size, count)) if array.ndim else value

    return State(
        x=rearranged("init.x", state.x, n),
        x_var=rearranged("init.x_var", state.x_var, n),
        s=rearranged("init.s", state.s, m),
    )


def joint_result(
    prior: Prior, likelihood: Likelihood, results: Sequence[Result], spared_sweeps: int, axis: int
) -> Result:
    """Return one result for independent problems, with the models as they were given.

    Each problem has counted a shared sweep as its own, which is `spared_sweeps` too many. The
    problems lie along an `axis`, which is 0 for a batch.
    """
    if len(results) == 1 and axis:
        return results[0]
    status = worst_status([result.status for result in results])
    measures = (measure for result in results for measure in result.measures)

    def stacked(vectors: Iterable[np.ndarray]) -> np.ndarray:
        return np.moveaxis(np.array(list(vectors)), 0, axis)

    def joined(name: str, _: Result) -> np.ndarray:
        return stacked(getattr(result, name) for result in results)

    def joint_state(_: Result) -> State:
        return State(
            x=stacked(result.state.x for result in results),
            x_var=stacked(result.state.x_var for result in results),
            s=stacked(result.state.s for result in results),
        )

    def worst_misfit(_: Result) -> Misfit:
        return max(map(misfit_in, results), key=lambda misfit: np.nan_to_num(misfit.ratio))

    estimates = {name: partial(joined, name) for name in ("x_var", "z", "z_var")}
    return deferred(
        {**estimates, "state": joint_state, "_misfit": worst_misfit},
        JointResult,
        x=stacked(result.x for result in results),
        status=status,
        method=next(result.method for result in results if result.status == status),
        n_sweeps=(sum if axis else max)(result.n_sweeps for result in results) - spared_sweeps,
        measures=tuple(dict.fromkeys(measures)),
        history=_worst_history([result.history for result in results]),
        prior=_with_values_of_each(prior, [result.prior for result in results], axis),
        likelihood=_with_values_of_each(
            likelihood, [result.likelihood for result in results], axis
        ),
        _messages=None,
        _audit=Uncertainty(),
        _problems=tuple(results),
        _axis=axis,
    )


def tied_result(flat: Result, prior: Prior, likelihood: Likelihood) -> Result:
    """Return the result of a flattened problem in columns, with the models as they were given.

    Whatever `flat` has deferred stays deferred.
    """

    def in_columns(vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, likelihood.n_problems)

    def state_in_columns(state: State) -> State:
        return State(x=in_columns(state.x), x_var=in_columns(state.x_var), s=in_columns(state.s))

    estimates = dict.fromkeys(("x", "x_var", "z", "z_var"), in_columns)
    return altered(
        flat,
        {**estimates, "state": state_in_columns},
        prior=_with_values_of_flat(prior, flat.prior),
        likelihood=_with_values_of_flat(likelihood, flat.likelihood),
    )


def _worst_history(histories: list[History]) -> History:
    """Return the largest residual and the least thetas among the problems that took each step."""
    n_iter = max(map(len, histories))
    steps = np.full((3, len(histories), n_iter), np.nan)
    for c, history in enumerate(histories):
        steps[:, c, : len(history)] = history.residual, history.theta_s, history.theta_x
    residual, theta_s, theta_x = steps
    return History(np.fmax.reduce(residual), np.fmin.reduce(theta_s), np.fmin.reduce(theta_x))


def _with_values_of_each(given: Plain, learned: list[Plain], axis: int) -> Plain:
    """Return a plain model with, for each number that it left unknown, a value for each problem.

    What a mixture or a compound model has learned stays with each problem's result.
    """
    if given.tables or not given.unknown:
        return given
    values = {name: np.array([getattr(model, name) for model in learned]) for name in given.unknown}
    shape = (-1,) if axis else (-1, 1)
    return given.with_values(**{name: value.reshape(shape) for name, value in values.items()})


def _with_values_of_flat(given: Plain, learned: Plain) -> Plain:
    """Return a model with the values that its flattened form has learned."""
    parts = []
    for given_part, learned_part in zip(given.parts(), learned.parts(), strict=True):
        values = {name: getattr(learned_part.model, name) for name in given_part.model.unknown}
        parts.append(given_part.model.with_values(**values))
    return given.with_parts(parts)
