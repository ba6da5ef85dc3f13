"""Several classes."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.entrywise import write
from fastgamp.kernels.jit import jit
from fastgamp.kernels.special import decay
from fastgamp.kernels.task import Task, span
from fastgamp.likelihoods._base import Likelihood, Mean
from fastgamp.likelihoods._poisson import poisson_map
from fastgamp.model import several
from fastgamp.model.base import Parameter, Slot, Traits

_TRAITS = Traits(convex=True, separable=False, by_column=False)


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
    s, nu_s, z, z_var = outputs[0], outputs[1], outputs[2], outputs[3]
    for first in range(0, len(p), k):
        largest = -math.inf
        for c in span(first, first + k):
            largest = max(largest, p[c])
        for c in span(first, first + k):
            s[c] = largest - p[c]
    for c in span(0, len(p)):
        s[c], z[c], z_var[c] = decay(s[c]), p[c], 0.0
    for first in range(0, len(p), k):
        total = wrong = 0.0
        for c in span(first, first + k):
            total, wrong = total + s[c], wrong + (1 - y[c]) * s[c]
        scale = 1 / total
        for c in span(first, first + k):
            chance, rest = s[c] * scale, (wrong if y[c] else total - s[c]) * scale
            s[c], nu_s[c] = -rest if y[c] else chance, chance * rest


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

    def flattened(self, shape: several.Shape) -> Likelihood:
        given = {"weights": self.weights, "offset": self.offset}.items()
        own = {name: several.flat(name, v, shape) if np.ndim(v) else v for name, v in given}
        indicators = (self.y[:, None] == np.arange(shape[1])).ravel()
        return _Softmax(indicators, shape[1], **own)
