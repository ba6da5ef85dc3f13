"""Kinks at which a whole group of entries is 0, or a complex entry is."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Index, Pair
from fastgamp.kernels.groups import Groups
from fastgamp.methods.convex.kinks import Bend, Kinks


class Norms(Kinks):
    """``l1 |x_g|`` for each group g. An entry with a box is real, and a group by itself."""

    groups: Groups

    def __init__(
        self, l1: np.ndarray, low: np.ndarray, high: np.ndarray, labels: np.ndarray
    ) -> None:
        super().__init__(l1, low, high)
        self.groups = Groups.of(np.where(labels < 0, -1 - np.arange(len(labels)), labels))
        self._boxed = np.flatnonzero((low > -np.inf) | (high < np.inf))
        self._boxes = Kinks(l1, low, high).of(self._boxed)

    def of(self, indices: Index) -> "Norms":
        own = super().of(indices)
        return Norms(own.l1, own.low, own.high, self.groups.labels[indices])

    def pooled(self, values: np.ndarray) -> np.ndarray:
        return self.groups.pooled(values)

    def inside(self, x: np.ndarray) -> np.ndarray:
        return super().inside(x) if len(self._boxed) else x

    def holds(self, x: np.ndarray) -> np.ndarray:
        return (self.pooled(x != 0) == 0) & (self.l1 > 0) | (x == self.low) | (x == self.high)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return self.l1 * self._polar(x).unit

    def reaction(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        (size, unit), (pull, along) = self._polar(x), self._polar(gradient)
        at_zero = np.where(pull > self.l1, -self.l1 * along, -gradient)
        found = np.where(size > 0, self.l1 * unit, at_zero)
        if len(boxed := self._boxed):
            found[boxed] = self._boxes.reaction(x[boxed], gradient[boxed])
        return found

    def nearest(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.inside(self.groups.shrunk(x / step, 1 / step, self.l1)[0])

    def bend(self, x: np.ndarray) -> Bend:
        size, unit = self._polar(x)
        is_curved = np.iscomplexobj(x) or np.diff(self.groups.starts)[self.groups.labels] > 1
        ridge = np.divide(self.l1, size, out=np.zeros(len(x)), where=is_curved & (size > 0))
        return Bend(ridge, np.sqrt(ridge) * unit, self.groups)

    def ahead(self, x: np.ndarray, direction: np.ndarray) -> Pair:
        # A group that would turn its back on x has all but passed through 0.
        size, unit = self._polar(x)
        inwards = -self.pooled((unit.conj() * direction).real)
        ends, reach = 0 * x, np.where((inwards > 0) & (self.l1 > 0), size / inwards, np.inf)
        if len(boxed := self._boxed):
            ends[boxed], reach[boxed] = self._boxes.ahead(x[boxed], direction[boxed])
        return ends, reach

    def remainder(self, x: np.ndarray, moved: np.ndarray) -> float:
        unit, size = self._polar(x).unit, self._polar(moved).size
        along = self.pooled((unit.conj() * moved).real)
        across = abs(moved - along * unit) ** 2
        return float(np.sum(self.l1 * across / (size + along), where=size + along > 0))

    def _polar(self, x: np.ndarray) -> "_Polar":
        size = np.sqrt(np.bincount(self.groups.labels, (x.conj() * x).real))[self.groups.labels]
        return _Polar(size, x / np.where(size > 0, size, 1))


class _Polar(NamedTuple):
    """For each entry, its group's norm and its share of that."""

    size: np.ndarray
    unit: np.ndarray
