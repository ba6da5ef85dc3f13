"""Learns the models' parameters, by maximising the evidence of their denoisers' inputs.

GAMP presents each entry to its model as a scalar observation in Gaussian noise. The likelihood of
all those observations is cheap to differentiate, and its stationary points are EM's fixed points.
Between iterations, each model takes one quasi-Newton step on it.

The steps are in *offsets*: real, unconstrained coordinates that are 0 at the parameters' starts.

Each problem of a batch learns its own values. The offsets then have a last axis for the problems,
and a parameter, which must have one component, has the shape (problems, 1).
"""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Generic, NamedTuple, Self

import numpy as np

from fastgamp.common import EPS, Numbers, Pair, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.matrices import Team
from fastgamp.model.base import Domain, Message, Model, Parameter, Plain

# No offset moves further than this in one iteration, since the early evidence is poor.
MAX_STEP = 1.5
# No offset grows beyond this, which keeps the parameters clear of overflow.
MAX_OFFSET = 80.0
# A weak hyperprior decides what the data cannot. Its negative log-density is this multiple of
# ``log cosh(offset)``, so far from the start it costs as many nats for each unit.
HYPERPRIOR_WEIGHT = 1.0
# It may cost as many nats of evidence. Two Gaussian models have no wrong fixed point to be kept
# from, so theirs is weaker still.
GAUSSIAN_HYPERPRIOR_WEIGHT = 0.1
# A step that reverses the last one shows an overshoot, and multiplies the gain by this.
GAIN_FALL = 0.4
# Any other step multiplies it by this, up to 1.
GAIN_RISE = 1.1
# The gain falls no further than this, so that learning never stops.
MIN_GAIN = 0.05

Scales = tuple[Reals, ...]  # of the data: the arguments of a model's `guess`


class Evidence(NamedTuple):
    """What the rows or the columns offer a model to learn from."""

    model: Model
    denoiser_input: np.ndarray
    cavity: np.ndarray
    weights: np.ndarray  # how much each entry counts
    team: Team = Team()  # the processes that hold the other entries

    @classmethod
    def of(cls, message: Message, weights: np.ndarray) -> "Evidence":
        return cls(message.model, message.denoiser_input, message.cavity, weights)


class Unknown(NamedTuple):
    """One parameter that is learned, and the map between its value and its offsets.

    The offsets are the change from `start` in the logarithm of a scale or of weights, in the logit
    of a probability, or in a location over its `unit`.
    """

    name: str
    domain: Domain
    start: Parameter
    unit: Reals  # 1 unless it is a location
    batch: tuple[int, ...] = ()  # the number of problems, if they are a batch

    def offsets_of(self, value: Parameter) -> np.ndarray:
        """Return the offsets at which the parameter has this `value`."""
        if self.domain == "location":
            # The zeros make it complex if the start is.
            shift = (value - self.start) / self.unit + np.zeros_like(self.start)
            return self.by_offset(shift)[..., 0]
        ratio = value / self.start
        if self.domain == "probability":
            ratio *= (1 - self.start) / (1 - value)
        return self.by_offset(np.log(ratio))[..., 0]

    def value_at(self, offsets: np.ndarray) -> Parameter:
        """Return the parameter at these `offsets`: a number, or a read-only array."""
        if self.batch:
            offsets = offsets[..., None]
        if self.domain != "location":
            value = self.start * np.exp(offsets)
        elif np.iscomplexobj(self.start):
            real, imaginary = np.split(offsets, 2)
            value = self.start + self.unit * (real + 1j * imaginary)
        else:
            value = self.start + self.unit * offsets
        if self.domain == "weights":
            value /= value.sum()
        elif self.domain == "probability":
            value /= value + (1 - self.start)
        value.flags.writeable = False
        if self.batch:
            return value[0]
        return value if np.ndim(self.start) else value.item()

    def by_offset(self, values: Numbers) -> np.ndarray:
        """Return `values`, which are given by component, as a real row for each offset."""
        components = 1 if self.batch else np.size(self.start)
        rows = np.reshape(values, (components, *self.batch, -1 if np.size(values) else 0))
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(self.start) else rows


