"""The damping of the methods that have no theorem to set it by.

BP starts undamped, and EP and VAMP at `EP_THETA`. A restart halves that upper limit.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from fastgamp.control import tuning
from fastgamp.control.policy import Progress, Step
from fastgamp.linalg.krylov import dot, energy


@dataclass
class Throttle:
    """Damps more while a run circles, and less as it advances. A checkpoint holds these names.

    A run that keeps its direction is drifting along a valley, and damping would only slow it. Two
    entries that could each explain the data take turns to, and that cycle is fed by their sites'
    spreads. So those are slowed further, for good unless the variances fall again.
    """

    theta: float
    ceiling: float
    move: np.ndarray  # of x, in the last step
    variance: float = 0.0  # in total, after it
    steps: int = 0
    brake: float = 1.0  # the further damping of the sites' spreads
    progress: Progress = field(default_factory=Progress)

    def report(self, residual: float, variance: float, move: np.ndarray) -> Step:
        """Take in a step, and set `theta` for the next."""
        overlap, sizes = (
            dot(move, self.move),
            math.sqrt(energy(move)) * math.sqrt(energy(self.move)),
        )
        has_turned, used = overlap < tuning.STRAIGHT * sizes, self.theta
        self.progress = self.progress.after(
            residual, variance, 1.0 * has_turned, tuning.DAMPING_GAIN
        )
        if self.progress.waited >= tuning.THROTTLE_PATIENCE:
            self.theta = max(tuning.THROTTLE_FALL * used, min(tuning.MIN_THROTTLE, used))
            self.progress, self.brake = (
                self.progress._replace(waited=0.0),
                tuning.SPREAD_BRAKE * self.brake,
            )
        elif not has_turned:
            self.theta = min(tuning.THROTTLE_RISE * used, self.ceiling)
        if self.progress.variance == variance:  # a new low, which the spreads must follow
            self.brake = 1.0
        self.move, self.variance, self.steps = move, variance, self.steps + 1
        return Step(residual, variance, used, used, self.theta, self.theta < self.ceiling)
