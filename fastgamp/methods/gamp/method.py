"""An iteration as a method: its damping, its learning, and the judgement of its steps."""

import math
from dataclasses import dataclass

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.update import Tally
from fastgamp.linalg.krylov import relative
from fastgamp.methods.base import Method, Snapshot
from fastgamp.methods.gamp.centred import centred_if_needed
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import BLOW_UP, Step


@dataclass
class Monitor:
    """Judges each step by its tallies. A checkpoint holds the fields under these names."""

    first_var: float  # of x, in total
    last_var: float
    first_size: float = 0.0
    has_outputs: bool = False  # whether a finite step led to the iterates

    def is_finite(self, rows: Tally, columns: Tally, largest: float) -> bool:
        """Whether the new state can be returned in a type with this `largest` number."""
        norms = math.sqrt(rows.size + columns.size + rows.change + columns.change)
        self.has_outputs = norms + abs(columns.slope) < largest and math.isfinite(rows.slope)
        return self.has_outputs

    def has_blown_up(self, columns: Tally) -> bool:
        """Whether x is out of all proportion to where it began."""
        self.first_size = self.first_size or columns.size
        return columns.size > BLOW_UP**2 * (self.first_size + self.first_var)

    def residual(self, rows: Tally, columns: Tally, x_var_theta: float, precision: float) -> float:
        """The larger of the relative undamped changes in s and in x."""
        var_change, self.last_var = columns.slope - self.last_var, columns.slope
        if rows.size == columns.size == rows.change == columns.change == 0 and self.first_var:
            # With y = 0 the means never move, and only the variances have anywhere to go.
            return abs(var_change) / x_var_theta / self.first_var
        floor = (ROUNDING_ERRORS * precision) ** 2
        in_s = relative(rows.change, rows.size, floor * rows.rounding)
        return max(in_s, relative(columns.change, columns.size, floor * columns.rounding))


class Gamp(Method):
    """Damped GAMP. With the damping given it is the paper's algorithm, and nothing else."""

    name, calls_blas = "gamp", False

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.iteration, self._start = self.iteration_for(problem, start), start
        self.measures, self._learns = self.iteration.measures, start.learns
        damping = self.iteration.problem.damping
        self._auto = None if damping else AutoDamping.starting(start.theta)
        self._fixed = Thetas(*damping or (1.0, 1.0))
        self._precision, self._largest = problem.A.eps, float(np.finfo(problem.A.dtype).max)
        self._begin()
        if saved:
            saved.fill(self.state())
            self.iteration.x_var_sum = self._monitor.last_var
            self.iteration.rows.relax(self.iteration.problem.steps.relaxation)
            self._use_models()

    @staticmethod
    def iteration_for(problem: Problem, start: Start) -> Iteration:
        """The form in which the problem is iterated."""
        return centred_if_needed(problem)

    def step(self) -> Step | None:
        auto = self._auto
        if auto and auto.starts_over:
            self._begin()
        thetas, monitor = auto.thetas if auto else self._fixed, self._monitor
        if monitor.has_outputs and self._learns:
            self._learn(thetas.s)  # the evidence lags as s does, so it must not be followed faster
        rows, columns = self.iteration.step(thetas)
        is_finite = monitor.is_finite(rows, columns, self._largest)
        if not is_finite and auto:
            self.iteration.go_to(self._start.state)
        elif not is_finite:
            self.iteration.undo()
        has_blown_up = not is_finite or monitor.has_blown_up(columns)
        if auto and has_blown_up:
            auto.tighten()
        if (auto and has_blown_up) or not is_finite:
            return None

        residual = monitor.residual(rows, columns, thetas.x_var, self._precision)
        if not auto:
            return Step(residual, columns.slope, thetas.s, thetas.x, has_blown_up=has_blown_up)
        auto.observe(rows, columns, residual)
        outlook = auto.thetas.s, auto.is_damped, auto.starts_over
        return Step(residual, columns.slope, thetas.s, thetas.x, *outlook)

    def snapshot(self) -> Snapshot:
        messages = self.iteration.messages() if self._monitor.has_outputs else None
        return Snapshot(self.iteration.iterates(), messages)

    def state(self) -> Record:
        judges: Record = {"monitor": self._monitor, "damping": self._auto or {}}
        return {**self.iteration.state(), **judges, **self._start.learned()}

    def _begin(self) -> None:
        self._start.reset()
        self._use_models()
        self.iteration.go_to(self._start.state)
        self._monitor = Monitor(self.iteration.x_var_sum, self.iteration.x_var_sum)

    def _learn(self, theta: float) -> None:
        team = self.iteration.problem.A.team
        self._start.prior.advance(self.iteration.columns.evidence(), theta)
        self._start.likelihood.advance(self.iteration.rows.evidence()._replace(team=team), theta)
        self._start.prior.share(team)
        self._start.likelihood.share(team)
        self._use_models()

    def _use_models(self) -> None:
        if self._start.prior:
            self.iteration.columns.use(self._start.prior.model)
        if self._start.likelihood:
            self.iteration.rows.use(self._start.likelihood.model)
