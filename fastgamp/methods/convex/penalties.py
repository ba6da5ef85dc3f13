"""The part of a penalty that is not smooth: an l1 term or norms of groups, and bounds.

A *kink* is a point at which the penalty has no gradient: a zero of a norm, or a bound.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Index, Pair
from fastgamp.kernels.groups import Groups


class GroupNormHessian(NamedTuple):
    """The Hessian of groups' norms: ``diag(ridge)``, less each group's ``radial radial^H``.

    The second term cancels the first along x, in which direction a norm has no curvature.
    """

    ridge: np.ndarray
    radial: np.ndarray
    groups: Groups

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal. That of a complex entry is the mean over its two parts."""
        parts = 2 if np.iscomplexobj(self.radial) else 1
        return self.ridge - abs(self.radial) ** 2 / parts

    def radial_times(self, x: np.ndarray) -> np.ndarray:
        """Return the product of x with the groups' outer products."""
        return self.radial * self.groups.pooled((self.radial.conj() * x).real)

    def to_dense(self) -> np.ndarray:
        """Return the Hessian as a real array, with the two parts of a complex entry in turn."""
        parts = 2 if np.iscomplexobj(self.radial) else 1
        labels = np.repeat(self.groups.labels, parts)
        radial = self.radial.view(float)
        share_a_group = labels == labels[:, None]
        return np.diag(np.repeat(self.ridge, parts)) - np.outer(radial, radial) * share_a_group


