"""``damping="auto"``: plain GAMP while that works, and stronger measures when it doesn't."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fastgamp import likelihoods, priors
from fastgamp.solver import rotated
from fastgamp.solver.centred import CentredIteration, has_large_means
from fastgamp.solver.damping import AutoDamping, Progress
from fastgamp.solver.iteration import Iteration
from fastgamp.solver.newton import NewtonRun
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import Result
from fastgamp.solver.run import FixedRun, Snapshot, Step
from fastgamp.solver.start import Start
from fastgamp.solver.stepsizes import FixedSteps, Stepsize, profiles_for

# A run is slow if this many steps cut neither its residual nor its variance by this factor.
SLOW_STEPS, SLOW_GAIN = 25, 0.2

# It is stuck if this many cut neither by this one. A step that lowers the residual counts less.
STUCK_STEPS, STUCK_GAIN, FALLING_STEP = 125, 0.7, 0.25

# Damping below this shows an uneven spectrum, which is what a rotation mends.
UNEVEN_THETA = 0.8

MAX_RESTARTS = 5


class BestIterate:
    """Keeps a recent iterate whose residual is near the least so far."""

    SLACK = 2.0  # residuals are noisy, and of two similar ones the later has had longer to settle
    INTERVAL = 10  # copying at every step would slow a very sparse problem

    _saved = ("kept", "least", "last_is_good", "_age")

    def __init__(self) -> None:
        self.kept: Snapshot | None = None
        self.least, self.last_is_good, self._age = math.inf, True, 0

    def observe(self, residual: float, run: FixedRun, in_trouble: bool) -> None:
        """Take in the step that `run` just took. Copies are made only for a run in trouble."""
        self.least, self._age = min(self.least, residual), self._age + in_trouble
        self.last_is_good = residual <= self.SLACK * self.least
        if self.last_is_good and self._age >= self.INTERVAL:
            self.kept, self._age = run.snapshot(), 0


class AutoRun:
    """Chooses the form of the problem and the method, from how the run goes."""

    _run: FixedRun | NewtonRun
    _restart_due: bool
    _pace: Progress
    _headway: Progress

    # The form comes first, since it decides which objects the rest belong to.
    _saved = (
        "_form",
        "_run",
        "_policy",
        "_best",
        "_pace",
        "_headway",
        "_restart_due",
        "_restarts",
        "_residual",
    )

    def __init__(
        self,
        problem: Problem,
        stepsize: Stepsize,
        start: Start,
        rotate: bool | None,
        before: Result | None,
    ) -> None:
        profiles = profiles_for(stepsize, problem.A, skip_empty=True)
        adaptive = not isinstance(stepsize, FixedSteps)
        if rotate and not adaptive:
            raise ValueError("rotate=True cannot keep FixedSteps, which refer to the rows of A")
        if rotate and not problem.A._copyable:
            raise ValueError("rotate=True needs a matrix in this process's memory")
        self._problem, self._start, self._best = problem, start, BestIterate()
        self._measures: dict[str, None] = {}  # an ordered set
        self._restarts, self._residual = 0, math.inf

        self._gaussian_noise = isinstance(problem.likelihood, likelihoods.Gaussian)
        all_gaussian = self._gaussian_noise and isinstance(problem.prior, priors.Gaussian)
        self._remedy: Callable[[], None] | None = None
        # Learning from the averaged variances of another likelihood goes astray on real data.
        suits_rotation = self._gaussian_noise or not start.learns
        seeks_mode = problem.mode == "map" or all_gaussian  # for Gaussians it is the mean
        if adaptive and seeks_mode and problem.is_convex and not start.learns:
            self._remedy = self._use_newton
        elif adaptive and rotate is None and suits_rotation and rotated.is_affordable(problem.A):
            self._remedy = self._rotate
            rotate = before is not None and "rotation" in before.measures  # keep its fixed point

        theta = float(before.history.damping[-1]) if before and before.n_iter else 1.0
        if rotate and problem.A._squares.rows.any():
            self._rotate(theta)
        elif stepsize == "vector" and has_large_means(problem.A):
            self._measures["centring"] = None
            self._begin(CentredIteration(problem, profiles), AutoDamping(theta))
        else:
            self._begin(Iteration(problem, profiles), AutoDamping(theta))

    def advance(self) -> Step | None:
        """Take a step, after whatever the last one called for. None means that all has failed."""
        if self._remedy is not None and self._remedy_is_due():
            self._remedy()
        elif self._restart_due:
            self._begin(self._run.iteration, self._policy)

        step = self._run.advance()
        if step is None or step.verdict:
            return self.advance() if self._recover() else None
        # At the level of rounding no measure can help, so waiting there is no sign of anything.
        duration = float(step.residual > 1e3 * self._problem.precision)
        falling, self._residual = step.residual < self._residual, step.residual
        self._pace.observe(step.residual, step.variance, duration)
        self._headway.observe(
            step.residual, step.variance, duration * (FALLING_STEP if falling else 1)
        )
        if isinstance(self._run, FixedRun):
            self._restart_due = self._policy.observe(*self._run.tallies, step.residual)
            self._run.thetas = self._policy.thetas
            if self._policy.damped:
                self._measures["damping"] = None
            self._best.observe(step.residual, self._run, self._policy.damped)
        return step._replace(verdict="stopped") if self._headway.waited > STUCK_STEPS else step

    def snapshot(self, best: bool) -> Snapshot:
        """The last iterate or, if `best` is asked for and it is not, a better one."""
        if not best or (self._best.last_is_good and not self._restart_due):
            return self._run.snapshot()._replace(measures=tuple(self._measures))
        kept = self._best.kept or Snapshot(self._start.state, None)
        return kept._replace(measures=(*self._measures, "earlier iterate"))

    @property
    def _form(self) -> list[Any]:
        """The measures taken and any rotation's basis. Setting them takes those measures again."""
        return [list(self._measures), getattr(self._run.iteration, "_U", None)]

    @_form.setter
    def _form(self, form: list[Any]) -> None:
        measures, U = form
        if U is not None:
            self._rotate(U=U)
        if "newton" in measures:
            self._use_newton()
        self._measures = dict.fromkeys(measures)

    def _begin(self, iteration: Iteration, policy: AutoDamping) -> None:
        self._policy = policy
        self._switch(FixedRun(iteration, self._start, policy.thetas))

    def _switch(self, run: FixedRun | NewtonRun) -> None:
        self._run, self._restart_due = run, False
        self._pace, self._headway = Progress(SLOW_GAIN), Progress(STUCK_GAIN)

    def _remedy_is_due(self) -> bool:
        if self._pace.waited <= SLOW_STEPS:
            return False
        # Rotating other likelihoods averages their variances, which only an uneven spectrum repays.
        exact = self._gaussian_noise or self._remedy != self._rotate
        return exact or self._policy.thetas.s < UNEVEN_THETA

    def _recover(self) -> bool:
        """After a blow-up, prepare another try if there is one."""
        self._restart_due, self._restarts = True, self._restarts + 1
        if self._remedy is not None:
            self._remedy()
            return True
        if self._restarts > MAX_RESTARTS or isinstance(self._run, NewtonRun):
            return False
        self._measures["restart"] = None
        self._policy.tighten()
        return True

    def _rotate(self, theta: float = 1.0, U: Any = None) -> None:
        self._measures["rotation"] = None
        if self._remedy == self._rotate:
            self._remedy = None
        self._begin(rotated.rotated_iteration(self._problem, U), AutoDamping(theta))

    def _use_newton(self) -> None:
        self._measures["newton"] = self._remedy = None
        x, kept = self._start.state.x, self._best.kept
        if kept and kept.messages and self._best.least < 0.01:
            x = kept.messages[1].outputs()[0][0]
        self._best = BestIterate()
        self._switch(NewtonRun(self._problem, self._run.iteration, replace(self._start.state, x=x)))
