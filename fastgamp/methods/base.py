"""The contract of a method."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.likelihoods import Likelihood
from fastgamp.methods.misfit import Misfit
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step
from fastgamp.model.base import Message
from fastgamp.priors import Prior

# What the denoisers of the rows and of the columns were given. All their outputs follow from it.
Messages = tuple[Message[Likelihood], Message[Prior]]

# A problem's models as they were given, with `Learn` in the place of whatever is to be learned.
GivenModels = tuple[Likelihood, Prior]


class Finished(NamedTuple):
    """The rest of an answer whose snapshot held only x."""

    messages: Messages
    z: np.ndarray
    s: np.ndarray


class Snapshot(NamedTuple):
    """An iterate, with all that a `Result` is made from.

    Attributes
    ----------
    state : State
    messages : Messages, optional
        Without them or `finish`, the answer is the state's `x` and `x_var`.
    finish : callable, optional
        Stands in for `messages` if everything but x takes more sweeps. It is given the problem,
        and must not refer to A itself, since a result keeps it until those are read.
    misfit : Misfit, optional
        Given only if it is not the one that follows from the rows' message.
    is_average : bool
        Whether the answer is the state's `x` and `x_var`, which the messages only come near.
    """

    state: State
    messages: Messages | None = None
    finish: Callable[[Problem], Finished] | None = None
    misfit: Misfit | None = None
    is_average: bool = False

    def copy(self) -> "Snapshot":
        """Return a snapshot that shares no memory with the run."""
        state = State(x=copy(self.state.x), x_var=copy(self.state.x_var), s=copy(self.state.s))
        if self.messages is None:
            return self._replace(state=state)
        rows, columns = self.messages
        return self._replace(state=state, messages=(rows.copy(), columns.copy()))


class Need(NamedTuple):
    """Something that a method cannot run without."""

    what: str  # completes "this method needs ..."
    is_met: Callable[[Problem], bool]


class Method(Protocol):
    """One way to solve a problem. The driver steps it, and decides when to stop or to switch.

    Pass a subclass as ``method=``. To give it a name, list it in `fastgamp.solver.driver.METHODS`.
    For "auto" to take it, give it a place in `fastgamp.solver.routes.ROUTES`.

    ``problem.products()`` multiplies by A and counts the sweeps. Its `normal` returns a buffer that
    the next call overwrites. Any other work that is worth counting goes on ``problem.meter`` too.
    A method keeps to the rules of `Team`, or needs `ONE_PROCESS`.

    Attributes
    ----------
    name : str
        What `Result.method` reports.
    needs : sequence of Need
    is_steady : bool
        Whether no step leads away from the answer. If some may, the driver keeps good iterates, and
        follows a failed step by another, which must start again with more caution.
    handover_residual : float
        When this method takes over from a slow one, it goes on from that one's best iterate if its
        residual is below this. Otherwise it starts afresh.
    calls_blas : bool
        Whether the driver must limit the threads of BLAS while the method runs.
    measures : sequence of str
        What the method's set-up adds to `Result.measures`.
    """

    name: ClassVar[str]
    needs: ClassVar[Sequence[Need]] = ()
    is_steady: ClassVar[bool] = False
    handover_residual: ClassVar[float] = 0.0
    calls_blas: ClassVar[bool] = True
    measures: Sequence[str] = ()

    def __init__(self, problem: Problem, start: Start, saved: Saved | None) -> None:
        """Begin at `start`, or resume from the `state` that a checkpoint has `saved`."""

    @classmethod
    def price(cls, problem: Problem) -> float:
        """Return the work of a usual run, by which "auto" orders and budgets its rivals to GAMP."""
        return 0.0

    def step(self) -> Step | None:
        """Take a step, and report it. If it fails, return None and leave a finite iterate."""

    def snapshot(self) -> Snapshot:
        """Return the last iterate. The next step may overwrite its arrays."""

    def state(self) -> Record:
        """Return all that has changed since the start, under its names in a checkpoint."""


ONE_PROCESS = Need("all of A on one process", lambda problem: problem.A.team.size == 1)
SEPARABLE = Need("a separable prior", lambda problem: problem.prior.traits.separable)
KNOWN_MODELS = Need("models with nothing left to learn", lambda problem: not problem.learns)
FREE_DAMPING = Need("damping='auto'", lambda problem: problem.damping is None)
FREE_STEPS = Need("stepsizes other than FixedSteps", lambda problem: not problem.steps.are_fixed)


def missing(method: type[Method], problem: Problem) -> list[str]:
    """Return a phrase for each thing that `method` needs and `problem` lacks."""
    return [need.what for need in method.needs if not need.is_met(problem)]


def can_run(method: type[Method], problem: Problem) -> bool:
    """Return True if nothing is `missing`. This looks no further than the first thing that is."""
    return all(need.is_met(problem) for need in method.needs)
