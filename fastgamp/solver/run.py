"""An iteration together with the judgement of its steps."""

from typing import Literal, NamedTuple

from fastgamp.model import Message
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.result import State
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

    def __init__(self, iteration: Iteration, start: State, thetas: Thetas) -> None:
        self.iteration, self.thetas = iteration, thetas
        iteration.load(start)
        self._monitor = Monitor(iteration.problem.A.dtype, iteration.x_var_sum)
        self._has_outputs = False

    def advance(self) -> Step | None:
        """Take a step. If it is not finite, undo it and return None."""
        thetas, monitor = self.thetas, self._monitor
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
