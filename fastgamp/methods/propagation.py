"""What belief and expectation propagation share: the denoisers, the learning and the damping.

They differ only in how the denoisers' outputs become their next inputs.

If the entries of a sparse x have many sizes, the evidence for the noise variance has two peaks.
Coming from much noise, a run takes all but the largest entries for noise, and stays there. Coming
from little, it finds them; but if there is in truth much, a wide A lets it fit that too. So such a
run begins with a *low-noise trial*: it holds the noise variance low for some steps. It goes on from
there if the fit has left the rows some degrees of freedom, and else starts again.
"""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from fastgamp.common import ROUNDING_ERRORS, Pair
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline, summing
from fastgamp.kernels.parallel import over_range
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Strided, Task, span
from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.methods.adaptive_damping import AdaptiveDamping
from fastgamp.methods.base import Messages, Method
from fastgamp.methods.learning import Evidence
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import BLOW_UP, Step, relative
from fastgamp.methods.work import unfused_step_work
from fastgamp.model.base import Message, Plain

# The trial adds this to the logarithm of the guessed noise variance, which puts it 40 dB below y.
TRIAL_NOISE_OFFSET = -7.0
# It lasts this many steps, in which the prior adapts to that noise.
TRIAL_STEPS = 15
# It fails if the rows' mean leverage is then above this, since such a fit could be one of noise.
MAX_TRIAL_LEVERAGE = 0.9

Value = TypeVar("Value")


class BothSides(NamedTuple, Generic[Value]):
    """One value for the rows, and one for the columns."""

    rows: Value
    columns: Value


class Iterates(NamedTuple):
    """The iterates of the rows, or those of the columns."""

    mean: np.ndarray  # s or x, which at a fixed point is what the denoiser returns
    denoiser_input: np.ndarray
    cavity: np.ndarray

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"mean": self.mean, "field": self.denoiser_input, "spread": self.cavity}

    @classmethod
    def from_arrays(cls, saved: Saved, template: "Iterates") -> "Iterates":
        """Return the iterates that `to_arrays` stored, in the shapes and types of `template`."""
        return cls(
            mean=saved.like("mean", template.mean),
            denoiser_input=saved.like("field", template.denoiser_input),
            cavity=saved.like("spread", template.cavity),
        )


