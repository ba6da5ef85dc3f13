"""Several classes."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.entrywise import entries, write
from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.special import decay
from fastgamp.kernels.task import Task, span
from fastgamp.likelihoods._base import Likelihood, Mean
from fastgamp.likelihoods._loss import RowFunction
from fastgamp.likelihoods._poisson import poisson_map
from fastgamp.model import several
from fastgamp.model.base import Parameter, Slot, Traits

_TRAITS = Traits(convex=True, separable=False, by_column=False)


@jit
def _softmax_slopes(k: int, y: np.ndarray, z: np.ndarray, s: np.ndarray, nu_s: np.ndarray) -> None:
    """Write the gradient and the Hessian's diagonal, for rows of k classes laid end to end."""
    for first in range(0, len(z), k):
        largest = -math.inf
        for c in span(first, first + k):
            largest = max(largest, z[c])
        for c in span(first, first + k):
            s[c] = largest - z[c]
    for c in span(0, len(z)):
        s[c] = decay(s[c])
    for first in range(0, len(z), k):
        total = wrong = 0.0
        for c in span(first, first + k):
            total += s[c]
            wrong += (1 - y[c]) * s[c]
        scale = 1 / total
        for c in span(first, first + k):
            probability = s[c] * scale
            rest = (wrong if y[c] else total - s[c]) * scale  # 1 - probability would cancel
            s[c] = -rest if y[c] else probability
            nu_s[c] = probability * rest