def _unknowns_of(model: Model, scales: Scales, is_complex: bool) -> list[Unknown]:
    """Return the parameters of a plain model that are to be learned, with their starts."""
    batch = np.shape(scales[0])[:1]
    unknowns = []
    for name, request in model.unknown.items():
        domain = model.learnable[name]
        start = model.guess(*scales)[name]
        if request.start is not None:
            start = request.start + np.zeros_like(start)  # one number may serve all components
        if batch:
            start = start + np.zeros((*batch, 1))
        unit: Reals = 1.0
        if domain == "location":
            start = start + (0j if is_complex else 0.0)
            unit = np.sqrt(scales[0])
        unknowns.append(Unknown(name, domain, start, unit, batch))
    return unknowns


def _first_offsets(unknowns: list[Unknown], earlier: Model | None) -> np.ndarray:
    """Return the offsets of an `earlier` model's values if all are usable, and else the starts'."""
    at_start = np.concatenate([unknown.offsets_of(unknown.start) for unknown in unknowns])
    offsets = []
    for unknown in unknowns:
        value = np.array(getattr(earlier, unknown.name, None))
        is_for_all = unknown.batch and not value.ndim
        if value.dtype.kind not in "fc" or not (
            is_for_all or value.shape == np.shape(unknown.start)
        ):
            return at_start
        with np.errstate(all="ignore"):
            offsets.append(unknown.offsets_of(value))
    at_earlier = np.concatenate(offsets)
    return np.where(np.isfinite(at_earlier).all(axis=0), at_earlier, at_start)


class LearnerState(NamedTuple):
    """How far a `Learner` has come."""

    offsets: np.ndarray
    last_step: np.ndarray  # as it was proposed, before the gain and the damping
    gain: Parameter = 1.0  # the share of a proposed step that is taken

    def of(self, problems: np.ndarray) -> "LearnerState":
        """Return a copy of the state of some of a batch's problems."""
        gains = np.broadcast_to(self.gain, self.offsets.shape[1:])
        return LearnerState(self.offsets[:, problems], self.last_step[:, problems], gains[problems])

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"offsets": self.offsets, "last_step": self.last_step, "gain": self.gain}

    @classmethod
    def from_arrays(cls, saved: Saved, size: int) -> "LearnerState":
        """Return the state that `to_arrays` stored, which must have `size` offsets."""
        return cls(
            offsets=saved.like("offsets", np.zeros(size)),
            last_step=saved.like("last_step", np.zeros(size)),
            gain=saved.like("gain", 0.0),
        )


