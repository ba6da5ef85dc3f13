"""Learns the models' parameters, by climbing the evidence of their denoisers' inputs.

GAMP presents each entry to its model as a scalar observation in Gaussian noise. The likelihood of
all those observations is cheap to differentiate, and its stationary points are EM's fixed points.
Between iterations, each model takes one quasi-Newton step on it.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastgamp.model.base import Domain, Model

MAX_STEP = 1.5  # of any coordinate, in one iteration
MAX_OFFSET = 80.0  # keeps the values clear of overflow

# The tails of a weak hyperprior about the start, in nats a unit. It decides what the data cannot.
TETHER = 1.0

# A step that reverses the last one lowers the gain; any other raises it again.
GAIN_FALL, GAIN_RISE, MIN_GAIN = 0.4, 1.1, 0.05


class Evidence(NamedTuple):
    """What one side of the iteration offers to learn from."""

    model: Model
    inputs: np.ndarray
    weights: np.ndarray  # how much each entry counts
    total: Callable[[Any], Any] = np.asarray  # turns this process's sums into everyone's


class Unknown(NamedTuple):
    """One learned parameter, as real offsets from its start in which it is unconstrained."""

    name: str
    domain: Domain
    start: Any
    unit: float  # of a location

    def offsets(self, value: Any) -> np.ndarray:
        """The inverse of `value`."""
        if self.domain == "location":
            return self.reals((value - self.start) / self.unit + np.zeros_like(self.start))[:, 0]
        ratio = value / self.start
        if self.domain == "probability":
            ratio *= (1 - self.start) / (1 - value)
        return np.atleast_1d(np.log(ratio))

    def value(self, offsets: np.ndarray) -> Any:
        """The parameter at `offsets`."""
        if self.domain == "location":
            parts = np.split(offsets, 1 + np.iscomplexobj(self.start))
            value = self.start + self.unit * (parts[0] + 1j * parts[1] if parts[1:] else parts[0])
        else:
            value = self.start * np.exp(offsets)
            if self.domain != "scale":
                value /= value.sum() + (1 - self.start if self.domain == "probability" else 0)
        value.flags.writeable = False
        return value if np.ndim(self.start) else value.item()

    def reals(self, values: Any) -> np.ndarray:
        """`values` with a row for each offset."""
        rows = np.reshape(values, (np.size(self.start), -1 if np.size(values) else 0))
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(self.start) else rows


class Learner:
    """Learns the `unknowns` of one plain model, from their values in `before` if it has them.

    Given `units`, the power of x's unit in each parameter, it never stretches the model.
    """

    _saved = ("_offsets", "_last_step", "_gain")

    def __init__(self, unknowns: list[Unknown], before: Any, units: Mapping[str, int]) -> None:
        self._unknowns, self._units = unknowns, units
        zeros = [unknown.offsets(unknown.start) for unknown in unknowns]
        self._edges = np.cumsum([len(offsets) for offsets in zeros])[:-1]
        self._first = np.concatenate(zeros)
        if all(_fits(getattr(before, unknown.name, None), unknown.start) for unknown in unknowns):
            with np.errstate(all="ignore"):
                found = np.concatenate(
                    [u.offsets(np.array(getattr(before, u.name))) for u in unknowns]
                )
            self._first = found if np.isfinite(found).all() else self._first
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self._offsets, self._gain = self._first, 1.0
        self._last_step = np.zeros(len(self._first))

    def applied(self, model: Model, step: Any = 0.0) -> Model:
        """`model` with the values learned so far, or those a `step` away."""
        pairs = zip(self._unknowns, np.split(self._offsets + step, self._edges), strict=True)
        return model._with(**{unknown.name: unknown.value(part) for unknown, part in pairs})

    def advance(self, evidence: Evidence, theta: float) -> None:
        """Take a step damped by `theta`. The scores' outer product is the curvature (BHHH)."""
        step = np.zeros(len(self._first))
        slope, scores = self._slope(evidence, step)
        outer = evidence.total(np.einsum("ai,bi->ab", scores * evidence.weights, scores))
        if not np.isfinite(outer).all():
            return
        outer += TETHER * np.eye(len(step))
        step = np.linalg.lstsq(outer, slope)[0]
        if self._units:
            stretch = self._stretch()
            step -= stretch * (stretch @ slope) / (stretch @ outer @ stretch)
        size = np.abs(step).max()
        if size < 1e-12:
            return
        # That curvature is right only where the model fits, so a secant corrects the length.
        trial = min(1.0, MAX_STEP / size)
        first, second = np.sum(slope * step), np.sum(self._slope(evidence, trial * step)[0] * step)
        length = trial * first / (first - second) if second < first else np.inf
        step *= min(length, MAX_STEP / size) if np.isfinite(second) else 0.0

        reverses = np.sum(step * self._last_step) < 0
        self._gain = max(MIN_GAIN, min(1.0, self._gain * (GAIN_FALL if reverses else GAIN_RISE)))
        self._offsets = np.clip(self._offsets + theta * self._gain * step, -MAX_OFFSET, MAX_OFFSET)
        self._last_step = step

    def _stretch(self) -> np.ndarray:
        """The direction in which the offsets move if x is multiplied by a little more than 1."""
        directions = []
        for u, part in zip(self._unknowns, np.split(self._offsets, self._edges), strict=True):
            size = u.reals(u.value(part))[:, 0] / u.unit if u.domain == "location" else 1 + 0 * part
            directions.append(self._units.get(u.name, 0) * size)
        return np.concatenate(directions)

    def _slope(self, evidence: Evidence, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient a `step` away, and each entry's part of it."""
        named = self.applied(evidence.model, step)._scores(evidence.inputs)
        scores = np.concatenate([u.unit * u.reals(named[u.name]) for u in self._unknowns])
        slope = evidence.total(np.sum(scores * evidence.weights, axis=1))
        return slope - TETHER * np.tanh(self._offsets + step), scores


class Learning:
    """Learns a model, with a `Learner` or None for each of its parts."""

    _saved = ("_learners",)

    def __init__(self, start: Any, learners: Sequence[Learner | None]) -> None:
        self._start, self._learners = start, list(learners)

    def __bool__(self) -> bool:
        return any(self._learners)

    @property
    def model(self) -> Any:
        """The model with the values learned so far."""
        pairs = zip(self._learners, self._start._parts(), strict=True)
        parts = [learner.applied(part.model) if learner else part.model for learner, part in pairs]
        return self._start._with_parts(parts)

    def reset(self) -> None:
        """Forget all that was learned."""
        for learner in filter(None, self._learners):
            learner.reset()

    def advance(self, evidence: Evidence, theta: float) -> None:
        """Let each part take a step on its own entries."""
        for learner, part in zip(self._learners, evidence.model._parts(), strict=True):
            if learner:
                inputs, weights = evidence.inputs[:, part.entries], evidence.weights[part.entries]
                with np.errstate(all="ignore"):  # a step that is not finite is not taken
                    own = Evidence(part.model, inputs, weights * part.observed, evidence.total)
                    learner.advance(own, theta)


def _fits(value: Any, start: Any) -> bool:
    is_number = isinstance(value, float | complex | np.ndarray)
    return is_number and np.shape(value) == np.shape(start)
