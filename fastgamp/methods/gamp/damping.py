"""How much to damp: the policy proposes the thetas for a step, then learns how it went."""

import math
from dataclasses import dataclass, field

from fastgamp.kernels.update import Tally
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.progress import DAMPING_GAIN, Progress

# Theorem 3 proves 1; Gaussian models bear 1 to 4, and 2 if the noise is low.
NORM_BUDGET = 2.0
# Twice the most that any Gaussian problem bears undamped.
UNSTABLE_NORM = 8.0
# An unstable direction hides once it is damped, so its norm must fade slowly.
NORM_MEMORY = 0.97
# The norm is measured a step late, so theta must not leap.
THETA_RISE = 1.2
# Steps without progress; an easy problem's first few may make none.
UNDAMPED_PATIENCE = 4
# The same once damped, in undamped steps: the period of a cycle.
BRAKE_PATIENCE = 2
# The weight of waiting in entries that don't amplify, which settle by themselves.
BENIGN = 0.03
# The brake eases slowly, lest the cycle return; x must move.
RELEASE = 1.02
MIN_BRAKE = 1 / 32


@dataclass
class AutoDamping:
    """Runs undamped while that works, then keeps ``theta_s theta_x norm`` at a budget.

    `norm` follows ``|N|^2`` for the paper's ``N = diag(nu_s)^1/2 A diag(x_var)^1/2``. Each side's
    last step and its image under A give a Rayleigh quotient at no cost. It is too low at first,
    but an unstable direction soon dominates the step and is then measured in full.

    Variances are damped like their means, which they would run ahead of on correlated matrices.

    A checkpoint holds the fields under these names.
    """

    thetas: Thetas  # of the next step
    is_damped: bool
    starts_over: bool = False
    budget: float = NORM_BUDGET
    brake: float = 1.0  # theta_x over theta_s
    norm: float = 0.0
    x_step: float = math.nan  # a first product has none before it to differ from
    residual: float = math.inf
    progress: Progress = field(default_factory=Progress)

    @classmethod
    def starting(cls, theta: float) -> "AutoDamping":
        return cls(Thetas(theta, theta, 1.0, theta, theta < 1), is_damped=theta < 1)

    def observe(self, rows: Tally, columns: Tally, residual: float) -> None:
        """Take in a step, and set `thetas` and `starts_over` for the next."""
        if not residual:  # with tol=0 a run goes on at its fixed point, where steps are only noise
            self.progress, self.x_step, self.starts_over = Progress(), math.nan, False
            return
        if not math.isnan(self.x_step):
            forward = rows.response / self.x_step if self.x_step else 0.0
            backward = columns.response / rows.step if rows.step else 0.0
            self.norm = max(NORM_MEMORY * self.norm, forward, backward)
        falling, self.residual, self.x_step = residual < self.residual, residual, columns.step
        duration = self._suspicion(columns, falling) if self.is_damped else 1.0
        self.progress = self.progress.after(residual, columns.slope, duration, DAMPING_GAIN)
        waited, restart = self.progress.waited, False

        if not self.is_damped:
            if self.norm < UNSTABLE_NORM and waited < UNDAMPED_PATIENCE:
                return
            self.is_damped, self.progress, restart = True, Progress(), residual > 0.5
        elif waited > BRAKE_PATIENCE:
            # Slow x alone. A cycle that the norm does not explain is fed by the lag of s, and
            # more damping of s would make it worse.
            self.brake = max(self.brake / 2, MIN_BRAKE)
            self.progress = Progress(variance=self.progress.variance)
        elif falling and not waited:
            self.brake = min(1.0, RELEASE * self.brake)

        limit = math.sqrt(self.budget / self.norm) if self.norm else 1.0
        self._propose(max(min(1.0, THETA_RISE * self.thetas.s, limit), 1e-6), restart)

    def tighten(self) -> None:
        """Start again, with half the theta, after a run that blew up."""
        self.is_damped, self.budget, self.progress = True, self.budget / 4, Progress()
        self._propose(self.thetas.s / 2, restart=True)

    def _suspicion(self, columns: Tally, falling: bool) -> float:
        """How far a damped step without progress counts towards braking."""
        if falling or not columns.change:
            return 0.0
        return self.thetas.s * max(columns.amplified / columns.change, BENIGN)

    def _propose(self, theta: float, restart: bool) -> None:
        # A first step has no earlier nu_s to blend with.
        theta_x, self.starts_over = theta * self.brake, restart
        self.thetas = Thetas(theta, theta_x, 1.0 if restart else theta, theta_x, True)
        if restart:
            self.x_step = math.nan
