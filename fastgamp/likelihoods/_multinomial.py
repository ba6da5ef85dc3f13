"""The multinomial, or softmax, likelihood of several classes."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.kernels.entrywise import entries, write
from fastgamp.kernels.jit import jit
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.special import exp_negative
from fastgamp.kernels.task import Task, span
from fastgamp.likelihoods._base import Likelihood, RowMean
from fastgamp.likelihoods._loss import RowFunction
from fastgamp.likelihoods._poisson import poisson_map
from fastgamp.model import several
from fastgamp.model.base import Slot, Traits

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
        s[c] = exp_negative(s[c])
    for first in range(0, len(z), k):
        total = others = 0.0
        for c in span(first, first + k):
            total += s[c]
            others += (1 - y[c]) * s[c]
        scale = 1 / total
        for c in span(first, first + k):
            probability = s[c] * scale
            rest = (others if y[c] else total - s[c]) * scale  # 1 - probability would cancel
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
        s = gradient[rows].ravel()
        nu_s = curvature[rows].ravel()
        _softmax_slopes(k, indicators[rows].ravel(), z[rows].ravel(), s, nu_s)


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
            total += exp_negative(largest - z[i, c])
        (weight,) = entries(weights, i)
        value = largest - z[i, np.uint64(labels[i])] + math.log(total)
        losses[i] = weight * value if weight else 0.0


@jit
def _softmax_at_p(
    chunk: int,
    start: int,
    stop: int,
    k: int,
    y: np.ndarray,
    inputs: np.ndarray,
    all_outputs: np.ndarray,
) -> None:
    """Write the MAP denoiser's outputs where p_var is 0, so that z is p."""
    p = inputs[0, start:stop]
    outputs = all_outputs[chunk]
    _softmax_slopes(k, y[start:stop], p, outputs[0], outputs[1])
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
    """Write the MAP denoiser's outputs, for rows of k classes laid end to end.

    Each class is a Poisson count with the mean ``exp(z - log_sum)``, at the `log_sum` for which
    those means add up to 1. Their sum is convex in it, so Newton's method closes in from below.
    """
    p, p_var = inputs[0, start:stop], inputs[1, start:stop]
    y = y[start:stop]
    outputs = all_outputs[chunk]  # s, nu_s, z and z_var
    for first in range(0, len(p), k):
        # Start from the least that each z can be.
        log_sum = -math.inf
        for c in span(first, first + k):
            log_sum = max(log_sum, p[c] - (1 - y[c]) * p_var[c])
        total = 0.0
        for c in span(first, first + k):
            total += math.exp(p[c] - (1 - y[c]) * p_var[c] - log_sum)
        log_sum += math.log(total)

        curvature = 0.0
        dominant = np.uint64(first)  # the class with the largest nu_s
        for _ in range(2000):
            excess = curvature = 0.0
            for c in span(first, first + k):
                s, nu_s, z, z_var = poisson_map(p[c], p_var[c], y[c], -log_sum)
                write(outputs, c, (s, nu_s, z, z_var))
                excess += s
                curvature += nu_s
                dominant = c if nu_s > outputs[1, dominant] else dominant
            if not excess > 1e-14 * (1 + abs(log_sum)) * curvature:
                break
            log_sum += excess / curvature

        # The dominant class's terms would cancel, so they come from the sums over the others.
        others_s = others_nu_s = 0.0
        for c in span(first, first + k):
            others_nu_s += outputs[1, c] if c != dominant else 0.0
            others_s += outputs[0, c] if c != dominant else 0.0
        outputs[0, dominant] = -others_s

        # The derivatives so far held `log_sum` fixed, but it too moves with p.
        for c in span(first, first + k):
            nu_s = outputs[1, c]
            outputs[1, c] = nu_s * (others_nu_s if c == dominant else curvature - nu_s) / curvature
            outputs[3, c] += (p_var[c] * nu_s) ** 2 / curvature


class _Softmax(Likelihood):
    """The rows of a `Multinomial` laid end to end, with y as indicators."""

    y: checks.RealVector
    classes: Annotated[int, checks.count]

    denoisers = {"map": None}
    traits = _TRAITS

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(stride=self.classes)

    @property
    def title(self) -> str:
        return "the Multinomial likelihood"

    def power(self, mean: RowMean) -> float:
        return 4.0  # classes have no scale, so this is the size of a fairly confident z

    def bind_plain(self, slot: Slot) -> Task:
        kernel = _softmax_map if slot.has_cavity else _softmax_at_p
        return Task(kernel, self.classes, self.y, slot.inputs, slot.outputs)

    def ties(self, s: np.ndarray) -> np.ndarray:
        # t is sqrt(weight) times the class's probability, and s = weight (probability - y).
        weights = self.weights
        roots = np.sqrt(weights)
        return np.divide(s + weights * self.y, roots, out=np.zeros(len(s)), where=weights > 0)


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
        # As columns, y and the weights are known to be by row even if there are k rows.
        if isinstance(weights, np.ndarray):
            weights = weights[:, None]
        self._set(y=y[:, None], weights=weights, stride=k)
        super().__post_init__()
        self._set(y=y)

    def joint_shape(self, arrays: Mapping[str, np.ndarray]) -> several.Shape:
        return len(self.y), self.stride

    def check_size(self, size: int, owner: str) -> None:
        checks.length(f"y of {self.title}", self.y, size, owner)

    @entry_point
    def loss(self, z: ArrayLike) -> np.ndarray:
        return super().loss(self._with_offset(z))

    @entry_point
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
        self._check_z(z)  # or the sum could broadcast
        return z + self.offset

    def _check_z(self, z: np.ndarray) -> None:
        shape = len(self.y), self.stride
        if z.shape != shape:
            raise ValueError(f"z has shape {z.shape}, but {self.title} needs {shape}")
        if np.iscomplexobj(z) or np.iscomplexobj(self.offset):
            self.check_allows_complex()

    def _bind_loss(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        weights = self.weights.ravel() if np.ndim(self.weights) else self.weights
        return RowFunction(_row_losses, (self.y, (weights,)), shape, dtype, [(shape[:1], float)])

    def _bind_slopes(self, shape: tuple[int, ...], dtype: type) -> RowFunction:
        outputs = [(shape, float), (shape, float)]
        return RowFunction(_row_slopes, (self._indicators(shape[1]),), shape, dtype, outputs)

    def _indicators(self, k: int) -> np.ndarray:
        """Return an array of shape (m, k) that is True at each row's class."""
        return self.y[:, None] == np.arange(k)

    def flattened(self, shape: several.Shape) -> Likelihood:
        weights = self.weights
        offset = self.offset
        if np.ndim(weights):
            weights = several.flat("weights", weights, shape)
        if np.ndim(offset):
            offset = several.flat("offset", offset, shape)
        k = shape[1]
        return _Softmax(self._indicators(k).ravel(), k, weights=weights, offset=offset)
