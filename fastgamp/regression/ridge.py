"""A Gaussian prior whose variances, one for each label, are learned.

They first maximise the evidence, which is Laplace's approximation unless the noise is Gaussian.
That shrinks too much where classes are nearly separated, and can be misled by a wrong model. So all
are then moved together as long as leave-one-out improves. With Gaussian noise they are relative to
its variance, which is integrated out.

A weak hyperprior decides what the data cannot: the share h of a label's signal in signal plus noise
is uniform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp.linalg.krylov import dot
from fastgamp.regression.calibration import MAX_LOG_STEP, ROUGH_MODE, moderation, platt, unchanged
from fastgamp.regression.design import FLAT, LEAST_NOISE_VAR, MAX_LOG_SIGNAL
from fastgamp.regression.families import Family
from fastgamp.regression.systems import System

# Each cuts the bracket by a tenth at least, and most by far more.
MAX_LINE_TRIALS = 30
# Nats, by which leave-one-out must favour a prior over the usual one.
CLEAR_LEAD = 1.0
# Of ROUGH_MODE, GOOD_MODE, FINE_MODE: Newton's decrement over the objective.
GOOD_MODE = 1e-8
FINE_MODE = 1e-11
# Separated classes take about 30.
MAX_MODE_STEPS = 60
# Of MAX_LOG_STEP, LEAST_SECANT: of a log variance; the second bounds the acceleration.
LEAST_SECANT = 0.1
# Steps of 1 in the log variances, while leave-one-out improves. Probed leverages are too even,
# which flatters a large variance where classes are separated.
EXACT_WALK = 12
ROUGH_WALK = 2
WALK_LEAP = 3
# The hyperprior's weight in them, against the optimism of one Newton step.
WALK_PRIOR = 0.35
# The rows' mean, below which the prior hardly matters to a prediction.
SLIGHT_LEVERAGE = 0.01


class Limits(NamedTuple):
    """When a search ends, and who is told of each step."""

    tol: float
    max_iter: int
    on_step: Callable[[], object]


class Ridge:
    """The mode `x`, with a row for each contrast, and its `z`, with one for each output.

    Attributes
    ----------
    signals : ndarray
        For each label, the logarithm of the variance of its part of z.
    left_out, cavities : ndarray
        The mean and the variance of each z without its row.
    calibration : Calibration
        Of those predictions.
    """

    def __init__(self, system: System, family: Family, limits: Limits) -> None:
        self.system, self._family, self._contrasts = system, family, family.contrasts
        self._design = design = system.design
        self._powers = design.by_label(design.spreads * design.scales**2)
        self._powers[self._powers == 0] = 1.0
        self._dof = family.total - design.free_count
        self.x, self.signals = np.zeros((system.outputs, design.shape[1])), np.zeros(design.count)
        self.x[:, -1] = self._contrasts @ family.intercepts() * design.one
        self.z = self._image(self.x)
        if family.has_noise:
            system.set_curvature(family.slopes(self.z)[1])

        self.residuals: list[float] = []
        self.converged = self._maximise_evidence(limits)
        leverage = self.freedom / family.total
        self.prior_matters = design.count > 0 and leverage > SLIGHT_LEVERAGE
        self._leave_out()
        if self.prior_matters:
            self._walk()
        self.converged &= self._find_mode(FINE_MODE if system.is_exact else GOOD_MODE)

    @property
    def variances(self) -> np.ndarray:
        """Of each label's coefficients."""
        return np.exp(self.signals) / self._powers

    @property
    def noise_var(self) -> float:
        """The most probable. It is 1 if the family has none, or no row is left to tell."""
        if not self._family.has_noise or self._dof < 1:
            return 1.0
        return max(2 * self._objective(self.x, self.z) / self._dof, LEAST_NOISE_VAR)

    def _image(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("ac,ai", self._contrasts, self._design.times(x))

    @property
    def _precision(self) -> np.ndarray:
        return np.append(1 / self.variances, FLAT)[self._design.labels]

    def _objective(self, x: np.ndarray, z: np.ndarray) -> float:
        family = self._family
        return dot(family.weights, family.losses(z)) + float(np.sum(self._precision * x * x)) / 2

    def _find_mode(self, accuracy: float) -> bool:
        """Newton's method from the last mode. It leaves the system at its last step's start."""
        family, system, precision = self._family, self.system, self._precision
        value = self._objective(self.x, self.z)
        for count in range(MAX_MODE_STEPS):
            slopes, curvature = family.slopes(self.z)
            if not family.has_noise:
                system.set_curvature(curvature)
            if not (family.has_noise and count):
                system.set_precision(precision)
            pull = np.einsum("ac,ci", self._contrasts, slopes * family.weights)
            gradient = self._design.adjoint_times(pull) + precision * self.x
            step = system.solve(-gradient)
            image, decrement, last = self._image(step), -float(np.sum(gradient * step)), value
            for length in 0.5 ** np.arange(MAX_LINE_TRIALS):
                x, z = self.x + length * step, self.z + length * image
                if (found := self._objective(x, z)) <= last * (1 + FINE_MODE):
                    self.x, self.z, value = x, z, found
                    break
            is_exact = family.has_noise and system.is_exact and accuracy == ROUGH_MODE
            if is_exact or decrement <= accuracy * value or value >= last:
                return True
        return False

    def _maximise_evidence(self, limits: Limits) -> bool:
        """MacKay's fixed-point iteration, sped up by a secant for each label."""
        design, most = self._design, np.full(len(self.signals), MAX_LOG_STEP)
        step = last = np.zeros(len(most))
        residual = math.inf
        for count in range(limits.max_iter + 1):
            self._find_mode(ROUGH_MODE)
            freedoms = self.system.freedoms()
            self.freedom = float(freedoms.sum())
            if residual <= limits.tol or count == limits.max_iter or not design.count:
                break
            share = 1 / (1 + np.exp(-self.signals))
            energy = design.by_label(np.sum(self.x**2, axis=0)) / self.variances / self.noise_var
            expected = np.maximum(design.by_label(freedoms), 0)
            move = np.log((energy + 2 - 2 * share) / (expected + 2 * share))
            slope = np.divide(last - move, step, out=np.ones(len(step)), where=step != 0)
            most[move * last < 0] /= 2
            step = np.clip(move / np.maximum(slope, LEAST_SECANT), -most, most)
            step = np.clip(step, *(way * MAX_LOG_SIGNAL - self.signals for way in (-1, 1)))
            self.signals, last, residual = self.signals + step, move, float(np.max(step**2))
            self.residuals.append(residual)
            limits.on_step()
        return residual <= limits.tol or not design.count

    def _leave_out(self) -> None:
        """Each z without its row, by one Newton step. That is exact for Gaussian noise."""
        family, self.cavities = self._family, self.system.cavities()
        pull = self._design.left * family.slopes(self.z)[0]
        self.left_out = self.z + self.cavities * pull
        if self.prior_matters:
            self.calibration = platt(family, self.left_out, self._design.one, 1.0)
        else:
            slope = 1 / moderation(self._design, family, self.cavities[None])
            self.calibration = unchanged(family, self.left_out, slope)

    def _walk(self) -> None:
        """In whole steps to the best, and then to the top of a parabola through its neighbours."""
        origin, seen = self.signals, {0: (self._merit, self.x, self.z)}

        def visit(place: float, near: int) -> None:
            self.signals, (_, self.x, self.z) = origin + place, seen[near]
            self._find_mode(ROUGH_MODE)
            self._leave_out()

        # The evidence is exact for Gaussian noise, and less noisy than leave-one-out.
        toll = CLEAR_LEAD * self._family.has_noise
        longest = EXACT_WALK if self.system.is_exact else ROUGH_WALK

        def best_after(place: int, near: int) -> int:
            if place not in seen:
                visit(place, near)
                seen[place] = self._merit - toll * abs(place), self.x, self.z
            return max(near, place, key=lambda own: seen[own][0])

        # The evidence may prefer to interpolate, behind a dip of leave-one-out.
        best, depth = 0, round(origin.max()) if self.system.is_exact else 0
        for place in range(WALK_LEAP, depth, WALK_LEAP):
            best = best_after(-place, best)
        ends = best - longest, best + longest
        for way in (1, -1):
            while ends[0] <= best + way <= ends[1] and best_after(best + way, best) != best:
                best += way
        shift = 0.0
        if best - 1 in seen and best + 1 in seen and (best or not toll):
            below, middle, above = (seen[best + way][0] for way in (-1, 0, 1))
            bend = 2 * middle - above - below
            shift = np.clip((above - below) / (2 * bend), -1, 1) if bend else 0.0
        visit(best + shift, best)
        self.freedom = float(self.system.freedoms().sum())

    @property
    def _merit(self) -> float:
        hyperprior = -np.logaddexp(0, self.signals) - np.logaddexp(0, -self.signals)  # h (1 - h)
        return self.calibration.log_score + WALK_PRIOR * float(hyperprior.mean())
