"""The damping of BP, EP and VAMP, which have no theorem to set it by.

BP starts undamped, and EP and VAMP at `EP_THETA`. That is also the most that theta may rise to, and
a restart after a failure halves it.
"""

from dataclasses import dataclass, field

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import jit
from fastgamp.kernels.structs import struct
from fastgamp.methods.progress import DAMPING_PROGRESS, Progress, Step

# EP is always damped, since otherwise one site that amplifies sets off a cycle.
EP_THETA = 0.8
# Two steps with at least this cosine between them are a drift, and no part of a cycle.
STRAIGHT_COSINE = 0.8
# After this many turns without progress, a run is taken to be in a cycle.
MAX_TURNS = 5
# Each cycle multiplies theta by this.
THETA_FALL = 0.6
# Each straight step multiplies it by this, which is slow so that the cycle does not return.
THETA_RISE = 1.1
# Cycles lower theta no further than this, since x must still move.
MIN_THETA = 0.05
# Each cycle also multiplies the precisions' extra damping by this. A few such falls hold the
# precisions still, and then the means settle.
PRECISION_DAMPING_FALL = 0.4


@struct
@dataclass
class AdaptiveDamping:
    """A damping that grows while a run goes in circles, and eases as it advances.

    A run that keeps its direction is drifting along a valley, and damping would only slow it. Two
    entries that could each explain the data take turns to, and that cycle is fed by their sites'
    precisions. So those are damped further, and stay so unless the total variance falls again.
    """

    theta: float  # for the next step
    max_theta: float
    variance: float = 0.0  # the sum of x_var after the last step
    steps: int = 0  # since the start, or the last restart
    precision_damping: float = 1.0  # the sites' precisions are damped by this times theta
    progress: Progress = field(default_factory=Progress)

    @jit
    def start_over(self, theta: float) -> None:
        """Forget all steps, and go on with no more than `theta`."""
        self.theta = self.max_theta = theta
        self.variance = 0.0
        self.steps = 0
        self.precision_damping = 1.0
        self.progress = Progress()

    @jit
    def observe(self, residual: float, variance: float, overlap: float, lengths: float) -> Step:
        """Set `theta` from a step, and return the report of that step.

        Its move of x and the one before have the inner product `overlap`, and their norms have the
        product `lengths`.
        """
        used_theta = self.theta
        has_turned = overlap < STRAIGHT_COSINE * lengths
        duration = 1.0 if has_turned else 0.0
        self.progress = self.progress.after(residual, variance, duration, DAMPING_PROGRESS)

        if self.progress.waited >= MAX_TURNS:
            self.theta = max(THETA_FALL * used_theta, min(MIN_THETA, used_theta))
            self.precision_damping *= PRECISION_DAMPING_FALL
            self.progress = self.progress._replace(waited=0.0)
        elif not has_turned:
            self.theta = min(THETA_RISE * used_theta, self.max_theta)
        if self.progress.variance == variance:  # a new low, which the precisions must follow
            self.precision_damping = 1.0

        self.variance = variance
        self.steps += 1
        return Step(
            residual,
            variance,
            theta_s=used_theta,
            theta_x=used_theta,
            next_theta=self.theta,
            is_damped=self.theta < self.max_theta,
        )

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "theta": self.theta,
            "ceiling": self.max_theta,
            "variance": self.variance,
            "steps": self.steps,
            "brake": self.precision_damping,
            "progress": self.progress.to_arrays(),
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "AdaptiveDamping":
        """Return the damping that `to_arrays` stored."""
        return cls(
            theta=saved.like("theta", 0.0),
            max_theta=saved.like("ceiling", 0.0),
            variance=saved.like("variance", 0.0),
            steps=saved.like("steps", 0),
            precision_damping=saved.like("brake", 0.0),
            progress=Progress.from_arrays(saved.under("progress")),
        )
