"""What a method reports of a step, and how long it has gone without getting anywhere."""

import math
from typing import NamedTuple

from fastgamp.common.records import Record, Saved

# This close to it no measure can help, so waiting is no sign of trouble.
AT_ROUNDING = 1e3
# Growth of x that no transient reaches, though far short of overflow.
BLOW_UP = 1e10
# A smaller fall than this cannot be told from a cycle's wobble.
DAMPING_GAIN = 0.9


class Step(NamedTuple):
    """A method's report of one finite step."""

    residual: float  # the relative change that an undamped step makes, which `tol` bounds
    variance: float = 1.0  # of x, in total
    theta_s: float = 1.0
    theta_x: float = 1.0
    next_theta: float = 1.0  # the next step's theta_s
    is_damped: bool = False  # whether the method has found that it needs damping
    starts_over: bool = False  # whether it will drop this iterate, and go back to its start
    has_blown_up: bool = False
    has_no_optimum: bool = False  # whether it has shown that


class Progress(NamedTuple):
    """How long a run has gone without getting anywhere.

    The residual alone won't do: in sparse recovery it stays high while the variances fall.
    """

    waited: float = 0.0
    residual: float = math.inf
    variance: float = math.inf

    def after(self, residual: float, variance: float, duration: float, gain: float) -> "Progress":
        """One step on. It adds `duration` to the wait, unless either mark is cut by `gain`."""
        waited, last_residual, last_variance = self
        waited += duration
        if residual < gain * last_residual:
            last_residual, waited = residual, 0.0
        if variance < gain * last_variance:
            last_variance, waited = variance, 0.0
        return Progress(waited, last_residual, last_variance)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"waited": self.waited, "residual": self.residual, "variance": self.variance}

    @classmethod
    def from_arrays(cls, saved: Saved) -> "Progress":
        """Return the progress that `to_arrays` stored."""
        return cls(
            waited=saved.like("waited", 0.0),
            residual=saved.like("residual", 0.0),
            variance=saved.like("variance", 0.0),
        )
