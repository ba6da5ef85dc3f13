"""One side of the iteration: the rows with the likelihood, or the columns with the prior."""

from typing import Any

import numpy as np

from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros
from fastgamp.kernels.planes import from_planes
from fastgamp.kernels.task import Static, Task
from fastgamp.kernels.update import (
    PER_ENTRY,
    RELAXATION,
    SCALE,
    SLOPE_THETA,
    THETA,
    Planes,
    Tally,
    update,
)
from fastgamp.model.base import Message, Model
from fastgamp.solver.learning import Evidence
from fastgamp.solver.problem import Problem

_TALLY_SIZE = len(Tally._fields)


class Side:
    """The vectors of one side and the task that updates them; see `fastgamp.kernels.update`.

    Parameters
    ----------
    problem : Problem
        It gives the mode, the number type and the threads.
    occupied : ndarray of bool
        Which rows or columns of A are not empty.
    profile : float, ndarray or None
        Prescribes the spread as a multiple of this. With None the sweep supplies it.
    averaged : bool
        Whether the profile also weights the sum of the slopes.
    """

    _saved = ("state", "inputs", "_previous", "_last_product", "_controls")

    def __init__(
        self,
        model: Model,
        problem: Problem,
        occupied: np.ndarray,
        profile: Any = None,
        averaged: bool = False,
    ) -> None:
        mode, precision, threads = problem.mode, problem.precision, problem.threads
        self._occupied, parts = occupied, 1 + problem.is_complex
        channels, size = parts + 1, len(occupied)
        self.state, self._previous, self.inputs = (np.zeros((channels, size)) for _ in range(3))
        self._message = Message(model, mode, self.inputs, precision)
        self._profile = profile
        self._weights = profile if averaged else 1.0
        self._controls = np.zeros(5)
        # Two cache lines a chunk, as neighbouring lines are fetched together.
        self._tallies = aligned_zeros((threads, 2 * LINE_BYTES // 8))

        denoised = aligned_zeros((threads, model._outputs * channels + 2, BLOCK))
        self._denoised = denoised
        self._denoiser = self._bind(model)
        self._last_product = np.zeros((parts, size))
        planes = Planes(self.state, self._previous, self.inputs, self._last_product, denoised)
        self.task = Task(
            update,
            planes,
            Static(parts),
            -1.0 if model._kind == "prior" else 1.0,
            (1.0 if profile is None else profile, self._weights, indicator(occupied)),
            profile is not None,
            self._denoiser,
            self._controls,
            self._tallies,
        )

    def _bind(self, model: Model) -> Task:
        return model._bind(self._message.mode, self.inputs, self._denoised, self._message.precision)

    def use(self, model: Model) -> None:
        """Change the model to one that differs only in its parameters' values."""
        self._message = self._message._replace(model=model)
        self._denoiser.become(self._bind(model))

    def evidence(self) -> Evidence:
        """What the last update offers to learn from."""
        return Evidence(self._message.model, self.inputs, self._occupied)

    def arm(self, theta: float, slope_theta: float, per_entry: bool, scale: float) -> None:
        """Set the damping and the profile's multiple for the next update."""
        controls = self._controls
        controls[THETA], controls[SLOPE_THETA] = theta, slope_theta
        controls[PER_ENTRY], controls[SCALE] = per_entry, scale
        self._tallies.fill(0)

    def relax(self, relaxation: float) -> None:
        """Extrapolate the product in later updates."""
        self._controls[RELAXATION] = relaxation

    def finish(self) -> Tally:
        """Complete the update that `task` ran, and return its sums."""
        return Tally._make(np.add.reduce(self._tallies).tolist()[:_TALLY_SIZE])

    def slope_sum(self) -> float:
        """The `Tally`'s slope, for a state that no update has produced."""
        return float(np.sum(self.state[-1] * self._weights))

    def undo(self) -> None:
        """Return to the state before the last update."""
        self.state[:] = self._previous

    def message(self) -> Message:
        """What the denoiser was given in the last update."""
        # Prescribed stepsizes pretend that A is full, but an empty line has learned nothing.
        return self._message._replace(inputs=self.inputs * self._occupied)


@inline
def _look_up(field: complex, spread: float, x: complex, x_var: float) -> tuple[complex, float]:
    return x, x_var


@jit
def _wait(chunk: int, start: int, stop: int) -> None:
    pass


class WholeSide(Side):
    """The columns, for a prior that denoises all of x at once and so must wait for the sweep."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._update, self.task = self.task, Task(_wait)

    def _bind(self, model: Model) -> Task:
        self._outputs = from_planes(np.zeros_like(self.state))
        parts = Static(len(self.state) - 1)
        return Task(denoise, _look_up, self._outputs, self.inputs, parts, self._denoised)

    def finish(self) -> Tally:
        scale, profile = self._controls[SCALE], self._profile
        spread = abs(self.inputs[-1]) if profile is None else scale * profile + 0 * self.state[-1]
        with np.errstate(all="ignore"):  # the caller judges the tally
            inputs = np.vstack([spread * self.state[:-1] - self.inputs[:-1], spread])
        message = self._message._replace(inputs=inputs * self._occupied)
        self._outputs[0][:], self._outputs[1][:] = message.outputs()[0]
        self._update(0, 0, len(spread))
        return super().finish()


def indicator(flags: np.ndarray) -> Any:
    """`flags` as numbers: the scalar 1 if all are set, which spares the kernel a vector."""
    return 1.0 if flags.all() else flags.astype(float)
