"""One side of the iteration: the rows with the likelihood, or the columns with the prior."""

from array import array
from typing import Generic

import numpy as np

from fastgamp.common import Reals
from fastgamp.kernels import update
from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.jit import inline
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros
from fastgamp.kernels.task import Static, Task
from fastgamp.kernels.update import Planes, Tally
from fastgamp.methods.learning import Evidence
from fastgamp.methods.problem import Problem
from fastgamp.model.base import Message, Plain, Slot


class Side(Generic[Plain]):
    """The vectors of one side and the task that updates them; see `fastgamp.kernels.update`.

    `occupied` says which rows or columns of A are not empty. A `profile` prescribes the spread as a
    multiple of itself, and with None the sweep supplies it.
    """

    def __init__(
        self, model: Plain, problem: Problem, occupied: np.ndarray, profile: Reals | None = None
    ) -> None:
        layout, threads, size = problem.layout, problem.threads, len(occupied)
        self.state, self.inputs = layout.zeros(size), layout.zeros(size)
        # Automatic damping follows the products, and starts over where fixed damping steps back.
        is_automatic = problem.damping is None
        self._previous = np.empty((0 if is_automatic else len(self.state), size))
        is_followed = is_automatic or bool(problem.steps.relaxation)
        self._product = np.zeros((layout.parts * is_followed, size))
        self._model, self._occupied, self._profile = model, occupied, profile
        self._weights = 1.0 if profile is None or problem.steps.are_fixed else profile
        self._controls = array("d", [0] * 5)  # which Python writes faster than NumPy's
        controls = np.frombuffer(self._controls)
        # Two cache lines a chunk, as neighbouring lines are fetched together.
        self._tallies = aligned_zeros((threads, 2 * LINE_BYTES // 8))
        self._by_field = self._tallies.T[: len(Tally._fields)]

        block = max(BLOCK // model.stride, 1) * model.stride
        denoised = aligned_zeros((threads, model.n_outputs * len(self.state) + update.SPARE, block))
        self._slot = Slot(problem.mode, layout, self.inputs, denoised, problem.A.eps)
        self._denoiser = self._bind(model)
        planes = Planes(self.state, self._previous, self.inputs, self._product, denoised)
        sign, is_prescribed = -1.0 if model.kind == "prior" else 1.0, profile is not None
        mask = 1.0 if occupied.all() else occupied.view(np.uint8)  # a scalar spares a vector
        weights = 1.0 if profile is None else profile, self._weights, mask
        arguments = sign, weights, is_prescribed, self._denoiser, controls, self._tallies
        self.task = Task(update.update, planes, Static(layout.parts), *arguments)

    def _bind(self, model: Plain) -> Task:
        return model.bind(self._slot)

    def use(self, model: Plain) -> None:
        """Change the model to one that differs only in its parameters' values."""
        self._model = model
        self._denoiser.become(self._bind(model))

    def arrays(self) -> dict[str, np.ndarray]:
        """The planes that one update leaves to the next."""
        planes = {"state": self.state, "inputs": self.inputs, "product": self._product}
        return {name: own for name, own in planes.items() if len(own)}

    def evidence(self) -> Evidence:
        """What the last update offers to learn from."""
        return Evidence(self._model, *self._slot.layout.read(self.inputs), self._occupied)

    def arm(self, theta: float, slope_theta: float, per_entry: bool, scale: float) -> None:
        """Set the damping and the profile's multiple for the next update."""
        controls = self._controls
        controls[update.THETA], controls[update.SLOPE_THETA] = theta, slope_theta
        controls[update.PER_ENTRY], controls[update.SCALE] = per_entry, scale
        self._tallies.fill(0)

    def relax(self, relaxation: float) -> None:
        """Extrapolate the product in later updates."""
        self._controls[update.RELAXATION] = relaxation

    def finish(self) -> Tally:
        """Complete the update that `task` ran, and return its sums."""
        return Tally(*map(sum, self._by_field.tolist()))

    def slope_sum(self) -> float:
        """The `Tally`'s slope, for a state that no update has produced."""
        slopes, weights = self.state[-1], self._weights
        return float(np.sum(slopes * weights) if np.ndim(weights) else np.sum(slopes) * weights)

    def undo(self) -> None:
        """Return to the state before the last update. It needs fixed damping."""
        self.state[:] = self._previous

    def message(self) -> Message[Plain]:
        """What the denoiser was given in the last update, which the next overwrites."""
        return self._message(self.inputs)

    def _message(self, inputs: np.ndarray) -> Message[Plain]:
        mode, layout, _, _, precision, *_ = self._slot
        # Prescribed stepsizes pretend that A is full, but an empty line has learned nothing.
        if self._profile is not None and not self._occupied.all():
            inputs *= self._occupied
        return Message(self._model, mode, *layout.read(inputs), precision)


@inline
def _look_up(field: complex, spread: float, x: complex, x_var: float) -> tuple[complex, float]:
    return x, x_var


class WholeSide(Side[Plain]):
    """The columns, for a prior that is not separable. Its task runs after the sweep."""

    def _bind(self, model: Plain) -> Task:
        _, layout, inputs, denoised, *_ = self._slot
        self._outputs = layout.read(np.zeros_like(inputs))
        own = inputs, Static(layout.parts), denoised, Static(True), None
        return Task(denoise, _look_up, self._outputs, *own)

    def finish(self) -> Tally:
        scale, profile = self._controls[update.SCALE], self._profile
        spread = abs(self.inputs[-1]) if profile is None else scale * profile + 0 * self.state[-1]
        with np.errstate(all="ignore"):  # the caller judges the tally
            inputs = np.vstack([spread * self.state[:-1] - self.inputs[:-1], spread])
        self._outputs[0][:], self._outputs[1][:] = self._message(inputs).outputs()[0]
        self.task(0, 0, len(spread))
        return super().finish()
