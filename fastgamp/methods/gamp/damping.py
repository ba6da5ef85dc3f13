"""GAMP's automatic damping, which sets the thetas of each step from how the last one went."""

import math
from dataclasses import dataclass, field

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.structs import struct
from fastgamp.kernels.update import Tally
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.progress import DAMPING_PROGRESS, Progress

# The damping holds ``theta_s theta_x |N|^2`` at this. Theorem 3 proves stability below 1. Gaussian
# models bear between 1 and 4, and 2 if the noise is low.
NORM_BUDGET = 2.0
# Damping begins once ``|N|^2`` reaches this, twice the most that a Gaussian problem bears undamped.
UNSTABLE_NORM = 8.0
# It also begins after this many steps without progress. An easy problem's first few may make none.
UNDAMPED_PATIENCE = 4
# If the residual is then above this, the iterate is not worth keeping, and the run starts over.
RESTART_RESIDUAL = 0.5
# The estimate of ``|N|^2`` falls by at most this factor a step, since an unstable direction hides
# once it is damped.
NORM_MEMORY = 0.97
# Theta rises by at most this factor a step, since the norm is measured a step late.
THETA_RISE = 1.2
# Theta stays above 0, however large the norm.
MIN_THETA = 1e-6
# A damped run halves ``theta_x / theta_s`` after a stall that is worth this many undamped steps,
# which is the period of a cycle.
DAMPED_PATIENCE = 2
# A stall in entries whose denoisers do not amplify has only this weight, as they settle unaided.
MIN_STALL_WEIGHT = 0.03
# Progress multiplies ``theta_x / theta_s`` by this, which is slow so that no cycle returns.
RATIO_RISE = 1.02
# That ratio falls no further than this, since x must still move.
MIN_RATIO = 1 / 32


@struct
@dataclass
class AutoDamping:
    """A damping that is off while GAMP works, and then holds ``theta_s theta_x |N|^2`` at a budget.

    N is the paper's normalised matrix, ``diag(nu_s)^1/2 A diag(x_var)^1/2``. Each side's last step
    and its image under A give a Rayleigh quotient for ``|N|^2`` at no cost. That is too low at
    first, but an unstable direction soon dominates the step and is then measured in full.

    Variances are damped like their means, which they would run ahead of on correlated matrices.
    """

    thetas: Thetas  # for the next step
    is_damped: bool
    starts_over: bool = False  # whether the next step is from the start again
    budget: float = NORM_BUDGET
    theta_ratio: float = 1.0  # theta_x / theta_s
    squared_norm: float = 0.0  # the estimate of |N|^2
    last_x_step: float = math.nan  # the columns' `Tally.step`, or NaN if there was none
    last_residual: float = math.inf
    progress: Progress = field(default_factory=Progress)

    @classmethod
    def starting_at(cls, theta: float) -> "AutoDamping":
        """Return the damping of a run whose first step has this `theta`."""
        is_damped = theta < 1
        return cls(Thetas(s=theta, x=theta, nu_s=1.0, x_var=theta, per_entry=is_damped), is_damped)

    @jit
    def observe(self, rows: Tally, columns: Tally, residual: float) -> None:
        """Take in a step, and set `thetas` and `starts_over` for the next."""
        if not residual:  # with tol=0 a run goes on at its fixed point, where steps are only noise
            self.progress = Progress()
            self.last_x_step = math.nan
            self.starts_over = False
            return
        if not math.isnan(self.last_x_step):
            forward = rows.response / self.last_x_step if self.last_x_step else 0.0
            backward = columns.response / rows.step if rows.step else 0.0
            self.squared_norm = max(NORM_MEMORY * self.squared_norm, forward, backward)
        is_falling = residual < self.last_residual
        self.last_residual = residual
        self.last_x_step = columns.step
        duration = self._stall_duration(columns, is_falling) if self.is_damped else 1.0
        self.progress = self.progress.after(
            residual, columns.derivative_sum, duration, DAMPING_PROGRESS
        )

        if self.is_damped:
            self._adapt_ratio(is_falling)
            self._set_thetas(self._theta_within_budget(), starts_over=False)
        elif self.squared_norm >= UNSTABLE_NORM or self.progress.waited >= UNDAMPED_PATIENCE:
            self.is_damped = True
            self.progress = Progress()
            self._set_thetas(self._theta_within_budget(), starts_over=residual > RESTART_RESIDUAL)

    @jit
    def tighten(self) -> None:
        """Have a run that blew up start again, with half the theta from now on."""
        self.is_damped = True
        self.budget /= 4
        self.progress = Progress()
        self._set_thetas(self.thetas.s / 2, starts_over=True)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "thetas": self.thetas.to_arrays(),
            "is_damped": self.is_damped,
            "starts_over": self.starts_over,
            "budget": self.budget,
            "brake": self.theta_ratio,
            "norm": self.squared_norm,
            "x_step": self.last_x_step,
            "residual": self.last_residual,
            "progress": self.progress.to_arrays(),
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "AutoDamping":
        """Return the damping that `to_arrays` stored."""
        return cls(
            thetas=Thetas.from_arrays(saved.under("thetas")),
            is_damped=saved.like("is_damped", False),
            starts_over=saved.like("starts_over", False),
            budget=saved.like("budget", 0.0),
            theta_ratio=saved.like("brake", 0.0),
            squared_norm=saved.like("norm", 0.0),
            last_x_step=saved.like("x_step", 0.0),
            last_residual=saved.like("residual", 0.0),
            progress=Progress.from_arrays(saved.under("progress")),
        )

    @inline
    def _stall_duration(self, columns: Tally, is_falling: bool) -> float:
        """Return how many undamped steps of a stall this damped step counts as."""
        if is_falling or not columns.change:
            return 0.0
        return self.thetas.s * max(columns.amplified_change / columns.change, MIN_STALL_WEIGHT)

    @inline
    def _adapt_ratio(self, is_falling: bool) -> None:
        """Slow x after a stall, and speed it up again with progress.

        A cycle that the norm does not explain is fed by the lag of s, so more damping of s would
        make it worse.
        """
        if self.progress.waited > DAMPED_PATIENCE:
            self.theta_ratio = max(self.theta_ratio / 2, MIN_RATIO)
            self.progress = Progress(variance=self.progress.variance)
        elif is_falling and not self.progress.waited:
            self.theta_ratio = min(1.0, RATIO_RISE * self.theta_ratio)

    @inline
    def _theta_within_budget(self) -> float:
        """Return the largest theta_s that the budget allows, and that is no leap from the last."""
        limit = math.sqrt(self.budget / self.squared_norm) if self.squared_norm else 1.0
        return max(min(1.0, THETA_RISE * self.thetas.s, limit), MIN_THETA)

    @inline
    def _set_thetas(self, theta_s: float, starts_over: bool) -> None:
        theta_x = theta_s * self.theta_ratio
        theta_nu_s = 1.0 if starts_over else theta_s  # a first step has no earlier nu_s to keep
        self.thetas = Thetas(theta_s, theta_x, theta_nu_s, theta_x, True)
        self.starts_over = starts_over
        if starts_over:
            self.last_x_step = math.nan
