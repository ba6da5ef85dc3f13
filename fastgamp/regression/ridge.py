"""The search for a Gaussian prior's variances, one for each group.

They first maximise the evidence, which is Laplace's approximation unless the noise is Gaussian.
That shrinks too much where classes are nearly separated, and can be misled by a wrong model. So all
are then moved together for as long as the leave-one-out score improves. With Gaussian noise they
are relative to its variance, which is integrated out.

A weak hyperprior decides what the data cannot: the share h of a group's signal in signal plus noise
is uniform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.regression import calibration
from fastgamp.regression.design import FLAT_PRECISION, LEAST_NOISE_VAR, MAX_LOG_SIGNAL, Regressors
from fastgamp.regression.families import Family
from fastgamp.regression.mode import Mode

# The leave-one-out score must favour another prior over the usual one by so many nats.
CLEAR_LEAD = 1.0
# The longest step in a log variance while the evidence is maximised.
MAX_LOG_STEP = 3.0
# A secant's slope is taken to be at least this, which bounds the acceleration.
LEAST_SECANT = 0.1
# The log variances then walk at most so many steps of 1.
MAX_WALK = 12
# Where classes are separated, leaving out by one Newton step favours ever larger variances. So
# without Gaussian noise they rise by at most this many of the evidence's standard errors, which are
# about sqrt(2 / effective_dof), though always by the second number of steps.
MAX_RISE_ERRORS = 28.0
LEAST_RISE = 2
# A walk first looks at smaller variances in leaps of so many steps.
WALK_LEAP = 3
# The weight of the hyperprior in a walk, against the optimism of leaving out by one Newton step.
WALK_HYPERPRIOR_WEIGHT = 0.35
# Below this mean leverage of the rows, the prior hardly matters to a prediction.
SLIGHT_LEVERAGE = 0.01


class Limits(NamedTuple):
    """When a search ends, and who is told of each step."""

    tol: float
    max_iter: int
    on_step: Callable[[], object]


class _Visit(NamedTuple):
    """A place on the walk: how good it is, and the mode there."""

    merit: float
    x: np.ndarray
    z: np.ndarray


class Ridge:
    """The variances that the search ends with, and the `mode` under them.

    Attributes
    ----------
    mode : Mode
    effective_dof : float
        The degrees of freedom that the data determine, over all outputs.
    prior_matters : bool
        Whether those are enough for the prior to change the predictions.
    left_out, cavities : ndarray
        The mean and the variance of each z without its row. The outputs share a variance.
    calibration : Calibration
        That of those predictions.
    residuals : list of float
        The square of each step toward the evidence's maximum.
    converged : bool
    """

    def __init__(
        self, regressors: Regressors, family: Family, limits: Limits, factorise: bool
    ) -> None:
        self._regressors = regressors
        self._family = family
        self._powers = regressors.group_powers
        self._powers[self._powers == 0] = 1.0
        self._residual_dof = family.total_weight - regressors.flat_count
        # For each group, the logarithm of the variance of its part of z.
        self._log_signals = np.zeros(regressors.group_count)
        self.mode = Mode(regressors, family, factorise)

        self.residuals: list[float] = []
        self.converged = self._maximise_evidence(limits)
        mean_leverage = self.effective_dof / family.total_weight
        self.prior_matters = regressors.group_count > 0 and mean_leverage > SLIGHT_LEVERAGE
        self._leave_out()
        if self.prior_matters:
            self._walk()
        self.converged &= self._find_mode(is_final=True)

    @property
    def relative_var(self) -> np.ndarray:
        """The prior variance of each group's coefficients, over that of the noise."""
        return np.exp(self._log_signals) / self._powers

    @property
    def noise_var(self) -> float:
        """The most probable noise variance, or 1 if there is no noise or no row is left to tell."""
        if not self._family.has_noise or self._residual_dof < 1:
            return 1.0
        return max(2 * self.mode.value / self._residual_dof, LEAST_NOISE_VAR)

    def _find_mode(self, is_final: bool = False) -> bool:
        precisions = np.append(1 / self.relative_var, FLAT_PRECISION)
        return self.mode.find(precisions[self._regressors.groups], is_final)

    def _maximise_evidence(self, limits: Limits) -> bool:
        """Run MacKay's iteration, sped up by a secant for each group. Return True if it ends."""
        count = self._regressors.group_count
        longest = np.full(count, MAX_LOG_STEP)
        step = np.zeros(count)
        last_update = np.zeros(count)
        residual = math.inf if count else 0.0
        while True:
            self._find_mode()
            group_dofs = self.mode.system.group_dofs()
            self.effective_dof = float(group_dofs.sum())
            if residual <= limits.tol or len(self.residuals) == limits.max_iter:
                return residual <= limits.tol
            update = self._mackay_update(group_dofs[:-1])
            secant = np.divide(last_update - update, step, out=np.ones(count), where=step != 0)
            longest[update * last_update < 0] /= 2
            step = np.clip(update / np.maximum(secant, LEAST_SECANT), -longest, longest)
            moved = np.clip(self._log_signals + step, -MAX_LOG_SIGNAL, MAX_LOG_SIGNAL)
            step = moved - self._log_signals
            self._log_signals = moved
            last_update = update
            residual = float(np.max(step**2))
            self.residuals.append(residual)
            limits.on_step()

    def _mackay_update(self, group_dofs: np.ndarray) -> np.ndarray:
        """Return the logarithm of each group's squared norm over what its prior would expect."""
        share = 1 / (1 + np.exp(-self._log_signals))
        squares = self._regressors.sum_by_group(np.einsum("ja,ja->j", self.mode.x, self.mode.x))
        observed = squares / self.relative_var / self.noise_var
        return np.log((observed + 2 - 2 * share) / (np.maximum(group_dofs, 0) + 2 * share))

    def _leave_out(self) -> None:
        """Predict each z without its row by one Newton step, which is exact for Gaussian noise."""
        regressors = self._regressors
        family = self._family
        mode = self.mode
        lost_shares = regressors.loo_weights / regressors.weights
        self.cavities = mode.system.left_out_variances(lost_shares)[None]
        self.left_out = mode.z + self.cavities * lost_shares * mode.gradient
        if self.prior_matters:
            self.calibration = calibration.platt(family, self.left_out, regressors.intercept, 1.0)
        else:
            slope = 1 / calibration.moderation(regressors, family, self.cavities)
            self.calibration = calibration.with_slope(family, self.left_out, slope)

    def _walk(self) -> None:
        """Move all log variances in whole steps to the best, and then to the top of a parabola."""
        mode = self.mode
        origin = self._log_signals
        visits = {0: _Visit(self._merit(), mode.x, mode.z)}
        # With Gaussian noise the evidence is exact, and less noisy than the leave-one-out score.
        toll = CLEAR_LEAD if self._family.has_noise else 0.0

        def move(place: float, start: int) -> None:
            self._log_signals = origin + place
            mode.return_to(visits[start].x, visits[start].z)
            self._find_mode()
            self._leave_out()

        def is_better(place: int, best: int) -> bool:
            if place not in visits:
                move(place, best)
                visits[place] = _Visit(self._merit() - toll * abs(place), mode.x, mode.z)
            return visits[place].merit > visits[best].merit

        # The evidence may prefer to interpolate, behind a dip of the leave-one-out score.
        best = 0
        for depth in range(WALK_LEAP, round(origin.max()), WALK_LEAP):
            if is_better(-depth, best):
                best = -depth
        allowed = range(best - MAX_WALK, min(best + MAX_WALK, self._highest_rise()) + 1)
        for direction in (1, -1):
            while best + direction in allowed and is_better(best + direction, best):
                best += direction
        shift = 0.0
        if best - 1 in visits and best + 1 in visits and (best or not toll):
            shift = _parabola_top(*(visits[best + offset].merit for offset in (-1, 0, 1)))
        move(best + shift, best)
        self.effective_dof = float(mode.system.group_dofs().sum())

    def _highest_rise(self) -> int:
        """Return how many steps above the evidence's maximum the log variances may go."""
        if self._family.has_noise:
            return MAX_WALK
        return max(int(MAX_RISE_ERRORS * math.sqrt(2 / self.effective_dof)), LEAST_RISE)

    def _merit(self) -> float:
        """Return the leave-one-out score, with a share of the hyperprior ``log(h (1 - h))``."""
        hyperprior = -np.logaddexp(0, self._log_signals) - np.logaddexp(0, -self._log_signals)
        return self.calibration.log_score + WALK_HYPERPRIOR_WEIGHT * float(hyperprior.mean())


def _parabola_top(below: float, middle: float, above: float) -> float:
    """Return where the parabola through the values at -1, 0 and 1 turns, within that range."""
    curvature = 2 * middle - above - below
    return float(np.clip((above - below) / (2 * curvature), -1, 1)) if curvature else 0.0
