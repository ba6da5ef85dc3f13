"""What belief and expectation propagation share: the denoisers, the learning and the damping.

They differ only in how the denoisers' outputs become their next inputs.

If the entries of a sparse x have many sizes, the evidence for the noise variance has two peaks.
Coming from much noise, a run calls all but the largest entries noise, and stays there. Coming from
little, it finds them; but if there is in truth much, a wide A lets it fit that too. So such a run
begins with a *quiet trial*: the noise is held low, and learned from there only if the fit is lean.
"""

import math
from dataclasses import dataclass

import numpy as np

from fastgamp.common import ROUNDING_ERRORS, Pair
from fastgamp.common.records import Record, Saved
from fastgamp.linalg.krylov import relative, squared_norm
from fastgamp.methods.adaptive_damping import AdaptiveDamping
from fastgamp.methods.base import Messages, Method
from fastgamp.methods.learning import Evidence
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import BLOW_UP, Step
from fastgamp.model.base import Message

# Noise at 40 dB, held until the prior has adapted to it.
QUIET_OFFSET = -7.0
QUIET_STEPS = 15
# The rows' mean, above which a fit could be one of noise.
MAX_LEVERAGE = 0.9


@dataclass
class Side:
    """The iterates of the rows, or those of the columns."""

    mean: np.ndarray  # the s or x that a fixed point's denoiser would return
    denoiser_input: np.ndarray
    cavity: np.ndarray

    def to_arrays(self) -> Record:
        """Return the very arrays, under their names in a checkpoint."""
        return {"mean": self.mean, "field": self.denoiser_input, "spread": self.cavity}


