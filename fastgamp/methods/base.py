"""The contract of a method."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Meter
from fastgamp.methods.misfit import Misfit
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step
from fastgamp.model.base import Message
from fastgamp.priors import Prior

Messages = tuple[Message[Likelihood], Message[Prior]]


class Finished(NamedTuple):
    """What a snapshot of x alone has left for later."""

    messages: Messages
    z: np.ndarray
    s: np.ndarray


class Snapshot(NamedTuple):
    """All that a `Result` is made from."""

    state: State
    messages: Messages | None = None  # without them, the answer is the state's x and x_var
    # In their place, if all but x takes more sweeps. It counts them, and may outlive the run.
    finish: Callable[[Meter], Finished] | None = None
    misfit: Misfit | None = None  # if it is not that of the rows' message

    def copy(self) -> "Snapshot":
        """One that shares no memory with the run."""
        state = State(**{name: copy(value) for name, value in vars(self.state).items()})
        messages = self.messages and (self.messages[0].copy(), self.messages[1].copy())
        return self._replace(state=state, messages=messages)


class Need(NamedTuple):
    """Something that a method cannot run without."""

    what: str  # completes "this method needs ..."
    is_met: Callable[[Problem], bool]


class Method(Protocol):
    """One way to solve a problem. The driver steps it, and decides when to stop or to switch.

    Pass a subclass as ``method=``. To give it a name, list it in `fastgamp.solver.driver.METHODS`.
    For "auto" to take it, give it a place in `fastgamp.solver.policy.choose`.

    ``problem.products()`` multiplies by A and counts the sweeps. Its `normal` returns a buffer that
    the next call overwrites. A method keeps to the rules of `Team`, or needs `ONE_PROCESS`.
    """

    name: ClassVar[str]
    needs: ClassVar[Sequence[Need]] = ()
    # Whether no step leads away from the answer. If not, good iterates are kept, and a failed step
    # is followed by another, which must start again with more caution.
    is_steady: ClassVar[bool] = False
    hand_over: ClassVar[float] = 0.0  # it goes on from a slow method's iterate below this residual
    calls_blas: ClassVar[bool] = True  # whose threads must then be bounded
    measures: Sequence[str] = ()  # what its set-up adds to `Result.measures`

    def __init__(self, problem: Problem, start: Start, saved: Saved | None) -> None:
        """Be at `start` or, if a checkpoint has `saved` the `state`, there."""

    def step(self) -> Step | None:
        """Take a step. None means that it failed, and that the iterate is still finite."""

    def snapshot(self) -> Snapshot:
        """The last iterate. The next step may overwrite its arrays."""

    def state(self) -> Record:
        """All that has changed since the start. Its names are part of the checkpoint format."""


COLUMNS = Need("a matrix in this process's memory", lambda problem: problem.A.has_columns)
ONE_PROCESS = Need("all of A on one process", lambda problem: problem.A.team.size == 1)
SEPARABLE = Need("a separable prior", lambda problem: problem.prior.traits.separable)
KNOWN_MODELS = Need("models with nothing left to learn", lambda problem: not problem.learns)
FREE_DAMPING = Need("damping='auto'", lambda problem: problem.damping is None)
FREE_STEPS = Need("stepsizes other than FixedSteps", lambda problem: not problem.steps.are_fixed)


def missing(method: type[Method], problem: Problem) -> list[str]:
    """What `method` needs and `problem` lacks."""
    return [need.what for need in method.needs if not need.is_met(problem)]
