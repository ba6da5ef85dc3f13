"""One side of the iteration: the rows with the likelihood, or the columns with the prior."""

from array import array
from typing import TYPE_CHECKING, Generic

import numpy as np

from fastgamp.common import Reals
from fastgamp.common.records import Record
from fastgamp.kernels import update
from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.jit import inline
from fastgamp.kernels.memory import BLOCK, LINE_BYTES, aligned_zeros
from fastgamp.kernels.task import Static, Task
from fastgamp.kernels.update import Planes, Tally
from fastgamp.methods.learning import Evidence
from fastgamp.methods.problem import Problem
from fastgamp.model.base import Message, Plain, Slot

if TYPE_CHECKING:
    from fastgamp.methods.batch.problem import BatchProblem

# Each chunk has two cache lines of controls and of tallies, as adjacent lines are fetched together.
_ROW = 2 * LINE_BYTES // 8


class Side(Generic[Plain]):
    """The vectors of one side, and the task that updates them; see `fastgamp.kernels.update`.

    An update is `configure`, then `task` on every entry, and then `finish`.

    Parameters
    ----------
    model : Prior or Likelihood
    problem : Problem or BatchProblem
    occupied : ndarray of bool
        Whether each row, or each column, of A has any entry.
    prescribed : ndarray or float, optional
        The cavities, up to the scale that `configure` sets. By default the sweep supplies them.
    control_rows : int
        More than 1 gives each chunk its own controls, for a kernel to set.

    Attributes
    ----------
    state : ndarray
        The planes of (s, nu_s) or of (x, x_var).
    inputs : ndarray
        The planes that the sweep fills, and that an update turns into the denoiser's input.
    controls, tallies : ndarray
        Those of `fastgamp.kernels.update.update`.
    previous : ndarray
        The state before the last update, if the damping is fixed.
    task : Task
    """

    def __init__(
        self,
        model: Plain,
        problem: "Problem | BatchProblem",
        occupied: np.ndarray,
        prescribed: Reals | None = None,
        control_rows: int = 1,
    ) -> None:
        layout = problem.layout
        size = len(occupied)
        self._model = model
        self._occupied = occupied
        self._prescribed = prescribed
        self._derivative_weights: Reals = 1.0
        if prescribed is not None and not problem.steps.are_fixed:
            self._derivative_weights = prescribed  # scalar stepsizes average over the same entries

        n_planes = len(layout.squared)
        # After a failed step, fixed damping goes back by one, and automatic damping starts over.
        is_automatic = problem.damping is None
        n_previous = 0 if is_automatic else n_planes
        n_products = layout.parts if is_automatic or problem.steps.relaxation else 0
        # One array may be large enough for huge pages, which spares thousands of page faults.
        planes = np.zeros((2 * n_planes + n_previous + n_products, size))
        self.state = planes[:n_planes]
        self.inputs = planes[n_planes : 2 * n_planes]
        self.previous = planes[2 * n_planes : 2 * n_planes + n_previous]
        self._last_product = planes[2 * n_planes + n_previous :]

        self._controls = array("d", [0] * _ROW * control_rows)  # faster to write than NumPy's
        self.controls = np.frombuffer(self._controls).reshape(control_rows, _ROW)
        self.tallies = aligned_zeros((problem.threads, _ROW))
        self._tallies_by_field = self.tallies.T[: len(Tally._fields)]

        block = max(BLOCK // model.stride, 1) * model.stride
        output_planes = model.n_outputs * n_planes + update.SCRATCH_PLANES
        denoised = aligned_zeros((problem.threads, output_planes, block))
        self._slot = Slot(problem.mode, layout, self.inputs, denoised, problem.A.eps)
        self._denoiser = self._bind(model)
        self.task = self._update_task()

    def use(self, model: Plain) -> None:
        """Change the model to one that differs only in its parameters' values."""
        self._model = model
        self._denoiser.rebind(self._bind(model))

    def configure(
        self, theta: float, derivative_theta: float, per_entry: bool, cavity_scale: float
    ) -> None:
        """Set the damping and the scale of prescribed cavities for an update; clear its sums."""
        controls = self._controls
        controls[update.THETA] = theta
        controls[update.DERIVATIVE_THETA] = derivative_theta
        controls[update.PER_ENTRY] = per_entry
        controls[update.CAVITY_SCALE] = cavity_scale
        self.tallies.fill(0)

    def relax(self, relaxation: float) -> None:
        """Have later updates extrapolate the product by this multiple of its last move."""
        self._controls[update.RELAXATION] = relaxation

    def finish(self) -> Tally:
        """Complete the update that `task` ran, and return its sums over all chunks."""
        return Tally(*map(sum, self._tallies_by_field.tolist()))

    def undo(self) -> None:
        """Return to the state before the last update. This needs fixed damping."""
        self.state[:] = self.previous

    def derivative_sum(self) -> float:
        """Return the weighted sum of the derivatives, as a `Tally` has it after an update."""
        derivatives = self.state[-1]
        weights = self._derivative_weights
        if np.ndim(weights):
            return float(np.sum(derivatives * weights))
        return float(np.sum(derivatives) * weights)

    def message(self) -> Message[Plain]:
        """Return what the denoiser was given in the last update. The next one overwrites it."""
        return self._message(self.inputs)

    def evidence(self) -> Evidence:
        """Return what the last update offers to learn from."""
        denoiser_input, cavity = self._slot.layout.read(self.inputs)
        return Evidence(self._model, denoiser_input, cavity, self._occupied)

    def to_arrays(self) -> Record:
        """Return the planes that one update leaves to the next. A checkpoint is read into them."""
        arrays = {"state": self.state, "inputs": self.inputs}
        if len(self._last_product):
            arrays["product"] = self._last_product
        return arrays

    def _bind(self, model: Plain) -> Task:
        """Return the task that denoises a block of the inputs."""
        return model.bind(self._slot)

    def _update_task(self) -> Task:
        """Return `fastgamp.kernels.update.update`, bound to this side's vectors."""
        slot = self._slot
        planes = Planes(self.state, self.previous, self.inputs, self._last_product, slot.outputs)
        sign = -1.0 if self._model.kind == "prior" else 1.0
        is_prescribed = self._prescribed is not None
        cavities = self._prescribed if is_prescribed else 1.0
        # A scalar spares the kernel a vector.
        mask = 1.0 if self._occupied.all() else self._occupied.view(np.uint8)
        return Task(
            update.update,
            planes,
            Static(slot.layout.parts),
            sign,
            (cavities, self._derivative_weights, mask),
            is_prescribed,
            self._denoiser,
            self.controls,
            self.tallies,
        )

    def _message(self, inputs: np.ndarray) -> Message[Plain]:
        # Prescribed cavities pretend that A is full, but an empty row or column has no information.
        if self._prescribed is not None and not self._occupied.all():
            inputs *= self._occupied
        slot = self._slot
        denoiser_input, cavity = slot.layout.read(inputs)
        return Message(self._model, slot.mode, denoiser_input, cavity, slot.eps, len(slot.outputs))


@inline
def _precomputed(h: complex, precision: float, x: complex, x_var: float) -> tuple[complex, float]:
    return x, x_var


class NonSeparableSide(Side[Plain]):
    """The columns, for a prior that must denoise all of x at once.

    The sweep does not run its task. Instead `finish` calls the prior, and then runs the task with a
    denoiser that only looks up the prior's outputs.

    A prior that `takes_one_variance` gets the mean of the sweep's cavities, or the largest of those
    that are prescribed. It also decides the entries of empty columns, so all count as occupied.
    """

    def __init__(
        self, model: Plain, problem: Problem, occupied: np.ndarray, prescribed: Reals | None = None
    ) -> None:
        self._has_one_cavity = problem.prior.takes_one_variance(problem.mode)
        if self._has_one_cavity:
            occupied = np.ones_like(occupied)
            prescribed = None if prescribed is None else float(np.max(prescribed))
        super().__init__(model, problem, occupied, prescribed)

    def finish(self) -> Tally:
        size = self.state.shape[1]
        if self._prescribed is None:
            if self._has_one_cavity:
                self.inputs[-1] = np.sum(abs(self.inputs[-1]) / size)
            precision = abs(self.inputs[-1])
        else:
            precision = np.full(size, self._controls[update.CAVITY_SCALE] * self._prescribed)
        with np.errstate(all="ignore"):  # the caller judges the tally
            h_planes = precision * self.state[:-1] - self.inputs[:-1]
        message = self._message(np.vstack([h_planes, precision]))
        self._x[:], self._x_var[:] = message.outputs()[0]
        self.task(0, 0, size)
        return super().finish()

    def _bind(self, model: Plain) -> Task:
        slot = self._slot
        self._x, self._x_var = slot.layout.read(np.zeros_like(slot.inputs))
        return Task(
            denoise,
            _precomputed,
            (self._x, self._x_var),
            slot.inputs,
            Static(slot.layout.parts),
            slot.outputs,
            Static(True),  # the inputs have a cavity
            None,  # and each is for the entry at its index
        )
