"""How far a step is from a fixed point, and whether it has blown up."""

import math

import numpy as np

from fastgamp.control import tuning
from fastgamp.files.records import Saved
from fastgamp.kernels.update import Tally


class Monitor:
    """Judges each step by its tallies."""

    def __init__(self, dtype: np.dtype, x_var_sum: float) -> None:
        limits = np.finfo(dtype)
        self._rounding = (tuning.ROUNDING_ERRORS * float(limits.eps)) ** 2
        self._largest = float(limits.max)
        self._first_var = self._last_var = x_var_sum
        self._first_size = 0.0

    def state(self) -> dict[str, float]:
        return {"first_var": self._first_var, "last_var": self._last_var, "size": self._first_size}

    def restore(self, saved: Saved) -> None:
        found = (saved.like(name, 0.0) for name in self.state())
        self._first_var, self._last_var, self._first_size = found

    def is_finite(self, rows: Tally, columns: Tally) -> bool:
        """Whether the new state can be returned in the result's precision."""
        norms = math.sqrt(rows.size + columns.size + rows.change + columns.change)
        return norms + abs(columns.slope) < self._largest and math.isfinite(rows.slope)

    def has_blown_up(self, columns: Tally) -> bool:
        """Whether x is out of all proportion to where it began."""
        self._first_size = self._first_size or columns.size
        return columns.size > tuning.BLOW_UP**2 * (self._first_size + self._first_var)

    def residual(self, rows: Tally, columns: Tally, x_var_theta: float) -> float:
        """The larger of the relative undamped changes in s and in x."""
        var_change, self._last_var = columns.slope - self._last_var, columns.slope
        if rows.size == columns.size == rows.change == columns.change == 0 and self._first_var:
            # With y = 0 the means never move, and only the variances have anywhere to go.
            return abs(var_change) / x_var_theta / self._first_var
        return max(self._relative(rows), self._relative(columns))

    def _relative(self, tally: Tally) -> float:
        if tally.change <= self._rounding * tally.rounding < math.inf:
            return 0.0
        return math.sqrt(tally.change / tally.size) if tally.size else 1.0
