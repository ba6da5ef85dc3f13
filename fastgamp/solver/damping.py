"""Damping policies: each proposes the thetas for a step, then learns how that step went."""

import math
from typing import Any, Literal, Protocol

from fastgamp import checks
from fastgamp.kernels.update import Tally
from fastgamp.solver.iteration import Thetas

Damping = Literal["auto"] | float | tuple[float, float]


class Policy(Protocol):
    """What the solver asks of a damping policy."""

    thetas: Thetas

    def observe(self, rows: Tally, columns: Tally, residual: float) -> None:
        """Set `thetas` for the next step, given the last."""


class FixedDamping:
    """The paper's algorithm: constant damping of the means alone."""

    def __init__(self, theta_s: float, theta_x: float) -> None:
        self.thetas = Thetas(theta_s, theta_x)

    def observe(self, rows: Tally, columns: Tally, residual: float) -> None:
        """Change nothing."""


class StableDamping:
    """Keeps ``theta^2 |N|^2`` at a budget, for the normalised matrix N of the paper's Theorem 3.

    ``N = diag(sqrt(nu_s)) A diag(sqrt(x_var))``. Each side's last step and its image under A give
    a Rayleigh quotient for ``|N|^2`` at no cost. It underestimates, but an unstable direction soon
    dominates the step and is then measured in full.
    """

    BUDGET = 2.0  # the theorem proves 1; for Gaussian models the limit is between 2 and 4
    MEMORY = 0.9  # how much of an earlier, larger quotient carries over a step
    RISE = 1.2
    PATIENCE = 20  # undamped steps without progress, after which the budget halves

    def __init__(self, theta: float, warm: bool) -> None:
        self.thetas = Thetas(theta, theta, 1.0, theta)  # there is no earlier nu_s to blend with
        self._budget, self._norm = self.BUDGET, 0.0
        self._x_step = 0.0
        self._blind = warm  # a warm start's first product has no predecessor to differ from
        self._best, self._waited = math.inf, 0.0

    def observe(self, rows: Tally, columns: Tally, residual: float) -> None:
        """Update the estimate of the norm, and tighten the budget if progress has stalled."""
        forward = rows.response / self._x_step if self._x_step else 0.0
        backward = columns.response / rows.step if rows.step and not self._blind else 0.0
        self._norm = max(self.MEMORY * self._norm, forward, backward)
        self._x_step, self._blind = columns.step, False

        theta = self.thetas.x
        self._waited += theta
        if residual < 0.9 * self._best:
            self._best, self._waited = residual, 0.0
        elif self._waited > self.PATIENCE:
            self._best, self._waited, self._budget = residual, 0.0, self._budget / 2

        limit = math.sqrt(self._budget / self._norm) if self._norm else 1.0
        theta = max(min(1.0, self.RISE * theta, limit), 1e-6)
        self.thetas = Thetas(theta, theta, theta, theta)


def fixed_thetas(damping: Any) -> tuple[float, float] | None:
    """Check a `damping` argument, and return its (theta_s, theta_x), or None for "auto"."""
    usage = f"damping must be 'auto', a number in (0, 1] or a pair of them; got {damping!r}"
    if isinstance(damping, str):
        if damping != "auto":
            raise ValueError(usage)
        return None
    try:
        pair = list(damping)
    except TypeError:
        pair = [damping, damping]
    thetas = [checks.number("damping", theta) for theta in pair]
    if len(thetas) != 2 or not all(0 < theta <= 1 for theta in thetas):
        raise ValueError(usage)
    return thetas[0], thetas[1]