class Propagation(Method):
    """The base of BP, EP and VAMP. A subclass defines `begin`, `advance`, `arrays` and `snapshot`.

    The damping starts at `theta`, and never rises above it.

    Attributes
    ----------
    rows, columns : Side
    denoised : BothSides
        What the denoisers return for those: (s, nu_s) and (x, x_var).
    occupied : BothSides
        Whether each row and each column of A has any entry.
    damping : AdaptiveDamping
    """

    rows: Iterates
    columns: Iterates
    denoised: BothSides[Pair]
    damping: AdaptiveDamping
    _last_move: np.ndarray  # of x
    # If learning waits for the sites, its residual stands still, which is no sign of a cycle.
    learning_waits = False

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, start: Start, saved: Saved | None, theta: float) -> None:
        self.problem = problem
        self.start = start
        self.occupied = BothSides(problem.A.squares.rows > 0, problem.A.squares.columns > 0)
        self._max_squared_norm = BLOW_UP**2 * _plausible_squared_norm(problem, start)
        if saved:
            self._resume(saved, theta)
            return
        self._is_in_trial = start.noise_may_hide_signal and not start.is_warm
        if self._is_in_trial:
            start.likelihood.reset(TRIAL_NOISE_OFFSET)
        self._go_to_start(theta)

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        """Set `rows` and `columns` for a first step."""
        raise NotImplementedError

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        """Renew both sides from their denoisers' outputs, with the damping `theta`."""
        raise NotImplementedError

    def arrays(self) -> Record:
        """Return the subclass's arrays, by their names in a checkpoint, which is read into them."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        if self._is_in_trial and self.damping.steps == TRIAL_STEPS:
            self._end_trial()
        learning_residual = 0.0
        if self.start.learns:
            # Before the first step there is nothing to learn from, and all is yet to be learned.
            learning_residual = self.learn() if self.damping.steps else 1.0
        self.advance(self.denoised.rows, self.denoised.columns, self.damping.theta)
        self.denoise()
        self.problem.meter.other_work += unfused_step_work(self.problem.A, self.start.learns)

        x, x_var = self.denoised.columns
        own_residual = self.residual()
        residual = max(own_residual, learning_residual)
        variance = float(x_var.sum())
        if not (math.isfinite(residual + variance) and squared_norm(x) <= self._max_squared_norm):
            self._start_over(self.damping.max_theta / 2)
            return None
        move = x - self.columns.mean
        lengths = math.sqrt(squared_norm(move)) * math.sqrt(squared_norm(self._last_move))
        watched = own_residual if self.learning_waits else residual
        step = self.damping.observe(watched, variance, dot(move, self._last_move), lengths)
        step = step._replace(residual=residual)
        self._last_move = move
        if self._is_in_trial:
            return in_trial(step)
        return step

    def messages(self) -> Messages:
        """Return the denoisers' inputs, with the models as they have been learned so far."""
        return (
            self._message(self.start.likelihood.model, self.rows),
            self._message(self.start.prior.model, self.columns),
        )

    def residual(self) -> float:
        """Return the larger of the relative changes from the two means to their denoisers'."""
        problem = self.problem
        in_s = _relative_change(self.rows, self.denoised.rows, self.occupied.rows, problem)
        in_x = _relative_change(self.columns, self.denoised.columns, self.occupied.columns, problem)
        if in_s or in_x or self.rows.mean.any() or self.columns.mean.any():
            return float(np.maximum(in_s, in_x))  # which, unlike max, passes on either's NaN
        # With y = 0 the means never move, and only the variances have anywhere to go.
        _, x_var = self.denoised.columns
        first_variance = np.full(len(x_var), self.start.state.x_var, float).sum()
        change = x_var.sum() - self.damping.variance
        return float(abs(change) / first_variance) if first_variance else 0.0

    def state(self) -> Record:
        return {
            "rows": self.rows.to_arrays(),
            "columns": self.columns.to_arrays(),
            "throttle": {**self.damping.to_arrays(), "move": self._last_move},
            "is_quiet": self._is_in_trial,
            **self.arrays(),
            **self.start.learning_to_arrays(),
        }

    def _resume(self, saved: Saved, theta: float) -> None:
        """Go to the `state` that was saved. Of an older version's, only the learning is read."""
        self.start.restore_learning(saved)
        self._is_in_trial = "is_quiet" in saved and saved.like("is_quiet", False)
        self._go_to_start(theta)
        if "throttle" not in saved:
            return
        self.rows = Iterates.from_arrays(saved.under("rows"), self.rows)
        self.columns = Iterates.from_arrays(saved.under("columns"), self.columns)
        saved.fill(self.arrays())
        self.damping = AdaptiveDamping.from_arrays(saved.under("throttle"))
        self._last_move = saved.like("throttle.move", self.columns.mean)
        self.denoise()

    def _go_to_start(self, theta: float) -> None:
        """Set the iterates and the damping for a first step, and leave the learning as it is."""
        m, n = self.problem.A.shape
        dtype = self.problem.layout.dtype
        state = self.start.state
        self.damping = AdaptiveDamping(theta, max_theta=theta)
        self._last_move = np.zeros(n, dtype)
        x = np.full(n, state.x, dtype)
        x_var = np.full(n, state.x_var, float)
        s = np.full(m, state.s, dtype)
        self.begin(x, x_var, s)
        self.denoise()

    def _start_over(self, theta: float) -> None:
        """Forget what has been learned, and start again without a trial."""
        self._is_in_trial = False
        self.start.reset()
        self._go_to_start(theta)

    def _end_trial(self) -> None:
        """Let the noise be learned: from here if the fit is lean, and else from the start."""
        self._is_in_trial = False
        _, nu_s = self.denoised.rows
        leverages = nu_s * self.rows.cavity
        used = self.occupied.rows * self.problem.likelihood.noise().observed
        if np.sum(leverages * used) > MAX_TRIAL_LEVERAGE * np.sum(used):
            self._start_over(self.damping.max_theta)

    def learn(self) -> float:
        """Take a step of learning, and return a residual for how far it moved the Gaussian models.

        Their sites are exact, so `residual` does not see that they are still changing.
        """
        rows, columns = self.messages()
        self.start.prior.advance(Evidence.of(columns, self.occupied.columns), self.damping.theta)
        if not self._is_in_trial:
            self.start.likelihood.advance(Evidence.of(rows, self.occupied.rows), self.damping.theta)
        before = self.denoised
        self.denoise()

        problem = self.problem
        changes = []
        if rows.model.traits.gaussian:
            old = self.rows._replace(mean=before.rows[0])
            changes.append(_relative_change(old, self.denoised.rows, self.occupied.rows, problem))
        if columns.model.traits.gaussian:
            old = self.columns._replace(mean=before.columns[0])
            changes.append(
                _relative_change(old, self.denoised.columns, self.occupied.columns, problem)
            )
        if len(changes) == 2:
            return max(changes)
        # The square leaves small changes to the residual of the model that is not Gaussian.
        return sum(changes) ** 2

    def denoise(self) -> None:
        """Set `denoised` from both sides, under the models as they have been learned so far."""
        rows, columns = self.messages()
        s, nu_s = map(np.copy, rows.outputs()[0])  # views would keep z alive
        self.denoised = BothSides((s, nu_s), columns.outputs()[0])

    def _message(self, model: Plain, side: Iterates) -> Message[Plain]:
        problem = self.problem
        return Message(
            model, problem.mode, side.denoiser_input, side.cavity, problem.A.eps, problem.threads
        )


