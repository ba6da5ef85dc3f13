"""The damping of the methods that have no theorem to set it by.

BP starts undamped, and EP and VAMP at `EP_THETA`. A restart halves that upper limit.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.methods.progress import DAMPING_GAIN, Progress, Step

# Undamped, a site that amplifies sets off a cycle.
EP_THETA = 0.8
# The cosine between two steps that are a drift, and no part of a cycle.
STRAIGHT = 0.8
# Turns without progress, and what they cost.
THROTTLE_PATIENCE = 5
THROTTLE_FALL = 0.6
# Slowly, lest the cycle return; x must move.
THROTTLE_RISE = 1.1
MIN_THROTTLE = 0.05
# A few such cuts hold the spreads still, and then the means settle.
SPREAD_BRAKE = 0.4


@dataclass
class AdaptiveDamping:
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
            math.sqrt(squared_norm(move)) * math.sqrt(squared_norm(self.move)),
        )
        has_turned, used = overlap < STRAIGHT * sizes, self.theta
        self.progress = self.progress.after(residual, variance, 1.0 * has_turned, DAMPING_GAIN)
        if self.progress.waited >= THROTTLE_PATIENCE:
            self.theta = max(THROTTLE_FALL * used, min(MIN_THROTTLE, used))
            self.progress, self.brake = (
                self.progress._replace(waited=0.0),
                SPREAD_BRAKE * self.brake,
            )
        elif not has_turned:
            self.theta = min(THROTTLE_RISE * used, self.ceiling)
        if self.progress.variance == variance:  # a new low, which the spreads must follow
            self.brake = 1.0
        self.move, self.variance, self.steps = move, variance, self.steps + 1
        return Step(residual, variance, used, used, self.theta, self.theta < self.ceiling)
