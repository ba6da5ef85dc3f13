"""The result of a batch that the compiled loop has solved.

All problems' estimates are computed together, as those of one long vector. A problem's own `Result`
is cut from that when it is asked for.
"""

# ruff: noqa: SLF001

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.floating import entry_point, entry_points
from fastgamp.matrices import Team
from fastgamp.methods import Messages, State
from fastgamp.methods.base import GivenModels
from fastgamp.methods.batch.base import message_of
from fastgamp.methods.misfit import Misfit, MisfitEstimator
from fastgamp.model.base import Message, Plain
from fastgamp.model.batch import EVERY
from fastgamp.posteriors.figures import Figures
from fastgamp.solver.batch.record import Accounts, Answers
from fastgamp.solver.result import Result, cast_estimate, cavities_of, deferred, figures_in
from fastgamp.solver.several import JointResult
from fastgamp.solver.stopping import STATUSES
from fastgamp.solver.uncertainty import Uncertainty


@dataclass(eq=False, kw_only=True)
class DeferredUncertainty(Uncertainty):
    """A result's uncertainty whose figures a function gives, when they are first read."""

    compute: Callable[[], Figures] | None = None

    def figures(self, result: Result | None = None) -> Figures:
        compute = self.compute
        if self._figures is None and compute is not None:
            self._figures = compute()
            self.compute = None
        assert self._figures is not None
        return self._figures

    @entry_point
    def __getstate__(self) -> dict[str, object]:
        self.figures()
        return vars(self)


@entry_points
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BatchResult(JointResult):
    """A `Result` with a row for each problem of a batch."""

    _whole: Result  # of all the problems as one long vector
    _accounts: Accounts
    _occupied: np.ndarray  # whether each row of each problem has any entry

    @property
    def problems(self) -> Sequence[Result]:
        return _Problems(self)

    @property
    def statuses(self) -> np.ndarray:
        return np.take(STATUSES, self._accounts.places)

    @property
    def n_iter(self) -> int:
        return int(self._accounts.n_iters.max())

    def inclusion_prob(self) -> np.ndarray:
        return self._by_problem(self._whole.inclusion_prob())

    def symbol_prob(self, extrinsic: bool = False) -> np.ndarray:
        return self._by_problem(self._whole.symbol_prob(extrinsic))

    def credible_interval(self, level: float = 0.95, *, nonzero: bool = False) -> Pair:
        low, high = self._whole.credible_interval(level, nonzero=nonzero)
        return self._by_problem(low), self._by_problem(high)

    def debiased(self) -> Pair:
        assert self._whole._messages is not None
        if self._whole._messages[0].mode == "map":  # where each problem's errors have their scale
            return super().debiased()
        r, standard_error = self._whole.debiased()
        return self._by_problem(r), self._by_problem(standard_error)

    def leave_one_out(self) -> Pair:
        p, p_var = self._whole.leave_one_out()
        return self._by_problem(p), self._by_problem(p_var)

    def _suspects(self) -> Sequence[int]:
        return np.flatnonzero(self._accounts.is_poor).tolist()

    def _by_problem(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self.x), -1, *values.shape[1:])


@entry_points
class _Problems(Sequence[Result]):
    """The results of a batch's problems, each of which is made when it is asked for."""

    def __init__(self, batch: BatchResult) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return len(self._batch.x)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return tuple(_result_of(self._batch, k) for k in chosen)
        return _result_of(self._batch, chosen)


