"""The part of a penalty that is not smooth: ``l1 |x|``, and a box."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Index, Pair
from fastgamp.kernels.groups import Groups


class Bend(NamedTuple):
    """The Hessian of groups' norms: ``diag(ridge)``, less each one's outer product of `ties`."""

    ridge: np.ndarray
    ties: np.ndarray
    groups: Groups

    @property
    def diagonal(self) -> np.ndarray:
        return self.ridge - abs(self.ties) ** 2 / (1 + np.iscomplexobj(self.ties))

    def tied(self, x: np.ndarray) -> np.ndarray:
        """The outer products times x."""
        return self.ties * self.groups.pooled((self.ties.conj() * x).real)


class Kinks:
    """Each attribute has a value for every entry. Those are real, and each is by itself."""

    groups: Groups | None = None

    def __init__(self, l1: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.l1, self.low, self.high = l1, low, high

    def of(self, indices: Index) -> "Kinks":
        return Kinks(*(np.ascontiguousarray(v[indices]) for v in (self.l1, self.low, self.high)))

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the sum over those that share its kink."""
        return values

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The nearest point in the box."""
        return np.minimum(np.maximum(x, self.low), self.high)

    def holds(self, x: np.ndarray) -> np.ndarray:
        """Which entries sit on a kink."""
        return (x == 0) & (self.l1 > 0) | (x == self.low) | (x == self.high)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The gradient off the kinks."""
        return self.l1 * np.sign(x)

    def reaction(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The subgradient at x that comes nearest to balancing `gradient`."""
        least = np.where(x > self.low, np.where(x > 0, self.l1, -self.l1), -np.inf)
        most = np.where(x < self.high, np.where(x < 0, -self.l1, self.l1), np.inf)
        return np.minimum(np.maximum(-gradient, least), most)

    def nearest(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The proximal map: ``argmin_u  kinks(u) + (u - x)^2 / (2 step)``."""
        shrink = self.l1 * step
        return self.inside(x - np.minimum(np.maximum(x, -shrink), shrink))

    def bend(self, x: np.ndarray) -> Bend | None:
        """The Hessian off the kinks, unless it is 0."""
        return None

    def ahead(self, x: np.ndarray, direction: np.ndarray) -> Pair:
        """Each entry's next kink in this `direction`, and the length of the step to it."""
        slope = self.slope(x)
        low = np.where(slope > 0, np.maximum(self.low, 0), self.low)
        high = np.where(slope < 0, np.minimum(self.high, 0), self.high)
        ends = np.where(direction < 0, low, high)
        return ends, (ends - x) / direction

    def remainder(self, x: np.ndarray, moved: np.ndarray) -> float:
        """How far the penalty lies above its tangent at x, after a move that passes no kink."""
        return 0.0