@inline
def in_trial(step: Step) -> Step:
    """Return a trial's report, which has not converged, nor may its pace count against the rest."""
    return step._replace(residual=max(step.residual, 1.0), starts_over=True)


def _relative_change(
    side: Iterates, denoised: Pair, occupied: np.ndarray, problem: Problem
) -> float:
    """Return how far the `denoised` mean is from the side's, or 0 if rounding explains that."""
    vectors = tuple(map(Strided, (side.mean, side.denoiser_input, *denoised)))
    sums = np.zeros((problem.threads, 3))
    task = Task(_sum_changes, vectors, occupied, sums)
    over_range(task, len(occupied), problem.threads, each=len(vectors))()
    change, size, rounding = sums.sum(axis=0).tolist()
    return relative(change, size, (ROUNDING_ERRORS * problem.A.eps) ** 2 * rounding)


@summing
def _sum_changes(
    chunk: int,
    start: int,
    stop: int,
    vectors: tuple[np.ndarray, ...],
    occupied: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sum the squares of a mean's change, of the new mean, and of its response to rounding."""
    old_mean, denoiser_input, mean, derivative = vectors
    change = size = rounding = 0.0
    for j in span(start, stop):
        if occupied[j]:
            change += squared_modulus(mean[j] - old_mean[j])
            size += squared_modulus(mean[j])
            rounding += squared_modulus(derivative[j] * denoiser_input[j])
    sums[chunk, 0] = change
    sums[chunk, 1] = size
    sums[chunk, 2] = rounding


def _plausible_squared_norm(problem: Problem, start: Start) -> float:
    """Return ``|x|^2`` if the weakest column alone had to explain the data, plus the start's."""
    m, n = problem.A.shape
    column_squares = problem.A.squares.columns
    weakest = column_squares.min(initial=np.inf, where=column_squares > 0)
    at_start = n * np.mean(np.abs(start.state.x) ** 2 + start.state.x_var)
    return float(m * start.z_power / weakest + at_start)
