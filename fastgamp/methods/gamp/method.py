"""GAMP as a method: the iteration with its damping, its learning, and the checks on each step."""

import math
from dataclasses import dataclass

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.update import Tally
from fastgamp.linalg.vectors import relative
from fastgamp.methods.base import Method, Snapshot
from fastgamp.methods.gamp.centred import centred_if_needed
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import BLOW_UP, Step
from fastgamp.methods.work import fused_step_work


@dataclass
class Monitor:
    """Judges each step by its tallies, and remembers what that takes of the earlier steps."""

    first_var: float  # the sum of x_var at the start
    last_var: float  # and after the last step
    first_size: float = 0.0  # the first |x|^2 that was not 0
    is_finite: bool = False  # whether a step led to the iterates, and was finite

    def has_blown_up(self, columns: Tally) -> bool:
        """Return True if x is out of all proportion to where it began."""
        if not self.first_size:
            self.first_size = columns.size
        return columns.size > BLOW_UP**2 * (self.first_size + self.first_var)

    def residual(self, rows: Tally, columns: Tally, x_var_theta: float, eps: float) -> float:
        """Return the larger of the relative undamped changes in s and in x. Call it once a step."""
        var_change = columns.derivative_sum - self.last_var
        self.last_var = columns.derivative_sum
        if rows.size == columns.size == rows.change == columns.change == 0 and self.first_var:
            # With y = 0 the means never move, and only the variances have anywhere to go.
            return abs(var_change) / x_var_theta / self.first_var
        squared_error = (ROUNDING_ERRORS * eps) ** 2
        in_s = relative(rows.change, rows.size, squared_error * rows.rounding)
        in_x = relative(columns.change, columns.size, squared_error * columns.rounding)
        return max(in_s, in_x)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "first_var": self.first_var,
            "last_var": self.last_var,
            "first_size": self.first_size,
            "has_outputs": self.is_finite,
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "Monitor":
        """Return the monitor that `to_arrays` stored."""
        return cls(
            first_var=saved.like("first_var", 0.0),
            last_var=saved.like("last_var", 0.0),
            first_size=saved.like("first_size", 0.0),
            is_finite=saved.like("has_outputs", False),
        )


class Gamp(Method):
    """Damped GAMP. With the damping given it is the paper's algorithm, and nothing else."""

    name = "gamp"
    calls_blas = False

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.iteration = self.iteration_for(problem, start)
        self.measures = self.iteration.measures
        self._start = start
        self._learns = start.learns
        self._eps = problem.A.eps
        self._meter = problem.meter
        self._step_work = fused_step_work(problem.A, start.learns)
        self._largest_number = float(np.finfo(problem.A.dtype).max)  # that a result can hold
        given = self.iteration.problem.damping
        self._damping = Thetas(*given) if given else AutoDamping.starting_at(start.theta)
        self._start_over()
        if saved:
            self._restore(saved)

    @staticmethod
    def iteration_for(problem: Problem, start: Start) -> Iteration:
        """Return the form in which the problem is iterated."""
        return centred_if_needed(problem)

    def step(self) -> Step | None:
        if isinstance(self._damping, AutoDamping):
            return self._automatic_step(self._damping)
        return self._fixed_step(self._damping)

    def snapshot(self) -> Snapshot:
        messages = self.iteration.messages() if self._monitor.is_finite else None
        return Snapshot(self.iteration.iterates(), messages)

    def state(self) -> Record:
        state = {**self.iteration.to_arrays(), "monitor": self._monitor.to_arrays()}
        if isinstance(self._damping, AutoDamping):
            state["damping"] = self._damping.to_arrays()
        return {**state, **self._start.learning_to_arrays()}

    def _restore(self, saved: Saved) -> None:
        """Go to the `state` that was saved."""
        self._monitor = Monitor.from_arrays(saved.under("monitor"))
        self.iteration.restore(saved, x_var_sum=self._monitor.last_var)
        if isinstance(self._damping, AutoDamping):
            self._damping = AutoDamping.from_arrays(saved.under("damping"))
        self._start.restore_learning(saved)
        self._use_learned_models()

    def _fixed_step(self, thetas: Thetas) -> Step | None:
        """Take the paper's step, and undo it if it is not finite."""
        rows, columns = self._iterate(thetas)
        monitor = self._monitor
        if not monitor.is_finite:
            self.iteration.undo()
            return None
        has_blown_up = monitor.has_blown_up(columns)
        residual = monitor.residual(rows, columns, thetas.x_var, self._eps)
        return Step(residual, columns.derivative_sum, thetas.s, thetas.x, has_blown_up=has_blown_up)

    def _automatic_step(self, damping: AutoDamping) -> Step | None:
        """Take the step that `damping` proposes, and tell it how that went."""
        if damping.starts_over:
            self._start_over()
        thetas = damping.thetas
        rows, columns = self._iterate(thetas)
        monitor = self._monitor
        if not monitor.is_finite:
            self.iteration.go_to(self._start.state)
        if not monitor.is_finite or monitor.has_blown_up(columns):
            damping.tighten()
            return None
        residual = monitor.residual(rows, columns, thetas.x_var, self._eps)
        damping.observe(rows, columns, residual)
        return Step(  # by position, since keywords would slow a small problem
            residual,
            columns.derivative_sum,
            thetas.s,
            thetas.x,
            damping.thetas.s,
            damping.is_damped,
            damping.starts_over,
        )

    def _iterate(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Learn from the last step, take the next, and note whether a result could hold it."""
        if self._learns and self._monitor.is_finite:
            self._learn(thetas.s)  # the evidence lags as s does, so it must not be followed faster
        rows, columns = self.iteration.step(thetas)
        self._meter.other_work += self._step_work
        norm = math.sqrt(rows.size + columns.size + rows.change + columns.change)
        is_in_range = norm + abs(columns.derivative_sum) < self._largest_number
        self._monitor.is_finite = is_in_range and math.isfinite(rows.derivative_sum)
        return rows, columns

    def _start_over(self) -> None:
        """Forget what has been learned, and go to the start."""
        self._start.reset()
        self._use_learned_models()
        self.iteration.go_to(self._start.state)
        x_var_sum = self.iteration.x_var_sum
        self._monitor = Monitor(first_var=x_var_sum, last_var=x_var_sum)

    def _learn(self, theta: float) -> None:
        """Let both models take a step of learning, damped by `theta`."""
        team = self.iteration.problem.A.team
        prior = self._start.prior
        likelihood = self._start.likelihood
        prior.advance(self.iteration.columns.evidence(), theta)
        # Every process has all the columns, but only some of the rows.
        likelihood.advance(self.iteration.rows.evidence()._replace(team=team), theta)
        prior.share(team)
        likelihood.share(team)
        self._use_learned_models()

    def _use_learned_models(self) -> None:
        if self._start.prior.has_unknowns:
            self.iteration.columns.use(self._start.prior.model)
        if self._start.likelihood.has_unknowns:
            self.iteration.rows.use(self._start.likelihood.model)