def batch_result(
    answers: Answers, given: GivenModels, better_figures: Callable[[Messages], Figures] | None
) -> BatchResult:
    """Return the result for the `answers` of models that were `given`.

    `better_figures` replaces the figures that follow from their messages, when one is first read.
    """
    problem = answers.problem
    accounts = answers.accounts
    A = problem.A
    count = len(A)
    row_state, row_inputs, column_state, column_inputs = answers.iterates
    rows = message_of(problem, problem.likelihood, row_inputs, EVERY)
    columns = message_of(problem, problem.prior, column_inputs, EVERY)
    messages = rows, columns
    estimator = MisfitEstimator(A.squares.rows > 0, Team())
    dtype = A.dtype

    def shaped(vector: np.ndarray) -> np.ndarray:
        return cast_estimate(vector.reshape(count, -1), dtype)

    x, x_var = map(shaped, problem.layout.read(column_state))
    state = State(x=x, x_var=x_var, s=shaped(problem.layout.read(row_state)[0]))
    # The answer of a problem without messages is its state.
    lacks_messages = np.flatnonzero(~accounts.has_messages)
    z, z_var = A.forward(x, x_var) if len(lacks_messages) else (np.empty((count, 0)),) * 2

    def estimate(vector: np.ndarray, from_state: np.ndarray) -> np.ndarray:
        values = shaped(vector.copy())
        if len(lacks_messages):
            values[lacks_messages] = cast_estimate(from_state[lacks_messages], dtype)
        return values

    def worst_misfit(_: Result) -> Misfit:
        ratio, limit = estimator(rows, *rows.outputs()[0])
        ratios = np.where(accounts.has_messages, ratio, np.nan)
        limits = np.broadcast_to(limit, count)
        k = np.argmax(np.nan_to_num(ratios))
        return Misfit(float(ratios[k]), float(limits[k]))

    worst = int(np.argmax(accounts.places))
    estimates = estimate(columns.outputs()[0][0], x)
    uncertainty = DeferredUncertainty(
        given_models=given,
        is_automatic=better_figures is not None,
        compute=partial(better_figures or Figures, messages),
    )
    common: dict[str, Any] = {
        "status": accounts.status(worst),
        "method": str(accounts.methods[worst]),
        "measures": accounts.measures(EVERY),
        "n_sweeps": int(accounts.n_iters.max()) + 1,
        "_audit": uncertainty,
    }
    history = {"history": lambda _: accounts.worst_history()}
    whole = deferred(
        history | {"_misfit": worst_misfit},
        x=estimates.ravel(),
        prior=columns.model,
        likelihood=rows.model,
        _messages=messages,
        x_var=None,  # nothing reads these four
        z=None,
        z_var=None,
        state=None,
        **common,
    )
    waiting: dict[str, Callable[[Result], object]] = {
        "x_var": lambda result: estimate(figures_in(result).x_var(), x_var),
        "z": lambda _: estimate(rows.outputs()[1][0], z),
        "z_var": lambda result: estimate(figures_in(result).z_var(), z_var),
        "_misfit": worst_misfit,
    }
    result = deferred(
        waiting | history,
        BatchResult,
        x=estimates,
        state=state,
        prior=problem.prior,
        likelihood=problem.likelihood,
        _messages=None,
        _problems=(),
        _axis=0,
        _whole=whole,
        _accounts=accounts,
        _occupied=estimator.occupied,
        **common,
    )
    assert isinstance(result, BatchResult)
    return result


def accounts_and_cavities(result: BatchResult) -> tuple[Accounts, Pair | None]:
    """Return how a result's answers were reached and, if all have messages, their cavities."""
    accounts = result._accounts
    return accounts, cavities_of(result._whole) if accounts.has_messages.all() else None


def _result_of(batch: BatchResult, k: int) -> Result:
    """Return the result of problem k."""
    accounts = batch._accounts
    count, n = batch.x.shape
    m = batch.state.s.shape[1]

    def own(message: Message[Plain], model: Plain, size: int) -> Message[Plain]:
        entries = slice(k * size, (k + 1) * size)
        denoiser_input = message.denoiser_input[entries]
        return Message(model, message.mode, denoiser_input, message.cavity[entries], message.eps)

    def own_messages(messages: Messages | None) -> Messages:
        assert messages is not None
        return own(messages[0], likelihood, m), own(messages[1], prior, n)

    def figures() -> Figures:
        whole = figures_in(batch)
        return Figures(own_messages((whole.rows, whole.columns)))

    def misfit(result: Result) -> Misfit:
        if result._messages is None:
            return Misfit()
        rows, _ = result._messages
        return MisfitEstimator(batch._occupied[k], Team())(rows, *rows.outputs()[0])

    def row_of(name: str, _: Result) -> np.ndarray:
        return np.array(getattr(batch, name)[k])

    likelihood = batch.likelihood.in_batch((count, m), k)
    prior = batch.prior.in_batch((count, n), k)
    assert batch._audit.given_models is not None
    given_likelihood, given_prior = batch._audit.given_models
    given = given_likelihood.in_batch((count, m), k), given_prior.in_batch((count, n), k)
    state = batch.state
    waiting: dict[str, Callable[[Result], object]] = {
        **{name: partial(row_of, name) for name in ("x_var", "z", "z_var")},
        "history": lambda _: accounts.history(k),
        "_misfit": misfit,
    }
    return deferred(
        waiting,
        x=batch.x[k].copy(),
        state=State(x=state.x[k].copy(), x_var=state.x_var[k].copy(), s=state.s[k].copy()),
        status=accounts.status(k),
        method=str(accounts.methods[k]),
        measures=accounts.measures(k),
        n_sweeps=int(accounts.n_iters[k]) + 1,
        prior=prior,
        likelihood=likelihood,
        _messages=own_messages(batch._whole._messages) if accounts.has_messages[k] else None,
        _audit=DeferredUncertainty(
            given_models=given, is_automatic=batch._audit.is_automatic, compute=figures
        ),
    )
