"""An iteration together with the judgement of its steps."""

from typing import Literal, NamedTuple

from fastgamp.model.base import Message
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.learning import Learning
from fastgamp.solver.result import State
from fastgamp.solver.start import Start
from fastgamp.solver.stopping import Monitor


class Step(NamedTuple):
    """How one finite step went."""

    residual: float
    theta_s: float
    theta_x: float
    variance: float  # of x, in total
    verdict: Literal["diverged", "stopped"] | None  # a reason not to go on


class Snapshot(NamedTuple):
    """A copy of all that a `Result` is made from."""

    state: State
    messages: tuple[Message, Message] | None  # None if no finite step led to the state
    measures: tuple[str, ...] = ()


class FixedRun:
    """Steps an iteration from `start`, damped by `thetas`, and never lets it stop being finite."""

    _saved = ("iteration", "thetas", "_monitor", "_has_outputs", "_learning")

    def __init__(self, iteration: Iteration, start: Start, thetas: Thetas) -> None:
        self.iteration, self.thetas, self._start = iteration, thetas, start
        start.prior.reset()
        start.likelihood.reset()
        self._use_models()
        iteration.load(start.state)
        self._monitor = Monitor(iteration.problem.A.dtype, iteration.x_var_sum)
        self._has_outputs = False

    def advance(self) -> Step | None:
        """Take a step. If it is not finite, undo it and return None."""
        thetas, monitor = self.thetas, self._monitor
        if self._has_outputs and self._start.learns:
            self._learn()
        rows, columns = self.tallies = self.iteration.step(thetas)
        self._has_outputs = monitor.is_finite(rows, columns)
        if not self._has_outputs:
            self.iteration.undo()
            return None
        residual = monitor.residual(rows, columns, thetas.x_var)
        blown_up = monitor.has_blown_up(columns)
        return Step(residual, thetas.s, thetas.x, columns.slope, "diverged" if blown_up else None)

    def snapshot(self, best: bool = False) -> Snapshot:
        """The last iterate, which is the only one that this run keeps."""
        messages = self.iteration.messages() if self._has_outputs else None
        return Snapshot(self.iteration.state(), messages)

    @property
    def _learning(self) -> list[Learning]:
        return [self._start.prior, self._start.likelihood]

    @_learning.setter
    def _learning(self, restored: list[Learning]) -> None:
        self._use_models()

    def _learn(self) -> None:
        theta = self.thetas.s  # the evidence lags as s does, so it must not be followed faster
        self._start.prior.advance(self.iteration.columns.evidence(), theta)
        if self._start.likelihood:
            self._start.likelihood.advance(self.iteration.row_evidence(), theta)
        self._use_models()

    def _use_models(self) -> None:
        if self._start.prior:
            self.iteration.columns.use(self._start.prior.model)
        if self._start.likelihood:
            self.iteration.use_likelihood(self._start.likelihood.model)