@jit
def _row_slopes(
    chunk: int,
    start: int,
    stop: int,
    indicators: np.ndarray,
    z: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> None:
    """Run `_softmax_slopes` on blocks of rows, so that its passes stay in the cache."""
    k = z.shape[1]
    for first in range(start, stop, BLOCK):
        rows = slice(first, min(first + BLOCK, stop))
        y, p = indicators[rows].ravel(), z[rows].ravel()
        _softmax_slopes(k, y, p, gradient[rows].ravel(), curvature[rows].ravel())


@jit
def _row_losses(
    chunk: int,
    start: int,
    stop: int,
    labels: np.ndarray,
    weights: tuple[Reals],
    z: np.ndarray,
    losses: np.ndarray,
) -> None:
    """Write ``weight * (log(sum(exp(z))) - z[label])`` for each row."""
    for i in span(start, stop):
        largest = -math.inf
        for c in span(0, z.shape[1]):
            largest = max(largest, z[i, c])
        total = 0.0
        for c in span(0, z.shape[1]):
            total += decay(largest - z[i, c])
        (weight,) = entries(weights, i)
        value = largest - z[i, np.uint64(labels[i])] + math.log(total)
        losses[i] = weight * value if weight else 0.0


@jit
def _softmax(
    chunk: int,
    start: int,
    stop: int,
    k: int,
    y: np.ndarray,
    inputs: np.ndarray,
    all_outputs: np.ndarray,
) -> None:
    """The MAP denoiser's outputs where p_var is 0."""
    p, y, outputs = inputs[0, start:stop], y[start:stop], all_outputs[chunk]
    _softmax_slopes(k, y, p, outputs[0], outputs[1])
    for c in span(0, len(p)):
        outputs[2, c] = p[c]
        outputs[3, c] = 0.0


@jit
def _softmax_map(
    chunk: int,
    start: int,
    stop: int,
    k: int,
    y: np.ndarray,
    inputs: np.ndarray,
    all_outputs: np.ndarray,
) -> None:
    """Each class is a Poisson count of ``exp(z - level)``, at the level where those add up to 1.

    Their sum is convex in the level, so Newton's method closes in on it from below.
    """
    p, p_var = inputs[0, start:stop], inputs[1, start:stop]
    y, outputs = y[start:stop], all_outputs[chunk]
    for first in range(0, len(p), k):
        level, total, curvature, most = -math.inf, 0.0, 0.0, np.uint64(first)
        for c in span(first, first + k):  # no z can lie lower
            level = max(level, p[c] - (1 - y[c]) * p_var[c])
        for c in span(first, first + k):
            total += math.exp(p[c] - (1 - y[c]) * p_var[c] - level)
        level += math.log(total)
        for _ in range(2000):
            excess = curvature = 0.0
            for c in span(first, first + k):
                s, nu_s, z, z_var = poisson_map(p[c], p_var[c], y[c], -level)
                write(outputs, c, (s, nu_s, z, z_var))
                excess, curvature = excess + s, curvature + nu_s
                most = c if nu_s > outputs[1, most] else most
            if not excess > 1e-14 * (1 + abs(level)) * curvature:
                break
            level += excess / curvature
        others = pull = 0.0  # without the class whose own terms would cancel
        for c in span(first, first + k):
            others += outputs[1, c] if c != most else 0.0
            pull += outputs[0, c] if c != most else 0.0
        outputs[0, most] = -pull
        for c in span(first, first + k):
            nu_s = outputs[1, c]
            outputs[1, c] = nu_s * (others if c == most else curvature - nu_s) / curvature
            outputs[3, c] += (p_var[c] * nu_s) ** 2 / curvature


class _Softmax(Likelihood):
    """The rows of a `Multinomial` laid end to end, with y as indicators."""

    y: checks.RealVector
    classes: Annotated[int, checks.count]

    denoisers = {"map": None}
    traits = _TRAITS

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(stride=self.classes)

    @property
    def title(self) -> str:
        return "the Multinomial likelihood"

    def power(self, mean: Mean) -> float:
        return 4.0

    def bind_plain(self, slot: Slot) -> Task:
        kernel = _softmax_map if slot.has_spread else _softmax
        return Task(kernel, self.classes, self.y, slot.inputs, slot.outputs)

    def ties(self, s: np.ndarray) -> np.ndarray:
        weights = self.weights + np.zeros(len(s))
        return np.divide(s + weights * self.y, np.sqrt(weights), out=weights, where=weights > 0)


def _check_classes(name: str, value: Parameter) -> np.ndarray:
    labels = checks.real_vector(name, value)
    return checks.require(name, labels, (labels >= 0) & (labels % 1 == 0), "a class, from 0 up")


class Multinomial(Likelihood):
    """``P(y = c | z) = exp(z_c) / sum(exp(z))``, over the k columns of z. MAP mode only.

    So x has a column for each class. The data fix only the differences between those.

    Parameters
    ----------
    y : array_like
        The classes, from 0 to k - 1.
    classes : int, optional
        k, if it is more than y shows.
    weights : float or array_like
        How many times each row counts.
    offset : float or array_like
        Added to z. It broadcasts to (m, k).

    Notes
    -----
    The prior may be any with a MAP mode but `PlugAndPlay`. `GroupLasso` then selects a feature for
    all classes at once. For three classes or more, ``Gaussian(var=C)`` gives scikit-learn's
    ``LogisticRegression(C=C, fit_intercept=False)``.

    `x_var` treats each class as if the others were known, and `debiased` and `leave_one_out` warn
    of this. An MMSE mode would take a k-dimensional integral for each row. This likelihood cannot
    be one of some `Blocks`.
    """

    y: Annotated[Parameter, _check_classes]
    _: KW_ONLY
    classes: Annotated[int | None, partial(checks.count, least=2)] = None

    optional = (*Likelihood.optional, "classes")
    denoisers = {"map": None}
    traits = _TRAITS

    def __post_init__(self) -> None:
        y = _check_classes("y", self.y)
        k = checks.count("the number of classes", self.classes or int(y.max(initial=0)) + 1, 2)
        checks.require("y", y, y < k, f"below classes={k}")
        weights = checks.non_negative("weights", 1.0 if self.weights is None else self.weights)
        checks.length("weights", weights, len(y), f"y has {len(y)}")
        by_row = weights[:, None] if isinstance(weights, np.ndarray) else weights
        vars(self).update(y=y[:, None], weights=by_row, stride=k)  # even if there are k rows too
        super().__post_init__()
        vars(self).update(y=y)

    def joint_shape(self, arrays: Mapping[str, np.ndarray]) -> several.Shape:
        return len(self.y), self.stride

    def check_size(self, size: int, owner: str) -> None:
        checks.length(f"y of {self.title}", self.y, size, owner)

    def loss(self, z: ArrayLike) -> np.ndarray:
        return super().loss(self._with_offset(z))

    def slopes(self, z: ArrayLike) -> Pair:
        gradient, curvature = super().slopes(self._with_offset(z))
        if not self.is_default("weights"):
            gradient *= self.weights
            curvature *= self.weights
        return gradient, curvature

    def _with_offset(self, z: ArrayLike) -> ArrayLike:
        if self.is_default("offset"):
            return z
        z = checks.numeric_array("z", z)
        self.check_z(z)  # or the sum could broadcast
        return z + self.offset

    def check_z(self, z: np.ndarray) -> None:
        shape = len(self.y), self.stride
        if z.shape != shape:
            raise ValueError(f"z has shape {z.shape}, but {self.title} needs {shape}")
        if np.iscomplexobj(z) or np.iscomplexobj(self.offset):
            raise ValueError(f"{self.title} is for real problems only, and this one is complex")

    def bind_loss(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        weights = self.weights.ravel() if np.ndim(self.weights) else self.weights
        return RowFunction(_row_losses, (self.y, (weights,)), shape, dtype, [(shape[:1], float)])

    def bind_slopes(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        outputs = [(shape, float), (shape, float)]
        return RowFunction(_row_slopes, (self._indicators(),), shape, dtype, outputs)

    def _indicators(self) -> np.ndarray:
        """Return an array of shape (m, k) that is True at each row's class."""
        return self.y[:, None] == np.arange(self.stride)

    def flattened(self, shape: several.Shape) -> Likelihood:
        given = {"weights": self.weights, "offset": self.offset}.items()
        own = {name: several.flat(name, v, shape) if np.ndim(v) else v for name, v in given}
        indicators = (self.y[:, None] == np.arange(shape[1])).ravel()
        return _Softmax(indicators, shape[1], **own)