class Propagation(Method):
    """A subclass defines `begin`, `advance`, `arrays` and `snapshot`. `theta` is its most."""

    rows: Side
    columns: Side

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, start: Start, saved: Saved | None, theta: float) -> None:
        self.problem, self.start = problem, start
        self.occupied = [squares > 0 for squares in problem.A.squares]
        self.damping = AdaptiveDamping(
            theta, theta, np.zeros(problem.A.shape[1], problem.layout.dtype)
        )
        self._most_energy = BLOW_UP**2 * _plausible_energy(problem, start)
        self._is_quiet = start.may_be_quiet and not start.is_warm
        if saved:
            saved.fill(start.learned())
            self._is_quiet = "is_quiet" in saved and saved.like("is_quiet", False)
        elif self._is_quiet:
            start.likelihood.reset(QUIET_OFFSET)
        self._begin()
        if saved and "throttle" in saved:
            saved.fill(
                {
                    "rows": self.rows.to_arrays(),
                    "columns": self.columns.to_arrays(),
                    **self.arrays(),
                }
            )
            self.damping = saved.like("throttle", self.damping)
            self._denoise()

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        """Set `rows` and `columns` for a first step."""
        raise NotImplementedError

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        """Renew both sides from their denoisers' outputs, with the damping `theta`."""
        raise NotImplementedError

    def arrays(self) -> Record:
        """The rest of the state, which a checkpoint is read into."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        if self._is_quiet and self.damping.steps == QUIET_STEPS:
            self._end_quiet_trial()
        throttle, unlearned = self.damping, 0.0
        if self.start.learns:
            unlearned = self._learn() if throttle.steps else 1.0
        self.advance(*self.denoised, throttle.theta)
        self._denoise()
        (x, x_var), residual = self.denoised[1], max(self.residual(), unlearned)
        if math.isfinite(residual + x_var.sum()) and squared_norm(x) <= self._most_energy:
            step = throttle.report(residual, float(x_var.sum()), x - self.columns.mean)
            if self._is_quiet:  # it has not converged, nor may its pace count against what follows
                step = step._replace(residual=max(residual, 1.0), starts_over=True)
            return step
        self._start_over(throttle.ceiling / 2)
        return None

    def state(self) -> Record:
        sides = {"rows": self.rows.to_arrays(), "columns": self.columns.to_arrays()}
        own = {"throttle": self.damping, "is_quiet": self._is_quiet}
        return {**sides, **own, **self.arrays(), **self.start.learned()}

    def messages(self) -> Messages:
        """The denoisers' inputs."""
        likelihood, prior = self.start.likelihood.model, self.start.prior.model
        mode, precision = self.problem.mode, self.problem.A.eps
        rows = Message(likelihood, mode, self.rows.denoiser_input, self.rows.cavity, precision)
        return rows, Message(
            prior, mode, self.columns.denoiser_input, self.columns.cavity, precision
        )

    def residual(self) -> float:
        """The larger of the relative changes from the means to the denoisers'."""
        sides, precision = (self.rows, self.columns), self.problem.A.eps
        found = [_change(sides[k], self.denoised[k], self.occupied[k], precision) for k in (0, 1)]
        if any(found) or any(side.mean.any() for side in sides):
            return float(np.max(found))
        # With y = 0 the means never move, and only the variances have anywhere to go.
        x_var = self.denoised[1][1]
        first, change = (
            np.sum(self.start.state.x_var + 0 * x_var),
            x_var.sum() - self.damping.variance,
        )
        return float(abs(change) / first) if first else 0.0

    def _learn(self) -> float:
        """Return how far that moved a Gaussian model, whose exact sites leave no residual."""
        start, theta, before = self.start, self.damping.theta, self.denoised
        rows, columns = (_evidence(self.messages()[k], self.occupied[k]) for k in (0, 1))
        start.prior.advance(columns, theta)
        if not self._is_quiet:
            start.likelihood.advance(rows, theta)
        self._denoise()
        moves = []
        for k, own in enumerate((rows, columns)):
            if own.model.traits.gaussian:
                side = Side(before[k][0], own.denoiser_input, own.cavity)
                moves.append(_change(side, self.denoised[k], own.weights, self.problem.A.eps))
        # Beside a model that is not Gaussian, that one's residual is left to judge the small moves.
        return max(moves) if len(moves) == 2 else sum(moves) ** 2

    def _end_quiet_trial(self) -> None:
        self._is_quiet, leverages = False, self.denoised[0][1] * self.rows.cavity
        used = self.occupied[0] * self.problem.likelihood.noise().observed
        if np.sum(leverages * used) > MAX_LEVERAGE * np.sum(used):
            self._start_over(self.damping.ceiling)

    def _start_over(self, theta: float) -> None:
        self.damping = AdaptiveDamping(theta, theta, np.zeros_like(self.damping.move))
        self._is_quiet = False
        self.start.reset()
        self._begin()

    def _begin(self) -> None:
        state, (m, n), dtype = self.start.state, self.problem.A.shape, self.problem.layout.dtype
        x, s = np.full(n, state.x, dtype), np.full(m, state.s, dtype)
        self.begin(x, np.full(n, state.x_var, float), s)
        self._denoise()

    def _denoise(self) -> None:
        rows, columns = self.messages()
        s, nu_s = map(np.copy, rows.outputs()[0])  # which lets go of z
        self.denoised = (s, nu_s), columns.outputs()[0]


def _change(side: Side, denoised: Pair, used: np.ndarray, precision: float) -> float:
    mean, slope = denoised
    vectors = mean - side.mean, mean, slope * side.denoiser_input
    change, size, rounding = (squared_norm(own if used.all() else own[used]) for own in vectors)
    return relative(change, size, (ROUNDING_ERRORS * precision) ** 2 * rounding)


def _plausible_energy(problem: Problem, start: Start) -> float:
    """That of x if its weakest column alone had to explain the data, plus that of the start."""
    (m, n), squares, state = problem.A.shape, problem.A.squares.columns, start.state
    alone = m * start.z_power / squares.min(initial=np.inf, where=squares > 0)
    return float(alone + n * np.mean(np.abs(state.x) ** 2 + state.x_var))


def _evidence(message: Message, weights: np.ndarray) -> Evidence:
    return Evidence(message.model, message.denoiser_input, message.cavity, weights)
