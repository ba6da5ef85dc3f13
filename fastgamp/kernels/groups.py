"""A partition of a vector's entries into groups, and the proximal map of the groups' norms."""

import math
from typing import NamedTuple, Self

import numpy as np

from fastgamp.common import Reals
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import is_complex, squared_modulus
from fastgamp.kernels.task import Task, span

# Newton's method converges quadratically, so a relative step this small leaves only rounding.
_NEWTON_TOLERANCE = 1e-9
_MAX_NEWTON_STEPS = 100


class Groups(NamedTuple):
    """A partition of a vector's entries into groups, which are numbered from 0.

    Entry j is in group ``labels[j]``, and group g holds ``members[starts[g] : starts[g + 1]]``.
    """

    labels: np.ndarray
    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        """Return the groups of entries with equal `labels`, numbered in the labels' order."""
        size = len(labels)
        is_sorted = np.all(labels[1:] >= labels[:-1])
        members = np.arange(size) if is_sorted else np.argsort(labels, kind="stable")
        in_order = slice(None) if is_sorted else members
        sorted_labels = labels[in_order]
        starts_group = np.ones(size, bool)
        starts_group[1:] = sorted_labels[1:] != sorted_labels[:-1]
        group_of_entry = np.empty(size, np.int64)
        group_of_entry[in_order] = np.cumsum(starts_group) - 1
        starts = np.append(np.flatnonzero(starts_group), size)
        return cls(group_of_entry, members, starts)

    @property
    def number(self) -> int:
        """The number of groups."""
        return len(self.starts) - 1

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Return, for each entry, the sum of the real `values` over its group."""
        return np.bincount(self.labels, values)[self.labels]

    def prox(self, h: np.ndarray, precision: Reals, rate: Reals) -> tuple[np.ndarray, np.ndarray]:
        """Return the group lasso's proximal point x, and each entry's derivative by its h.

        That x minimises ``sum(precision |x|^2 / 2 - Re(conj(h) x)) + rate sum_g |x_g|``. Every
        member of a group must have the same `rate`.
        """
        h = np.ascontiguousarray(h)
        precisions = np.full(len(h), precision, float)
        rates = np.full(len(h), rate, float)
        x = np.empty_like(h)
        derivatives = np.empty(len(h))
        task = Task(_shrink, self.members, self.starts, h, precisions, rates, x, derivatives)
        task(0, 0, self.number)
        return x, derivatives


@jit
def shrunk_norm(members: np.ndarray, h: np.ndarray, precision: np.ndarray, rate: float) -> float:
    """Return the norm t of one group's x, which is 0 or solves ``|h / (precision t + rate)| = 1``.

    The reciprocal of the left side is concave in t, so Newton's method on it converges from below.
    """
    t = 0.0
    for _ in range(_MAX_NEWTON_STEPS):
        squared_norm = 0.0
        decline = 0.0  # minus half the derivative of `squared_norm` by t
        for j in members:
            inverse = 1 / (precision[j] * t + rate)
            term = squared_modulus(h[j] * inverse)
            squared_norm += term
            decline += term * inverse * precision[j]
        if not squared_norm > 1:
            break
        step = squared_norm * (math.sqrt(squared_norm) - 1) / decline
        t += step
        if not step > _NEWTON_TOLERANCE * t:
            break
    return t


@jit
def _shrink(
    chunk: int,
    start: int,
    stop: int,
    members: np.ndarray,
    starts: np.ndarray,
    h: np.ndarray,
    precision: np.ndarray,
    rates: np.ndarray,
    x: np.ndarray,
    derivatives: np.ndarray,
) -> None:
    """Fill `x` and `derivatives` for groups `start` to `stop`; see `Groups.shrunk`."""
    for g in span(start, stop):
        group = members[starts[g] : starts[g + np.uint64(1)]]
        rate = rates[group[0]]
        # At the solution the penalty acts as a ridge, which is infinite if the group is zero.
        ridge = rate / shrunk_norm(group, h, precision, rate) if rate else 0.0
        weighted_norm = 0.0
        for j in group:
            total_precision = precision[j] + ridge
            derivatives[j] = 1 / total_precision if total_precision else 0.0
            x[j] = h[j] * derivatives[j]
            weighted_norm += squared_modulus(x[j]) * precision[j] * derivatives[j]
        # Unlike a ridge, the norm has no curvature along x: correct that by Sherman and Morrison.
        parts = 2 if is_complex(h[0]) else 1
        correction = ridge / weighted_norm / parts if weighted_norm > 0 else 0.0
        for j in group:
            derivatives[j] += correction * squared_modulus(x[j] * derivatives[j])