class NonsmoothPenalty:
    """The function ``sum(l1 |x|)`` on ``low <= x <= high``, for a real x.

    Each of the three arrays has a value for every entry.
    """

    groups: Groups | None = None

    def __init__(self, l1: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.l1 = l1
        self.low = low
        self.high = high

    def subset(self, indices: Index) -> "NonsmoothPenalty":
        """Return the penalty on some of the entries, which must not split a group."""
        return NonsmoothPenalty(
            np.ascontiguousarray(self.l1[indices]),
            np.ascontiguousarray(self.low[indices]),
            np.ascontiguousarray(self.high[indices]),
        )

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each entry, the sum of `values` over the entries that share its norm."""
        return values

    def pulls(self, gradient: np.ndarray) -> np.ndarray:
        """Return the norm of each entry's `gradient`, which moves it from 0 if it is above l1."""
        return np.abs(gradient)

    def active_entries(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the indices of all entries but those that the l1 term holds at 0."""
        return np.flatnonzero(~(np.abs(gradient) < self.l1) | (x != 0))

    def whole_groups(self, indices: np.ndarray) -> np.ndarray:
        """Return the sorted indices of the entries that share a norm with any of these."""
        return indices

    def project(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds."""
        return np.minimum(np.maximum(x, self.low), self.high)

    def is_at_kink(self, x: np.ndarray) -> np.ndarray:
        """Return a mask of the entries at which the penalty has no gradient."""
        return (x == 0) & (self.l1 > 0) | (x == self.low) | (x == self.high)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient, for the entries that are not at a kink."""
        return self.l1 * np.sign(x)

    def hessian(self, x: np.ndarray) -> GroupNormHessian | None:
        """Return the Hessian, for the entries that are not at a kink, or None if it is 0."""
        return None

    def opposing_subgradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the subgradient at x that comes nearest to cancelling `gradient`."""
        least = np.where(x > self.low, np.where(x > 0, self.l1, -self.l1), -np.inf)
        most = np.where(x < self.high, np.where(x < 0, -self.l1, self.l1), np.inf)
        return np.minimum(np.maximum(-gradient, least), most)

    def prox(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the u that minimises ``penalty(u) + sum((u - x)^2 / (2 step))``."""
        threshold = self.l1 * step
        return self.project(x - np.minimum(np.maximum(x, -threshold), threshold))

    def next_kinks(self, x: np.ndarray, direction: np.ndarray) -> Pair:
        """Return each entry's next kink in this direction, and the length of the step to it."""
        gradient = self.gradient(x)
        below = np.where(gradient > 0, np.maximum(self.low, 0), self.low)
        above = np.where(gradient < 0, np.minimum(self.high, 0), self.high)
        kinks = np.where(direction < 0, below, above)
        return kinks, (kinks - x) / direction

    def excess_over_tangent(self, x: np.ndarray, moved: np.ndarray) -> float:
        """Return how far the penalty at `moved` is above its tangent at x, with no kink between."""
        return 0.0


class GroupPenalty(NonsmoothPenalty):
    """The sum of ``l1 |x_g|`` over groups g, in which a complex entry counts by its modulus.

    An entry with a negative label is a group by itself. One with bounds must be so, and be real.
    """

    groups: Groups

    def __init__(
        self, l1: np.ndarray, low: np.ndarray, high: np.ndarray, labels: np.ndarray
    ) -> None:
        super().__init__(l1, low, high)
        if labels.min(initial=0) < 0:
            labels = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
        self.groups = Groups.of(labels)
        self._l1_by_group = l1[self.groups.members[self.groups.starts[:-1]]]
        self._bounded = np.flatnonzero((low > -np.inf) | (high < np.inf))
        self._bounded_penalty = super().subset(self._bounded)

    def subset(self, indices: Index) -> "GroupPenalty":
        entrywise = super().subset(indices)
        labels = self.groups.labels[indices]
        return GroupPenalty(entrywise.l1, entrywise.low, entrywise.high, labels)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        return self.groups.pooled(values)

    def pulls(self, gradient: np.ndarray) -> np.ndarray:
        return np.sqrt(self.groups.pooled((gradient.conj() * gradient).real))

    def active_entries(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        labels = self.groups.labels
        pulls = np.sqrt(np.bincount(labels, (gradient.conj() * gradient).real))
        is_active = ~(pulls < self._l1_by_group)
        is_active[labels[x != 0]] = True
        return np.flatnonzero(is_active[labels])

    def whole_groups(self, indices: np.ndarray) -> np.ndarray:
        is_chosen = np.zeros(self.groups.number, bool)
        is_chosen[self.groups.labels[indices]] = True
        return np.flatnonzero(is_chosen[self.groups.labels])

    def project(self, x: np.ndarray) -> np.ndarray:
        return super().project(x) if len(self._bounded) else x

    def is_at_kink(self, x: np.ndarray) -> np.ndarray:
        is_zero = self.group_sums(x != 0) == 0
        return is_zero & (self.l1 > 0) | (x == self.low) | (x == self.high)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        _, unit = self._polar(x)
        return self.l1 * unit

    def hessian(self, x: np.ndarray) -> GroupNormHessian:
        norm, unit = self._polar(x)
        group_sizes = np.diff(self.groups.starts)[self.groups.labels]
        is_curved = np.iscomplexobj(x) or group_sizes > 1
        ridge = np.divide(self.l1, norm, out=np.zeros(len(x)), where=is_curved & (norm > 0))
        return GroupNormHessian(ridge, np.sqrt(ridge) * unit, self.groups)

    def opposing_subgradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        norm, unit = self._polar(x)
        gradient_norm, gradient_unit = self._polar(gradient)
        at_zero = np.where(gradient_norm > self.l1, -self.l1 * gradient_unit, -gradient)
        subgradient = np.where(norm > 0, self.l1 * unit, at_zero)
        bounded = self._bounded
        if len(bounded):
            penalty = self._bounded_penalty
            subgradient[bounded] = penalty.opposing_subgradient(x[bounded], gradient[bounded])
        return subgradient

    def prox(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        prox, _ = self.groups.prox(x / step, 1 / step, self.l1)
        return self.project(prox)

    def next_kinks(self, x: np.ndarray, direction: np.ndarray) -> Pair:
        # A group that turns to a right angle with x is taken to have passed through 0.
        norm, unit = self._polar(x)
        inward_speed = -self.group_sums((unit.conj() * direction).real)
        kinks = np.zeros_like(x)
        lengths = np.where((inward_speed > 0) & (self.l1 > 0), norm / inward_speed, np.inf)
        bounded = self._bounded
        if len(bounded):
            penalty = self._bounded_penalty
            kinks[bounded], lengths[bounded] = penalty.next_kinks(x[bounded], direction[bounded])
        return kinks, lengths

    def excess_over_tangent(self, x: np.ndarray, moved: np.ndarray) -> float:
        # norm - along = across^2 / (norm + along), in which nothing cancels.
        _, unit = self._polar(x)
        norm, _ = self._polar(moved)
        along = self.group_sums((unit.conj() * moved).real)
        across_squared = abs(moved - along * unit) ** 2
        return float(np.sum(self.l1 * across_squared / (norm + along), where=norm + along > 0))

    def _polar(self, x: np.ndarray) -> Pair:
        """Return, for each entry, its group's norm, and the entry over that norm, or 0."""
        labels = self.groups.labels
        norm = np.sqrt(np.bincount(labels, (x.conj() * x).real))[labels]
        return norm, x / np.where(norm > 0, norm, 1)
