"""Learns the models' parameters, by climbing the evidence of their denoisers' inputs.

GAMP presents each entry to its model as a scalar observation in Gaussian noise. The likelihood of
all those observations is cheap to differentiate, and its stationary points are EM's fixed points.
Between iterations, each model takes one quasi-Newton step on it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from fastgamp.common import Numbers, Reals
from fastgamp.common.records import Record
from fastgamp.matrices import Team
from fastgamp.model.base import Domain, Model, Parameter, Plain

# Of any coordinate in one iteration, since early evidence is poor.
MAX_STEP = 1.5
# Keeps the values clear of overflow.
MAX_OFFSET = 80.0
# Nats a unit in the tails of a weak hyperprior, which decides what the data cannot.
TETHER = 1.0
# A step that reverses the last has overshot.
GAIN_FALL = 0.4
GAIN_RISE = 1.1
MIN_GAIN = 0.05


class Evidence(NamedTuple):
    """What one side of the iteration offers to learn from."""

    model: Model
    denoiser_input: np.ndarray
    cavity: np.ndarray
    weights: np.ndarray  # how much each entry counts
    team: Team = Team()  # that holds the other entries


Scales = tuple[float, ...]  # of the data: the arguments of a model's `guess`


class Unknown(NamedTuple):
    """One learned parameter, as real offsets from its start in which it is unconstrained."""

    name: str
    domain: Domain
    start: Parameter
    unit: float  # of a location

    def offsets(self, value: Parameter) -> np.ndarray:
        """The inverse of `value`."""
        if self.domain == "location":
            return self.reals((value - self.start) / self.unit + np.zeros_like(self.start))[:, 0]
        ratio = value / self.start
        if self.domain == "probability":
            ratio *= (1 - self.start) / (1 - value)
        return np.atleast_1d(np.log(ratio))

    def value(self, offsets: np.ndarray) -> Parameter:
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

    def reals(self, values: Numbers) -> np.ndarray:
        """`values` with a row for each offset."""
        rows = np.reshape(values, (np.size(self.start), -1 if np.size(values) else 0))
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(self.start) else rows


def unknowns_of(model: Model, scales: Scales, is_complex: bool) -> list[Unknown]:
    """Those of a plain model."""
    unknowns = []
    for name, asked in model.unknown.items():
        domain, start, unit = model.learnable[name], model.guess(*scales)[name], 1.0
        if asked.start is not None:
            start = asked.start + np.zeros_like(start)
        if domain == "location":
            start, unit = start + (0j if is_complex else 0.0), np.sqrt(scales[0])
        unknowns.append(Unknown(name, domain, start, unit))
    return unknowns


@dataclass
class Climb:
    """How far a `Learner` has come. A checkpoint holds the fields under these names."""

    offsets: np.ndarray
    last_step: np.ndarray
    gain: float = 1.0


class Learner:
    """Learns the `unknowns` of one plain model, from their values in `before` if it has them.

    Given `units`, the power of x's unit in each parameter, it never stretches the model.
    """

    def __init__(self, unknowns: list[Unknown], before: object, units: Mapping[str, int]) -> None:
        self._unknowns, self._units = unknowns, units
        zeros = [unknown.offsets(unknown.start) for unknown in unknowns]
        self._edges = np.cumsum([len(offsets) for offsets in zeros])[:-1]
        self._first = np.concatenate(zeros)
        values = [np.array(getattr(before, unknown.name, None)) for unknown in unknowns]
        pairs = zip(values, unknowns, strict=True)
        if all(v.dtype.kind in "fc" and v.shape == np.shape(u.start) for v, u in pairs):
            with np.errstate(all="ignore"):
                found = np.concatenate(list(map(Unknown.offsets, unknowns, values)))
            self._first = found if np.isfinite(found).all() else self._first
        self.reset()

    def reset(self, offset: float = 0.0) -> None:
        self.climb = Climb(self._first + offset, np.zeros(len(self._first)))

    def applied(self, model: Plain, step: Reals = 0.0) -> Plain:
        """`model` with the values learned so far, or those a `step` away."""
        pairs = self._paired(self.climb.offsets + step)
        return model.with_values(**{unknown.name: unknown.value(part) for unknown, part in pairs})

    def advance(self, evidence: Evidence, theta: float) -> None:
        """Take a step damped by `theta`. The scores' outer product is the curvature (BHHH)."""
        step = np.zeros(len(self._first))
        slope, scores = self._slope(evidence, step)
        outer = evidence.team.total(np.einsum("ai,bi->ab", scores * evidence.weights, scores))
        if not np.isfinite(outer).all():
            return
        outer += TETHER * np.eye(len(step))
        step = np.linalg.lstsq(outer, slope)[0]
        if self._units:
            stretch = self._stretch()
            step -= stretch * (stretch @ slope) / (stretch @ outer @ stretch)
        step = evidence.team.shared(step)
        if (size := np.abs(step).max()) < 1e-12:
            return
        # That curvature is right only where the model fits, so a secant corrects the length.
        trial = min(1.0, MAX_STEP / size)
        first, second = np.sum(slope * step), np.sum(self._slope(evidence, trial * step)[0] * step)
        length = trial * first / (first - second) if second < first else np.inf
        step *= min(length, MAX_STEP / size) if np.isfinite(second) else 0.0

        last, limit = self.climb, MAX_OFFSET
        change = GAIN_FALL if np.sum(step * last.last_step) < 0 else GAIN_RISE
        gain = max(MIN_GAIN, min(1.0, last.gain * change))
        self.climb = Climb(np.clip(last.offsets + theta * gain * step, -limit, limit), step, gain)

    def _paired(self, offsets: np.ndarray) -> Iterator[tuple[Unknown, np.ndarray]]:
        return zip(self._unknowns, np.split(offsets, self._edges), strict=True)

    def _stretch(self) -> np.ndarray:
        """The direction in which the offsets move if x is multiplied by a little more than 1."""
        directions = []
        for u, part in self._paired(self.climb.offsets):
            size = u.reals(u.value(part))[:, 0] / u.unit if u.domain == "location" else 1 + 0 * part
            directions.append(self._units.get(u.name, 0) * size)
        return np.concatenate(directions)

    def _slope(self, evidence: Evidence, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective's gradient a `step` away, and each entry's part of it."""
        named = self.applied(evidence.model, step).scores(evidence.denoiser_input, evidence.cavity)
        scores = np.concatenate([u.unit * u.reals(named[u.name]) for u in self._unknowns])
        slope = evidence.team.total(np.sum(scores * evidence.weights, axis=1))
        return slope - TETHER * np.tanh(self.climb.offsets + step), scores


class Learning(Generic[Plain]):
    """Learns a model, with a `Learner` for each part that has unknowns.

    They start from a guess at the data's `scales`, or from a `before` model of the same form. With
    `pin`, the first part that has a scale keeps it, if nothing given fixes it.
    """

    def __init__(
        self, model: Plain, scales: Scales, is_complex: bool, before: Plain | None, pin: bool
    ) -> None:
        parts = [part.model for part in model.parts()]
        earlier = [part.model for part in before.parts()] if before else []
        is_alike = list(map(type, earlier)) == list(map(type, parts))
        anchor = next((k for k, part in enumerate(parts) if pin and part.units), None)
        self._model, self._learners = model, dict[int, Learner]()
        for k, part in enumerate(parts):
            given = (getattr(part, name) for name in part.units if name not in part.unknown)
            units = part.units if k == anchor and not any(map(np.any, given)) else {}
            if unknowns := unknowns_of(part, scales, is_complex):
                self._learners[k] = Learner(unknowns, earlier[k] if is_alike else None, units)

    def __bool__(self) -> bool:
        return bool(self._learners)

    @property
    def model(self) -> Plain:
        parts = [part.model for part in self._model.parts()]
        for k, learner in self._learners.items():
            parts[k] = learner.applied(parts[k])
        return self._model.with_parts(parts)

    def reset(self, offset: float = 0.0) -> None:
        """Go back to the start, or to an `offset` from it in every coordinate."""
        for learner in self._learners.values():
            learner.reset(offset)

    def advance(self, evidence: Evidence, theta: float) -> None:
        """Let each part take a step on its own entries."""
        parts = evidence.model.parts()
        for k, learner in self._learners.items():
            model, entries, observed = parts[k]
            field, spread, weights = (vector[entries] for vector in evidence[1:4])
            own = Evidence(model, field, spread, weights * observed, evidence.team)
            with np.errstate(all="ignore"):  # a step that is not finite is not taken
                learner.advance(own, theta)

    def share(self, team: Team) -> None:
        """Take what the team's first process has learned."""
        for learner in self._learners.values():
            learner.climb = team.shared(learner.climb)

    def state(self) -> Record:
        return {str(k): learner.climb for k, learner in self._learners.items()}
