"""The checks on each step of GAMP, which turn its tallies into a report."""

import math
from dataclasses import dataclass

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline, jit
from fastgamp.kernels.structs import struct
from fastgamp.kernels.update import Tally
from fastgamp.methods.gamp.damping import AutoDamping
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.progress import BLOW_UP, Precision, Step, relative


@struct
@dataclass
class Monitor:
    """Judges each step by its tallies, and remembers what that takes of the earlier steps."""

    first_var: float = 0.0  # the sum of x_var at the start
    last_var: float = 0.0  # and after the last step
    first_size: float = 0.0  # the first |x|^2 that was not 0
    is_finite: bool = False  # whether a step led to the iterates, and a result could hold them

    @inline
    def start_over(self, x_var_sum: float) -> None:
        """Forget all steps, for a run that is at its start."""
        self.first_var = self.last_var = x_var_sum
        self.first_size = 0.0
        self.is_finite = False

    @jit
    def fixed_step(
        self, rows: Tally, columns: Tally, thetas: Thetas, precision: Precision
    ) -> Step | None:
        """Return the report of a step with the given damping, or None if it was not finite."""
        self._check_range(rows, columns, precision)
        if not self.is_finite:
            return None
        has_blown_up = self._has_blown_up(columns)
        residual = self._residual(rows, columns, thetas.x_var, precision)
        return Step(residual, columns.derivative_sum, thetas.s, thetas.x, has_blown_up=has_blown_up)

    @jit
    def automatic_step(
        self, rows: Tally, columns: Tally, damping: AutoDamping, precision: Precision
    ) -> Step | None:
        """Tell `damping` how its step went, and return the report, or None if that has failed."""
        thetas = damping.thetas
        self._check_range(rows, columns, precision)
        if not self.is_finite or self._has_blown_up(columns):
            damping.tighten()
            return None
        residual = self._residual(rows, columns, thetas.x_var, precision)
        damping.observe(rows, columns, residual)
        return Step(  # by position, since keywords would slow a small problem
            residual,
            columns.derivative_sum,
            thetas.s,
            thetas.x,
            damping.thetas.s,
            damping.is_damped,
            damping.starts_over,
        )

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "first_var": self.first_var,
            "last_var": self.last_var,
            "first_size": self.first_size,
            "has_outputs": self.is_finite,
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "Monitor":
        """Return the monitor that `to_arrays` stored."""
        return cls(
            first_var=saved.like("first_var", 0.0),
            last_var=saved.like("last_var", 0.0),
            first_size=saved.like("first_size", 0.0),
            is_finite=saved.like("has_outputs", False),
        )

    @inline
    def _check_range(self, rows: Tally, columns: Tally, precision: Precision) -> None:
        norm = math.sqrt(rows.size + columns.size + rows.change + columns.change)
        is_in_range = norm + abs(columns.derivative_sum) < precision.largest
        self.is_finite = is_in_range and math.isfinite(rows.derivative_sum)

    @inline
    def _has_blown_up(self, columns: Tally) -> bool:
        """Return True if x is out of all proportion to where it began."""
        if not self.first_size:
            self.first_size = columns.size
        return columns.size > BLOW_UP**2 * (self.first_size + self.first_var)

    @inline
    def _residual(
        self, rows: Tally, columns: Tally, x_var_theta: float, precision: Precision
    ) -> float:
        """Return the larger of the relative undamped changes in s and in x. Call it once a step."""
        var_change = columns.derivative_sum - self.last_var
        self.last_var = columns.derivative_sum
        if rows.size == columns.size == rows.change == columns.change == 0 and self.first_var:
            # With y = 0 the means never move, and only the variances have anywhere to go.
            return abs(var_change) / x_var_theta / self.first_var
        in_s = relative(rows.change, rows.size, precision.squared_error * rows.rounding)
        in_x = relative(columns.change, columns.size, precision.squared_error * columns.rounding)
        return max(in_s, in_x)
