"""What a method reports of a step, and how long a run has gone without progress."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline
from fastgamp.kernels.structs import struct

# A residual within this multiple of eps is as small as rounding allows. No measure can lower it, so
# a lack of progress there is no sign of trouble.
AT_ROUNDING = 1e3
# A run has blown up if x grows by this factor. No transient does, yet it is far short of overflow.
BLOW_UP = 1e10
# To the rules that set the damping, progress is a fall to this share of the least value so far. A
# smaller fall cannot be told from the wobble of a cycle.
DAMPING_PROGRESS = 0.9


class Precision(NamedTuple):
    """The limits that a matrix's type sets to a run."""

    squared_error: float  # a squared relative change below this may be the products' rounding
    largest: float  # the largest number that a result can hold

    @classmethod
    def of(cls, eps: float, dtype: np.dtype) -> "Precision":
        """Return the limits for products with the relative error `eps`, and a result's type."""
        return cls((ROUNDING_ERRORS * eps) ** 2, float(np.finfo(dtype).max))


@inline
def relative(change: float, size: float, rounding: float) -> float:
    """Return ``sqrt(change / size)`` for two squared norms, or 0 for a change within `rounding`."""
    if change <= rounding < math.inf:
        return 0.0
    return math.sqrt(change / size) if size else 1.0


@struct
class Step(NamedTuple):
    """A method's report of one finite step."""

    residual: float  # the relative change that an undamped step makes, which `tol` bounds
    variance: float = 1.0  # the sum of x_var
    theta_s: float = 1.0
    theta_x: float = 1.0
    next_theta: float = 1.0  # the next step's theta_s
    is_damped: bool = False  # whether the method has found that it needs damping
    starts_over: bool = False  # whether it will drop this iterate, and go back to its start
    has_blown_up: bool = False
    has_no_optimum: bool = False  # whether the method has shown that the problem has none
    duration: float = 1.0  # how many steps this one counts as, in a wait for progress


@struct
class Progress(NamedTuple):
    """How long a run has gone without lowering its residual or its total variance.

    The residual alone would not do: in sparse recovery it stays high while the variances fall.
    """

    waited: float = 0.0  # the time since either fell enough
    residual: float = math.inf  # as it was when it last fell enough
    variance: float = math.inf  # likewise

    @inline
    def after(self, residual: float, variance: float, duration: float, gain: float) -> "Progress":
        """Return the progress after a step that counts as `duration`.

        The wait ends if `residual` or `variance` is below `gain` times its recorded value.
        """
        waited, recorded_residual, recorded_variance = self
        waited += duration
        if residual < gain * recorded_residual:
            recorded_residual = residual
            waited = 0.0
        if variance < gain * recorded_variance:
            recorded_variance = variance
            waited = 0.0
        return Progress(waited, recorded_residual, recorded_variance)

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
