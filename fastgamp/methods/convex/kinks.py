"""The part of a penalty that is not smooth: ``l1 |x|``, and a box."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Index


class Kinks(NamedTuple):
    """Each field has a value for every entry."""

    l1: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def of(self, indices: Index) -> "Kinks":
        return Kinks(*(np.ascontiguousarray(field[indices]) for field in self))

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Which entries sit on a kink."""
        return (x == 0) & (self.l1 > 0) | (x == self.low) | (x == self.high)

    def reaction(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The subgradient at x that comes nearest to balancing `gradient`."""
        least = np.where(x > self.low, np.where(x > 0, self.l1, -self.l1), -np.inf)
        most = np.where(x < self.high, np.where(x < 0, -self.l1, self.l1), np.inf)
        return np.minimum(np.maximum(-gradient, least), most)

    def nearest(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The proximal map: ``argmin_u  kinks(u) + (u - x)^2 / (2 step)``."""
        shrink = self.l1 * step
        shrunk = x - np.minimum(np.maximum(x, -shrink), shrink)
        return np.minimum(np.maximum(shrunk, self.low), self.high)

    def around(self, x: np.ndarray) -> "Kinks":
        """The box about x inside which the penalty is linear, with its slope for `l1`."""
        slope = self.l1 * np.sign(x)
        low = np.where(slope > 0, np.maximum(self.low, 0), self.low)
        return Kinks(slope, low, np.where(slope < 0, np.minimum(self.high, 0), self.high))
