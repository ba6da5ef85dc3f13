"""GAMP as a method: the iteration with its damping and its learning."""

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.update import Tally
from fastgamp.methods.base import Method, Snapshot
from fastgamp.methods.gamp.centred import centred_if_needed
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.gamp.monitor import Monitor
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import Precision, Step
from fastgamp.methods.work import fused_step_work


class Gamp(Method):
    """Damped GAMP. With the damping given it is the paper's algorithm, and nothing else."""

    name = "gamp"
    calls_blas = False

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.iteration = self.iteration_for(problem, start)
        self.measures = self.iteration.measures
        self._start = start
        self._learns = start.learns
        self._precision = Precision.of(problem.A.eps, problem.A.dtype)
        self._meter = problem.meter
        self._step_work = fused_step_work(problem.A, start.learns)
        self._monitor = Monitor()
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
        step = self._monitor.fixed_step(rows, columns, thetas, self._precision)
        if step is None:
            self.iteration.undo()
        return step

    def _automatic_step(self, damping: AutoDamping) -> Step | None:
        """Take the step that `damping` proposes, and tell it how that went."""
        if damping.starts_over:
            self._start_over()
        rows, columns = self._iterate(damping.thetas)
        step = self._monitor.automatic_step(rows, columns, damping, self._precision)
        if not self._monitor.is_finite:
            self.iteration.go_to(self._start.state)
        return step

    def _iterate(self, thetas: Thetas) -> tuple[Tally, Tally]:
        """Learn from the last step, and take the next."""
        if self._learns and self._monitor.is_finite:
            self._learn(thetas.s)  # the evidence lags as s does, so it must not be followed faster
        self._meter.other_work += self._step_work
        return self.iteration.step(thetas)

    def _start_over(self) -> None:
        """Forget what has been learned, and go to the start."""
        self._start.reset()
        self._use_learned_models()
        self.iteration.go_to(self._start.state)
        self._monitor.start_over(self.iteration.x_var_sum)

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
