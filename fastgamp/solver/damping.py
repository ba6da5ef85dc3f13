"""How much to damp: the policy proposes the thetas for a step, then learns how it went."""

import math
from typing import Any, Literal

from fastgamp.common import checks
from fastgamp.kernels.update import Tally
from fastgamp.solver.iteration import Thetas

Damping = Literal["auto"] | float | tuple[float, float]


class NormEstimate:
    """Follows ``|N|^2`` for the paper's normalised matrix, ``diag(nu_s)^1/2 A diag(x_var)^1/2``.

    Each side's last step and its image under A give a Rayleigh quotient at no cost. It is too low
    at first, but an unstable direction soon dominates the step and is then measured in full.
    """

    MEMORY = 0.97  # how much of an earlier, larger quotient carries over a step

    _saved = ("value", "_x_step")

    def __init__(self) -> None:
        self.value = 0.0
        self._x_step: float | None = None

    def observe(self, rows: Tally, columns: Tally) -> None:
        """Take in one step."""
        if self._x_step is not None:  # a first product has none before it to differ from
            forward = rows.response / self._x_step if self._x_step else 0.0
            backward = columns.response / rows.step if rows.step else 0.0
            self.value = max(self.MEMORY * self.value, forward, backward)
        self._x_step = columns.step

    def restart(self) -> None:
        """Keep the value, but expect a step that doesn't follow from the last."""
        self._x_step = None


class Progress:
    """Times how long a run has gone without getting anywhere.

    The residual alone won't do: in sparse recovery it stays high while the variances fall.
    """

    _saved = ("waited", "_residual", "_variance")

    def __init__(self, gain: float = 0.9) -> None:
        self.waited, self._gain = 0.0, gain
        self._residual = self._variance = math.inf

    def observe(self, residual: float, variance: float, duration: float) -> None:
        """Take in one step, which counts as `duration` undamped ones."""
        self.waited += duration
        if residual < self._gain * self._residual:
            self._residual, self.waited = residual, 0.0
        if variance < self._gain * self._variance:
            self._variance, self.waited = variance, 0.0

    def forgive(self) -> None:
        """Start the wait again, and measure the residual against its next value."""
        self._residual, self.waited = math.inf, 0.0


class AutoDamping:
    """Runs undamped while that works, then keeps ``theta_s theta_x |N|^2`` at a budget."""

    UNSTABLE_NORM = 8.0  # twice the most that any Gaussian problem bears undamped
    UNDAMPED_PATIENCE = 4
    BUDGET = 2.0  # Theorem 3 proves 1; for Gaussian models the limit lies between 2 and 4
    RISE = 1.2
    PATIENCE = 2
    BENIGN = 0.03
    RELEASE = 1.02
    MIN_BRAKE = 1 / 32

    _saved = ("thetas", "damped", "_norm", "_progress", "_theta", "_brake", "_residual", "_budget")

    def __init__(self, theta: float) -> None:
        self._norm, self._progress = NormEstimate(), Progress()
        self._theta, self._brake, self.damped = theta, 1.0, theta < 1
        self._residual, self._budget = math.inf, self.BUDGET
        self.thetas = self._thetas(first=True)

    def observe(self, rows: Tally, columns: Tally, residual: float) -> bool:
        """Set `thetas` for the next step, given the last. Return True to start the run again."""
        progress = self._progress
        self._norm.observe(rows, columns)
        falling, self._residual = residual < self._residual, residual
        progress.observe(residual, columns.slope, self._suspicion(columns, falling))
        norm, restart = self._norm.value, False

        if not self.damped:
            if norm < self.UNSTABLE_NORM and progress.waited < self.UNDAMPED_PATIENCE:
                return False
            self.damped, restart = True, residual > 0.5
            self._progress = Progress()
        elif progress.waited > self.PATIENCE:
            # Slow x alone. A cycle that the norm does not explain is fed by the lag of s, and
            # more damping of s would make it worse.
            self._brake = max(self._brake / 2, self.MIN_BRAKE)
            progress.forgive()
        elif falling and not progress.waited:
            self._brake = min(1.0, self.RELEASE * self._brake)

        limit = math.sqrt(self._budget / norm) if norm else 1.0
        self._theta = max(min(1.0, self.RISE * self._theta, limit), 1e-6)
        self.thetas = self._thetas(first=restart)
        if restart:
            self._norm.restart()
        return restart

    def tighten(self) -> None:
        """Prepare to start again, with half the damping, after a run that blew up."""
        self.damped, self._budget, self._theta = True, self._budget / 4, self._theta / 2
        self._progress, self.thetas = Progress(), self._thetas(first=True)
        self._norm.restart()

    def _suspicion(self, columns: Tally, falling: bool) -> float:
        """How far a step without progress counts towards acting."""
        if not self.damped:
            return 1.0
        if falling or not columns.change:
            return 0.0
        # Slow oscillations die out by themselves, unless they sit in entries that amplify.
        return self._theta * max(columns.amplified / columns.change, self.BENIGN)

    def _thetas(self, first: bool) -> Thetas:
        theta_s, theta_x = self._theta, self._theta * self._brake
        # A first step has no earlier nu_s to blend with.
        return Thetas(theta_s, theta_x, 1.0 if first else theta_s, theta_x, self.damped)


def fixed_thetas(damping: Any) -> tuple[float, float] | None:
    """Check a `damping` argument, and return its (theta_s, theta_x), or None for "auto"."""
    return None if isinstance(damping, str) and damping == "auto" else theta_pair(damping)


def theta_pair(damping: Any) -> tuple[float, float]:
    """Check a numeric `damping`, and return its (theta_s, theta_x)."""
    usage = f"a fixed damping must be a number in (0, 1] or a pair of them; got {damping!r}"
    if isinstance(damping, str):
        raise ValueError(usage)
    try:
        pair = list(damping)
    except TypeError:
        pair = [damping, damping]
    thetas = [checks.number("damping", theta) for theta in pair]
    if len(thetas) != 2 or not all(0 < theta <= 1 for theta in thetas):
        raise ValueError(usage)
    return thetas[0], thetas[1]
