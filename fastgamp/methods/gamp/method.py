"""An iteration as a method: its damping, its learning, and the judgement of its steps."""

from collections.abc import Sequence
from typing import ClassVar

from fastgamp.control.course import Step
from fastgamp.files.records import Record, Saved
from fastgamp.methods.base import Need, Snapshot
from fastgamp.methods.gamp.centred import CentredIteration, has_large_means
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.gamp.monitor import Monitor
from fastgamp.methods.problem import Problem
from fastgamp.methods.start import Start


class Gamp:
    """Damped GAMP. With the damping given it is the paper's algorithm, and nothing else."""

    name: ClassVar[str] = "gamp"
    needs: ClassVar[Sequence[Need]] = ()
    is_steady: ClassVar[bool] = False
    _has_outputs: bool

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.iteration, self._start = self.iteration_for(problem, start, saved), start
        self.measures, self._learns = self.iteration.measures, bool(start.prior or start.likelihood)
        damping = self.iteration.problem.damping
        self._auto = None if damping else AutoDamping.starting(start.theta)
        self._fixed = Thetas(*damping or (1.0, 1.0))
        self._begin()
        if saved:
            self._restore(saved)

    @staticmethod
    def iteration_for(problem: Problem, start: Start, saved: Saved | None) -> Iteration:
        """The form in which the problem is iterated."""
        may_centre = problem.damping is None and problem.steps.rows is None
        centre = may_centre and has_large_means(problem.A)
        return CentredIteration(problem) if centre else Iteration(problem)

    def step(self) -> Step | None:
        auto = self._auto
        if auto and auto.starts_over:
            self._begin()
        thetas, monitor = auto.thetas if auto else self._fixed, self._monitor
        if self._has_outputs and self._learns:
            self._learn(thetas.s)  # the evidence lags as s does, so it must not be followed faster
        rows, columns = self.iteration.step(thetas)
        self._has_outputs = monitor.is_finite(rows, columns)
        if not self._has_outputs:
            self.iteration.undo()
        has_blown_up = not self._has_outputs or monitor.has_blown_up(columns)
        if auto and has_blown_up:
            auto.tighten()
        if (auto and has_blown_up) or not self._has_outputs:
            return None

        residual = monitor.residual(rows, columns, thetas.x_var)
        if not auto:
            return Step(residual, columns.slope, thetas.s, thetas.x, has_blown_up=has_blown_up)
        auto.observe(rows, columns, residual)
        outlook = auto.thetas.s, auto.is_damped, auto.starts_over
        return Step(residual, columns.slope, thetas.s, thetas.x, *outlook)

    def snapshot(self) -> Snapshot:
        messages = self.iteration.messages() if self._has_outputs else None
        return Snapshot(self.iteration.iterates(), messages)

    def state(self) -> Record:
        return {
            **self.iteration.state(),
            "has_outputs": self._has_outputs,
            "monitor": self._monitor.state(),
            "damping": vars(self._auto) if self._auto else {},
            "prior": self._start.prior.state(),
            "likelihood": self._start.likelihood.state(),
        }

    def _restore(self, saved: Saved) -> None:
        self.iteration.restore(saved)
        self._has_outputs = saved.like("has_outputs", False)
        self._monitor.restore(saved.under("monitor"))
        self._auto = self._auto and AutoDamping(**saved.like("damping", vars(self._auto)))
        self._start.prior.restore(saved.under("prior"))
        self._start.likelihood.restore(saved.under("likelihood"))
        self._use_models()

    def _begin(self) -> None:
        self._start.prior.reset()
        self._start.likelihood.reset()
        self._use_models()
        self.iteration.go_to(self._start.state)
        self._monitor = Monitor(self.iteration.problem.A.dtype, self.iteration.x_var_sum)
        self._has_outputs = False

    def _learn(self, theta: float) -> None:
        if self._start.prior:
            self._start.prior.advance(self.iteration.columns.evidence(), theta)
        if self._start.likelihood:
            self._start.likelihood.advance(self.iteration.row_evidence(), theta)
        self._use_models()

    def _use_models(self) -> None:
        if self._start.prior:
            self.iteration.columns.use(self._start.prior.model)
        if self._start.likelihood:
            self.iteration.use_likelihood(self._start.likelihood.model)
