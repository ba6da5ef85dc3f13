"""The contract of a method for a batch, and the learning that all such methods share."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from fastgamp.kernels.jit import borrowing
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Task, span
from fastgamp.methods.batch.problem import BatchProblem
from fastgamp.methods.learning import Evidence, Learning
from fastgamp.methods.progress import Step
from fastgamp.model.base import Message, Model, Plain


class Iterates(NamedTuple):
    """The planes of all problems' iterates; see `fastgamp.kernels.update.Planes`."""

    row_state: np.ndarray
    row_inputs: np.ndarray
    column_state: np.ndarray
    column_inputs: np.ndarray

    @classmethod
    def empty(cls, problem: BatchProblem) -> "Iterates":
        count, m, n = problem.A.shape
        planes = len(problem.layout.squared)
        rows = np.empty((2, planes, count * m))  # together, as `Side` has them
        columns = np.empty((2, planes, count * n))
        return cls(*rows, *columns)


@struct
@dataclass
class Report:
    """What a method says of a problem's last try at a step."""

    step: Step = field(default_factory=lambda: Step(0.0))
    has_failed: bool = False  # then `step` is that of an earlier try


class BatchMethod(Protocol):
    """One way to solve the problems of a batch. Each task takes the range of one problem.

    A thread runs `load`, then `step` any number of times, and then `settle`, before it goes on to
    another problem.

    Attributes
    ----------
    name : str
    load : Task
        It brings the problem into the thread's own memory.
    step : Task
        It tries a step, and writes the problem's `Report`. After a failure the next try starts
        again with more caution, unless the damping is fixed.
    settle : Task, optional
        It completes the problem's `Iterates`, if a step leaves out what the next does not need.
    """

    name: ClassVar[str]
    iterates: Iterates
    reports: Structs[Report]
    load: Task
    step: Task
    settle: Task | None

    def learn(self, problems: np.ndarray) -> None:
        """Let some problems' models learn from their last steps, before each takes the next."""


@borrowing
def copy_problem(source: np.ndarray, target: np.ndarray, problem: int, size: int) -> None:
    """Copy the `size` entries of one problem between two sets of planes."""
    for plane in span(0, len(source)):
        for j in span(problem * size, (problem + 1) * size):
            target[plane, j] = source[plane, j]


@borrowing
def go_to(start: np.ndarray, state: np.ndarray, problem: int) -> None:
    """Set one problem's part of the planes `state` to its part of a `BatchStart`'s."""
    planes, _, size = start.shape
    first = np.uint64(problem * size)
    for plane in span(0, planes):
        for j in span(0, size):
            state[plane, first + j] = start[plane, np.uint64(problem), j]


def message_of(
    problem: BatchProblem, model: Plain, inputs: np.ndarray, problems: np.ndarray | slice
) -> Message[Plain]:
    """Return the message of some problems, one after another, given all their `inputs`."""
    count = len(problem.A)
    by_problem = inputs.reshape(len(inputs), count, -1)
    denoiser_input, cavity = problem.layout.read(by_problem[:, problems].reshape(len(inputs), -1))
    flat_model = model.in_batch((count, by_problem.shape[2]), problems)
    return Message(flat_model, problem.mode, denoiser_input, cavity, problem.A.eps, problem.threads)


def advance(
    problem: BatchProblem,
    learning: Learning,
    inputs: np.ndarray,
    problems: np.ndarray,
    thetas: np.ndarray,
) -> None:
    """Let a model of some problems take a step of learning, given the `inputs` of its side."""
    if not (learning.has_unknowns and len(problems)):
        return
    model: Model = learning.model
    squares = problem.A.squares.columns if model.kind == "prior" else problem.A.squares.rows
    message = message_of(problem, model, inputs, problems)
    with learning.only(problems) as theirs:
        theirs.advance(Evidence.of(message, squares[problems].ravel() > 0), thetas)
