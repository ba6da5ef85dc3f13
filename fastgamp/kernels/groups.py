"""Groups of entries, and the proximal map of their norms."""

import math
from typing import NamedTuple, Self

import numpy as np

from fastgamp.common import Reals
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import is_complex, squared_modulus
from fastgamp.kernels.task import Task, span


class Groups(NamedTuple):
    """Each entry's group, counted from 0, and ``members[starts[g] : starts[g + 1]]`` of each."""

    labels: np.ndarray
    members: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> Self:
        """The groups of equal `labels`, in their sorted order."""
        members = np.argsort(labels, kind="stable")
        is_first, own = np.ones(len(labels), bool), np.empty(len(labels), np.int64)
        is_first[1:] = labels[members[1:]] != labels[members[:-1]]
        own[members] = np.cumsum(is_first) - 1
        return cls(own, members, np.append(np.flatnonzero(is_first), len(labels)))

    @property
    def number(self) -> int:
        return len(self.starts) - 1

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the sum of its group's real `values`."""
        return np.bincount(self.labels, values)[self.labels]

    def shrunk(self, h: np.ndarray, precision: Reals, rate: Reals) -> tuple[np.ndarray, np.ndarray]:
        """The x that minimises ``sum(precision |x|^2 / 2 - Re(conj(h) x)) + rate sum_g |x_g|``.

        Its slopes by h come with it. Every member of a group must have the same `rate`.
        """
        x, slopes, each = np.empty_like(h), np.empty(len(h)), np.zeros(len(h))
        given = np.ascontiguousarray(h), precision + each, rate + each
        Task(_shrink, self.members, self.starts, *given, x, slopes)(0, 0, self.number)
        return x, slopes


@jit
def radius(members: np.ndarray, h: np.ndarray, precision: np.ndarray, rate: float) -> float:
    """The norm t of one group's x: 0, or else the root of ``|h / (precision t + rate)| = 1``.

    The reciprocal of that side is concave in t, so Newton's method on it closes in from below.
    """
    t = 0.0
    for _ in range(100):
        square = fall = 0.0
        for j in members:
            reach = 1 / (precision[j] * t + rate)
            term = squared_modulus(h[j] * reach)
            square, fall = square + term, fall + term * reach * precision[j]
        if not square > 1:
            break
        step = square * (math.sqrt(square) - 1) / fall
        t += step
        if not step > 1e-9 * t:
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
    slopes: np.ndarray,
) -> None:
    for group in span(start, stop):
        own = members[starts[group] : starts[group + np.uint64(1)]]
        rate, stiffness = rates[own[0]], 0.0
        ridge = rate / radius(own, h, precision, rate) if rate else 0.0
        for j in own:
            total = precision[j] + ridge
            slopes[j] = 1 / total if total else 0.0
            x[j] = h[j] * slopes[j]
            stiffness += squared_modulus(x[j]) * precision[j] * slopes[j]
        # The norm has no curvature along x itself (Sherman and Morrison).
        gain = ridge / stiffness / (2 if is_complex(h[0]) else 1) if stiffness > 0 else 0.0
        for j in own:
            slopes[j] += gain * squared_modulus(x[j] * slopes[j])