class Learner:
    """Learns the `unknowns` of one plain model, from an `earlier` model's values if it has them.

    `units` is empty, or has the power of x's unit in each parameter. In that case no step rescales
    the model, so that only its shape is learned.
    """

    def __init__(
        self,
        unknowns: list[Unknown],
        earlier: Model | None,
        units: Mapping[str, int],
        hyperprior_weight: float,
    ) -> None:
        self.unknowns = unknowns
        self.hyperprior_weight = hyperprior_weight
        self._units = units
        sizes = [len(unknown.by_offset(unknown.start)) for unknown in unknowns]
        self._edges = np.cumsum(sizes)[:-1]
        self._first_offsets = _first_offsets(unknowns, earlier)
        self.reset()

    def reset(self, offset: Reals = 0.0) -> None:
        """Go back to the first values, plus `offset` in every coordinate."""
        offsets = self._first_offsets + offset
        self.state = LearnerState(offsets, last_step=np.zeros(offsets.shape))

    def go_to(self, model: Model) -> None:
        """Go on from the values of a model that was learned before."""
        offsets = _first_offsets(self.unknowns, model)
        self.state = LearnerState(offsets, last_step=np.zeros(len(offsets)))

    def of(self, problems: np.ndarray) -> "Learner":
        """Return a learner for some of a batch's problems, with a copy of their state."""
        theirs = copy.copy(self)
        theirs.unknowns = [
            unknown._replace(
                start=unknown.start[problems],
                unit=np.broadcast_to(unknown.unit, unknown.start.shape)[problems],
                batch=problems.shape,
            )
            for unknown in self.unknowns
        ]
        theirs._first_offsets = self._first_offsets[:, problems]  # noqa: SLF001
        theirs.state = self.state.of(problems)
        return theirs

    def take(self, problems: np.ndarray, state: LearnerState) -> None:
        """Replace the state of some of a batch's problems."""
        whole = self.state.of(np.arange(self.state.offsets.shape[1]))
        for array, theirs in zip(whole, state, strict=True):
            np.asarray(array)[..., problems] = theirs
        self.state = whole

    def applied_to(self, model: Plain, step: Reals = 0.0, size: int = 0) -> Plain:
        """Return `model` with the values learned so far, or with those a `step` away.

        If a `size` is given, the model is of a batch's problems one after another, with so many
        entries in all.
        """
        pairs = self._split(self.state.offsets + step)
        values = {unknown.name: unknown.value_at(offsets) for unknown, offsets in pairs}
        if size:
            values = {name: np.repeat(value, size // len(value)) for name, value in values.items()}
        return model.with_values(**values)

    def advance(self, evidence: Evidence, theta: Reals) -> None:
        """Take one step up the evidence, damped by `theta`."""
        step, is_taken = self._proposed_step(evidence)
        last_step = self.state.last_step
        has_reversed = np.sum(step * last_step, axis=0) < 0
        gain = self.state.gain * np.where(has_reversed, GAIN_FALL, GAIN_RISE)
        gain = np.where(is_taken, np.maximum(MIN_GAIN, np.minimum(1.0, gain)), self.state.gain)[()]
        self.move(theta * gain * step, np.where(is_taken, step, last_step), gain)

    def move(self, change: np.ndarray, step: np.ndarray, gain: Reals) -> None:
        """Add a `change` to the offsets, which is what has come of a proposed `step`."""
        offsets = np.clip(self.state.offsets + change, -MAX_OFFSET, MAX_OFFSET)
        self.state = LearnerState(offsets, step, gain)

    def _proposed_step(self, evidence: Evidence) -> Pair:
        """Return a quasi-Newton step, and whether to take it. If not, it is 0.

        That is so if the scores are not finite or the step is nil. The curvature is the sum of the
        scores' outer products, as in the BHHH algorithm.
        """
        gradient, scores = self.gradient_and_scores(evidence, 0.0)
        weighted = scores * evidence.weights.reshape(scores.shape[1:])
        curvature = evidence.team.total(np.einsum("a...i,b...i->...ab", weighted, scores))
        is_finite = np.isfinite(curvature).all(axis=(-2, -1))
        curvature[~is_finite] = 0
        curvature += self.hyperprior_weight * np.eye(len(gradient))
        step = _solution(curvature, gradient)
        if self._units:
            rescaling = self.held_direction()
            along = np.einsum("a...,...ab,b...->...", rescaling, curvature, rescaling)
            step -= rescaling * np.sum(rescaling * gradient, axis=0) / along
        step = evidence.team.shared(step)
        is_taken = is_finite & (np.abs(step).max(axis=0) >= 1e-12)
        step = np.where(is_taken, step, 0.0)
        if is_taken.any():
            step *= np.where(is_taken, self._secant_length(evidence, gradient, step), 0.0)
        return step, is_taken

    def axes(self, evidence: Evidence) -> np.ndarray:
        """Return the principal axes of the offsets' covariance as rows, without a held one."""
        _, scores = self.gradient_and_scores(evidence, 0.0)
        curvature = np.nan_to_num((scores * evidence.weights) @ scores.T)
        covariance = np.linalg.inv(curvature + self.hyperprior_weight * np.eye(len(scores)))
        if self._units:
            held = self.held_direction()
            covariance -= np.outer(covariance @ held, held @ covariance) / (
                held @ covariance @ held
            )
        values, vectors = np.linalg.eigh(covariance)
        return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T

    def _secant_length(
        self, evidence: Evidence, gradient: np.ndarray, step: np.ndarray
    ) -> np.ndarray:
        """Return the multiple of `step` at which a secant puts the maximum, within `MAX_STEP`.

        This corrects the step's length, since its curvature is right only where the model fits.
        """
        longest = MAX_STEP / np.abs(step).max(axis=0)
        trial = np.minimum(1.0, longest)
        trial_gradient, _ = self.gradient_and_scores(evidence, trial * step)
        slope = np.sum(gradient * step, axis=0)
        trial_slope = np.sum(trial_gradient * step, axis=0)
        by_secant = np.minimum(trial * slope / (slope - trial_slope), longest)
        length = np.where(trial_slope < slope, by_secant, longest)
        return np.where(np.isfinite(trial_slope), length, 0.0)

    def gradient_and_scores(self, evidence: Evidence, step: Reals) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective's gradient a `step` away, and each entry's score as a column."""
        is_batch = self.state.offsets.ndim > 1
        model = self.applied_to(evidence.model, step, size=is_batch * len(evidence.weights))
        by_name = model.scores(evidence.denoiser_input, evidence.cavity)
        scores = np.concatenate(
            [unknown.unit * unknown.by_offset(by_name[unknown.name]) for unknown in self.unknowns]
        )
        weights = evidence.weights.reshape(scores.shape[1:])
        gradient = evidence.team.total(np.sum(scores * weights, axis=-1))
        return gradient - self.hyperprior_weight * np.tanh(self.state.offsets + step), scores

    def held_direction(self) -> np.ndarray:
        """Return the direction in which the offsets would rescale x, or 0 if they may."""
        directions = []
        for unknown, offsets in self._split(self.state.offsets):
            if unknown.domain == "location":
                direction = unknown.by_offset(unknown.value_at(offsets) / unknown.unit)[..., 0]
            else:
                direction = np.ones(offsets.shape)
            directions.append(self._units.get(unknown.name, 0) * direction)
        return np.concatenate(directions)

    def _split(self, offsets: np.ndarray) -> Iterator[tuple[Unknown, np.ndarray]]:
        """Pair each unknown with its share of `offsets`."""
        return zip(self.unknowns, np.split(offsets, self._edges), strict=True)


class Learning(Generic[Plain]):
    """Learns a model, with a `Learner` for each of its parts that has unknowns.

    They start from an `earlier` model of the same form, or else from a guess at the data's
    `scales`. With `keep_scale`, the first part that has a scale keeps it, unless a parameter that
    was given fixes it already.
    """

    def __init__(
        self,
        model: Plain,
        scales: Scales,
        is_complex: bool,
        earlier: Plain | None,
        keep_scale: bool = False,
        hyperprior_weight: float = HYPERPRIOR_WEIGHT,
    ) -> None:
        parts = _plain_models(model)
        earlier_parts = _plain_models(earlier) if earlier else []
        has_same_form = list(map(type, earlier_parts)) == list(map(type, parts))
        first_with_scale = next((k for k, part in enumerate(parts) if part.units), None)
        self._model = model
        self.learners: dict[int, Learner] = {}  # by the index of the part
        for k, part in enumerate(parts):
            unknowns = _unknowns_of(part, scales, is_complex)
            if not unknowns:
                continue
            earlier_part = earlier_parts[k] if has_same_form else None
            is_held = keep_scale and k == first_with_scale and not _has_given_scale(part)
            units = part.units if is_held else {}
            self.learners[k] = Learner(unknowns, earlier_part, units, hyperprior_weight)
        self.has_unknowns = bool(self.learners)

    @property
    def model(self) -> Plain:
        """The model with the values learned so far."""
        parts = _plain_models(self._model)
        for k, learner in self.learners.items():
            parts[k] = learner.applied_to(parts[k])
        return self._model.with_parts(parts)

    def moved(self, step: np.ndarray) -> Plain:
        """Return the model whose offsets are a `step` from those learned so far."""
        parts = _plain_models(self._model)
        for k, learner in self.learners.items():
            size = len(learner.state.offsets)
            parts[k] = learner.applied_to(parts[k], step[:size])
            step = step[size:]
        return self._model.with_parts(parts)

    def neighbours(self, evidence: Evidence) -> Iterator[Plain]:
        """Yield the models that are a standard deviation away, along each axis of the evidence."""
        first = 0
        for learner, part_evidence in self._by_part(evidence):
            for axis in learner.axes(part_evidence):
                step = np.zeros(self.size)
                step[first : first + len(axis)] = axis
                yield self.moved(step)
            first += len(learner.state.offsets)

    @property
    def size(self) -> int:
        """The count of offsets."""
        return sum(len(learner.state.offsets) for learner in self.learners.values())

    def reset(self, offset: Reals = 0.0) -> None:
        """Go back to the first values, plus `offset` in every coordinate."""
        for learner in self.learners.values():
            learner.reset(offset)

    def go_to(self, model: Plain) -> None:
        """Go on from the values of a model that this learning gave before."""
        parts = _plain_models(model)
        for k, learner in self.learners.items():
            learner.go_to(parts[k])

    def advance(self, evidence: Evidence, theta: Reals) -> None:
        """Let each part take a step on the entries that it covers, damped by `theta`."""
        for learner, part_evidence in self._by_part(evidence):
            with np.errstate(all="ignore"):  # a step that is not finite is not taken
                learner.advance(part_evidence, theta)

    def gradient(self, evidence: Evidence) -> np.ndarray:
        """Return the derivatives of the log evidence and the hyperprior, by all the offsets."""
        pairs = self._by_part(evidence)
        gradients = [learner.gradient_and_scores(part, 0.0)[0] for learner, part in pairs]
        return np.concatenate([np.zeros(0), *gradients])

    def copy(self) -> Self:
        """Return a learning that has come as far as this one, and goes on by itself."""
        other = copy.copy(self)
        other.learners = {k: copy.copy(learner) for k, learner in self.learners.items()}
        return other

    def take(self, problems: np.ndarray, other: Self) -> None:
        """Take over what a `copy` has learned of some of a batch's problems."""
        for k, learner in self.learners.items():
            learner.take(problems, other.learners[k].state.of(problems))

    @contextlib.contextmanager
    def only(self, problems: np.ndarray) -> Iterator[Self]:
        """Yield the learning of some of a batch's problems, and then keep what they learned."""
        theirs = copy.copy(self)
        learners = self.learners if len(problems) else {}
        theirs.learners = {k: learner.of(problems) for k, learner in learners.items()}
        yield theirs
        for k, learner in learners.items():
            learner.take(problems, theirs.learners[k].state)

    def _by_part(self, evidence: Evidence) -> Iterator[tuple[Learner, Evidence]]:
        """Yield each learner, with the evidence of the entries that its part covers."""
        parts = evidence.model.parts()
        for k, learner in self.learners.items():
            part = parts[k]
            part_evidence = Evidence(
                model=part.model,
                denoiser_input=evidence.denoiser_input[part.entries],
                cavity=evidence.cavity[part.entries],
                weights=evidence.weights[part.entries] * part.observed,
                team=evidence.team,
            )
            yield learner, part_evidence

    def share(self, team: Team) -> None:
        """Take what the team's first process has learned."""
        for learner in self.learners.values():
            learner.state = team.shared(learner.state)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores, under the index of each part that learns."""
        return {str(k): learner.state.to_arrays() for k, learner in self.learners.items()}

    def restore(self, saved: Saved) -> None:
        """Go on from what `to_arrays` stored."""
        for k, learner in self.learners.items():
            size = len(learner.state.offsets)
            learner.state = LearnerState.from_arrays(saved.under(str(k)), size)


def _solution(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Solve each problem's system by least squares, since rounding may make it singular."""
    values, vectors = np.linalg.eigh(curvature)
    is_resolved = values > EPS * len(gradient) * values[..., -1:]
    coordinates = np.einsum("...ab,a...->...b", vectors, gradient)
    return np.einsum("...ab,...b->a...", vectors, np.where(is_resolved, coordinates / values, 0.0))


def _plain_models(model: Plain) -> list[Plain]:
    return [part.model for part in model.parts()]


def _has_given_scale(model: Model) -> bool:
    """Return True if some parameter in x's units was given, and is not 0."""
    return any(np.any(getattr(model, name)) for name in model.units if name not in model.unknown)
