"""A model for each of several sets of entries."""

import itertools
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from fastgamp.common import Index, Numbers, Pair, Reals, checks
from fastgamp.kernels.compose import relay
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import Task
from fastgamp.model import several
from fastgamp.model.base import Mode, Model, Part, Plain, Slot, Traits

Where = int | np.ndarray  # the size of a range that follows all the earlier blocks, or indices


def check_blocks(name: str, given: object, kind: type[Plain]) -> tuple[tuple[Where, Plain], ...]:
    """The checked pairs, with those of any inner blocks in their place."""
    pairs: list[tuple[Where, Plain]] = []
    for k, pair in enumerate(given if isinstance(given, Iterable) else [given]):
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], kind)):
            usage = f"a pair (size, {kind.kind}) or (indices, {kind.kind})"
            raise TypeError(f"{name}[{k}] must be {usage}; got {pair!r}")
        where, model = check_where(f"{name}[{k}]", pair[0]), pair[1]
        if model.stride > 1 or not model.traits.own_variances:
            raise TypeError(f"{name}[{k}] must be a separable {kind.kind}; got {model.title}")
        model.check_size(_size(where), f"{name}[{k}] has {_size(where)}")
        pairs.append((where, model))
    checks.count(f"the number of {name}", len(pairs))
    places = places_of([where for where, _ in pairs])
    if not all(isinstance(place, slice) for place in places):
        _check_cover(name, [_indices(place) for place in places])

    flat: list[tuple[Where, Plain]] = []
    for (where, model), place in zip(pairs, places, strict=True):
        if not isinstance(model, Blocks):
            flat.append((where, model))
            continue
        for (size, inner), entries in zip(model.blocks, model.places, strict=True):
            within = _within(place, entries)
            flat.append((size if isinstance(within, slice) else within, inner))
    return tuple(flat)


def check_where(name: str, where: object) -> Where:
    """A size, or private indices. A mask gives those where it is true."""
    if isinstance(where, numbers.Number | str | slice | None):
        return checks.count(f"the size of {name}", where)
    array = checks.numeric_array(label := f"the indices of {name}", where)
    if array.ndim != 1:
        raise ValueError(f"{label} must be a vector; got shape {array.shape}")
    checks.require(label, array, checks.real_vector(label, array) % 1 == 0, "whole numbers")
    indices = np.flatnonzero(array) if array.dtype == bool else array.astype(np.int64)
    indices.flags.writeable = False
    return checks.require(label, indices, indices >= 0, "at least 0")


def _check_cover(name: str, each: list[np.ndarray]) -> None:
    ranked = np.sort(np.concatenate(each))
    for twice in ranked[1:][ranked[1:] == ranked[:-1]][:1]:
        owners = [f"{name}[{k}]" for k, own in enumerate(each) for _ in own[own == twice]]
        raise ValueError(f"the {name} overlap: index {twice} is in {' and in '.join(owners[:2])}")
    for missing in np.flatnonzero(ranked != np.arange(len(ranked)))[:1]:
        raise ValueError(f"the {name} are incomplete: index {missing} is in none of them")


def _size(where: Where) -> int:
    return where if isinstance(where, int) else len(where)


def places_of(wheres: Sequence[Where]) -> list[Index]:
    """Each block's entries."""
    pairs = zip(wheres, itertools.accumulate(map(_size, wheres)), strict=True)
    return [slice(end - where, end) if isinstance(where, int) else where for where, end in pairs]


def _indices(place: Index) -> np.ndarray:
    return np.arange(place.start, place.stop) if isinstance(place, slice) else place


def _within(place: Index, entries: Index) -> Index:
    """Where the `entries` of a block lie in the whole."""
    if isinstance(place, slice) and isinstance(entries, slice):
        own = range(place.start, place.stop)[entries]
        return slice(own.start, own.stop)
    return _indices(place)[entries]


def _runs(place: Index) -> np.ndarray:
    """See `relay`."""
    if isinstance(place, slice):
        return np.array([[place.start], [place.stop], [0]])
    own = np.argsort(place)
    firsts = np.flatnonzero(
        (np.diff(own, prepend=-2) != 1) | (np.diff(place[own], prepend=-2) != 1)
    )
    starts = place[own[firsts]]
    return np.array([starts, starts + np.diff(firsts, append=len(own)), own[firsts]])


class Blocks(Model[Plain]):
    """A subclass declares the field `blocks`, with `check_blocks` as its check."""

    if TYPE_CHECKING:  # or they would be fields
        blocks: Sequence[tuple[Where, Plain]]
        places: list[Index] = field(init=False)  # each block's entries
        runs: list[np.ndarray] = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        models = [model for _, model in self.blocks]
        each = zip(*(model.traits for model in models), strict=True)
        vars(self).update(traits=Traits(*map(all, each)))
        vars(self).update(n_problems=max(model.n_problems for model in models))
        places = places_of([where for where, _ in self.blocks])
        vars(self).update(places=places, runs=list(map(_runs, places)))

    @property
    def size(self) -> int:
        return sum(_size(where) for where, _ in self.blocks)

    def column(self, problem: int, shape: several.Shape) -> Self:
        own = [(w, model.column(problem, (_size(w), shape[1]))) for w, model in self.blocks]
        return type(self)(own)

    def flattened(self, shape: several.Shape) -> Plain:
        k, own = shape[1], []
        for where, model in self.blocks:
            wide = k * where if isinstance(where, int) else (k * where[:, None] + range(k)).ravel()
            own.append((wide, model.flattened((_size(where), k))))
        return cast(Plain, type(self)(own))

    def parts(self) -> list[Part[Plain]]:
        pairs = zip(self.blocks, self.places, strict=True)
        each = ((part, place) for (_, model), place in pairs for part in model.parts())
        return [part._replace(entries=_within(place, part.entries)) for part, place in each]

    def with_parts(self, models: Sequence[Plain]) -> Self:
        rest = iter(models)
        own = ((w, old.with_parts([next(rest) for _ in old.parts()])) for w, old in self.blocks)
        return self.with_values(blocks=tuple(own))

    def check_size(self, size: int, owner: str) -> None:
        if self.size != size:
            raise ValueError(f"the blocks of the {self.kind} have {self.size} entries, but {owner}")

    def joined(self, each: Iterable[Sequence[Numbers]]) -> list[np.ndarray]:
        """Every block's values of some quantities, as one vector for each quantity."""
        vectors = []
        for values in zip(*each, strict=True):
            vectors.append(np.empty(self.size, np.result_type(*values)))
            for place, own in zip(self.places, values, strict=True):
                vectors[-1][place] = own
        return vectors

    def bind(self, slot: Slot) -> Task:
        planes = self.n_outputs * len(slot.inputs)
        task, outputs = None, np.empty((len(slot.outputs), planes, BLOCK))
        for (where, model), runs in zip(self.blocks, self.runs, strict=True):
            inputs = slot.layout.zeros(_size(where))
            own = model.bind(slot._replace(inputs=inputs, outputs=outputs)), inputs, outputs
            task = Task(relay, runs, slot.inputs, slot.outputs, *own, task)
        assert task is not None
        return task

    def evaluate(
        self, mode: Mode, field: np.ndarray, spread: Reals, precision: float = np.finfo(float).eps
    ) -> list[Pair]:
        each = []
        for (_, model), place in zip(self.blocks, self.places, strict=True):
            own = field[place], spread[place] if isinstance(spread, np.ndarray) else spread
            each.append([v for pair in model.evaluate(mode, *own, precision) for v in pair])
        vectors = self.joined(each)
        return list(zip(vectors[::2], vectors[1::2], strict=True))
