"""A model for each of several sets of entries."""

import itertools
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Self, cast

import numpy as np

from fastgamp.common import EPS, Index, Numbers, Pair, Reals, checks
from fastgamp.kernels.compose import relay
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import Task
from fastgamp.model import batch, several
from fastgamp.model.base import Mode, Model, Part, Plain, Slot, Traits

# A block is given by its indices, or by the size of a range that follows all the earlier blocks.
# Its *place* is the index that selects its entries: those indices, or a slice.
Where = int | np.ndarray


class Blocks(Model[Plain]):
    """What the `Blocks` of priors and of likelihoods have in common.

    A subclass declares the field `blocks`, with `check_blocks` as its check.
    """

    if TYPE_CHECKING:  # at run time these annotations would make fields
        blocks: Sequence[tuple[Where, Plain]]
        places: list[Index] = field(init=False)
        runs: list[np.ndarray] = field(init=False)  # of each block; see `_runs`

    def __post_init__(self) -> None:
        super().__post_init__()
        models = [model for _, model in self.blocks]
        flags_by_trait = zip(*(model.traits for model in models), strict=True)
        places = places_of([where for where, _ in self.blocks])
        self._set(
            traits=Traits(*(all(flags) for flags in flags_by_trait)),
            n_problems=max(model.n_problems for model in models),
            places=places,
            runs=[_runs(place) for place in places],
        )

    @property
    def size(self) -> int:
        """The number of entries in all the blocks."""
        return sum(_size(where) for where, _ in self.blocks)

    def placed_models(self) -> Iterator[tuple[Index, Plain]]:
        """Yield each block's place and model."""
        for place, (_, model) in zip(self.places, self.blocks, strict=True):
            yield place, model

    def joined(self, by_block: Iterable[Sequence[Numbers]]) -> list[np.ndarray]:
        """Return a whole vector for each of some quantities, given each block's values of them."""
        vectors = []
        for values in zip(*by_block, strict=True):
            vector = np.empty(self.size, np.result_type(*values))
            for place, value in zip(self.places, values, strict=True):
                vector[place] = value
            vectors.append(vector)
        return vectors

    def column(self, problem: int, shape: several.Shape) -> Self:
        blocks = [
            (where, model.column(problem, (_size(where), shape[1]))) for where, model in self.blocks
        ]
        return type(self)(blocks)

    def flattened(self, shape: several.Shape) -> Plain:
        n_problems = shape[1]
        blocks = [
            (_flattened(where, n_problems), model.flattened((_size(where), n_problems)))
            for where, model in self.blocks
        ]
        return cast(Plain, type(self)(blocks))

    def in_batch(self, shape: batch.Shape, problems: batch.Problems) -> Self:
        count, size = shape
        self._check_total(size, f"each problem has {size}")
        firsts = size * np.arange(batch.count_of(problems, shape))
        blocks = []
        for (where, model), place in zip(self.blocks, self.places, strict=True):
            entries = where if len(firsts) == 1 else np.add.outer(firsts, _indices(place)).ravel()
            blocks.append((entries, model.in_batch((count, _size(where)), problems)))
        return type(self)(blocks)

    def has_shape(self, shape: batch.Shape) -> bool:
        return any(model.has_shape((shape[0], _size(where))) for where, model in self.blocks)

    def parts(self) -> list[Part[Plain]]:
        return [
            part._replace(entries=_within(place, part.entries))
            for place, model in self.placed_models()
            for part in model.parts()
        ]

    def with_parts(self, models: Sequence[Plain]) -> Self:
        remaining = iter(models)
        blocks = []
        for where, model in self.blocks:
            parts = [next(remaining) for _ in model.parts()]
            blocks.append((where, model.with_parts(parts)))
        return self.with_values(blocks=tuple(blocks))

    def check_size(self, size: int, owner: str) -> None:
        self._check_total(size, owner)
        for k, (where, model) in enumerate(self.blocks):
            model.check_size(_size(where), f"blocks[{k}] has {_size(where)}")

    def _check_total(self, size: int, owner: str) -> None:
        if self.size != size:
            raise ValueError(f"the blocks of the {self.kind} have {self.size} entries, but {owner}")

    def bind(self, slot: Slot) -> Task:
        """Return a chain of tasks, each of which denoises one block and then calls the next."""
        n_chunks = len(slot.outputs)
        outputs = np.empty((n_chunks, self.n_outputs * len(slot.inputs), BLOCK))
        chain = None
        for (where, model), runs in zip(self.blocks, self.runs, strict=True):
            inputs = slot.layout.zeros(_size(where))
            denoiser = model.bind(slot._replace(inputs=inputs, outputs=outputs))
            chain = Task(relay, runs, slot.inputs, slot.outputs, denoiser, inputs, outputs, chain)
        assert chain is not None
        return chain

    def evaluate(
        self, mode: Mode, denoiser_input: np.ndarray, cavity: Reals, eps: float = EPS
    ) -> list[Pair]:
        by_block = []
        for place, model in self.placed_models():
            block_cavity = cavity[place] if isinstance(cavity, np.ndarray) else cavity
            pairs = model.evaluate(mode, denoiser_input[place], block_cavity, eps)
            by_block.append([vector for pair in pairs for vector in pair])
        vectors = self.joined(by_block)
        return list(zip(vectors[::2], vectors[1::2], strict=True))


def check_blocks(name: str, given: object, kind: type[Plain]) -> tuple[tuple[Where, Plain], ...]:
    """Return the checked (where, model) pairs, with any inner `Blocks` replaced by its own."""
    items = given if isinstance(given, Iterable) else [given]
    pairs = [_check_pair(f"{name}[{k}]", item, kind) for k, item in enumerate(items)]
    checks.count(f"the number of {name}", len(pairs))
    places = places_of([where for where, _ in pairs])
    if not all(isinstance(place, slice) for place in places):
        _check_partition(name, [_indices(place) for place in places])

    unnested: list[tuple[Where, Plain]] = []
    for (where, model), place in zip(pairs, places, strict=True):
        if not isinstance(model, Blocks):
            unnested.append((where, model))
            continue
        for (size, inner_model), inner_place in zip(model.blocks, model.places, strict=True):
            entries = _within(place, inner_place)
            unnested.append((size if isinstance(entries, slice) else entries, inner_model))
    return tuple(unnested)


def _check_pair(name: str, pair: object, kind: type[Plain]) -> tuple[Where, Plain]:
    if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], kind)):
        usage = f"a pair (size, {kind.kind}) or (indices, {kind.kind})"
        raise TypeError(f"{name} must be {usage}; got {pair!r}")
    where = check_where(name, pair[0])
    model = pair[1]
    if model.stride > 1 or not model.traits.uses_entry_variances:
        raise TypeError(f"{name} must be a separable {kind.kind}; got {model.title}")
    if isinstance(model, Blocks):
        model._check_total(_size(where), f"{name} has {_size(where)}")  # noqa: SLF001
    elif not _may_be_for_batch(model, _size(where)):  # which is checked once that is known
        model.check_size(_size(where), f"{name} has {_size(where)}")
    return where, model


def _may_be_for_batch(model: Model, size: int) -> bool:
    """Return True if some parameter has the shape of one for problems with `size` entries each."""
    models = model, *(part.model for part in model.parts())
    shapes = (shape for each in models for shape in each.given_shapes.values())
    return any(len(shape) == 2 and shape[1] in (1, size) for shape in shapes)


def check_where(name: str, where: object) -> Where:
    """Return a size, or a read-only copy of some indices. A mask gives those where it is true."""
    if isinstance(where, numbers.Number | str | slice | None):
        return checks.count(f"the size of {name}", where)
    label = f"the indices of {name}"
    array = checks.numeric_array(label, where)
    if array.ndim != 1:
        raise ValueError(f"{label} must be a vector; got shape {array.shape}")
    checks.require(label, array, checks.real_vector(label, array) % 1 == 0, "whole numbers")
    indices = np.flatnonzero(array) if array.dtype == bool else array.astype(np.int64)
    indices.flags.writeable = False
    return checks.require(label, indices, indices >= 0, "at least 0")


def _check_partition(name: str, by_block: list[np.ndarray]) -> None:
    """Raise unless the blocks' indices hold each number from 0 up exactly once."""
    ordered = np.sort(np.concatenate(by_block))
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        index = repeated[0]
        counts = [np.count_nonzero(indices == index) for indices in by_block]
        first, second = np.repeat(np.arange(len(by_block)), counts)[:2]
        raise ValueError(
            f"the {name} overlap: index {index} is in {name}[{first}] and in {name}[{second}]"
        )
    missing = np.flatnonzero(ordered != np.arange(len(ordered)))
    if len(missing):
        raise ValueError(f"the {name} are incomplete: index {missing[0]} is in none of them")


def places_of(wheres: Sequence[Where]) -> list[Index]:
    """Return the index that selects each block's entries."""
    ends = itertools.accumulate(map(_size, wheres))
    return [
        slice(end - where, end) if isinstance(where, int) else where
        for where, end in zip(wheres, ends, strict=True)
    ]


def _size(where: Where) -> int:
    return where if isinstance(where, int) else len(where)


def _flattened(where: Where, n_problems: int) -> Where:
    """Return where a block lies once each entry has become `n_problems` neighbours."""
    if isinstance(where, int):
        return n_problems * where
    return (n_problems * where[:, None] + np.arange(n_problems)).ravel()


def _indices(place: Index) -> np.ndarray:
    return np.arange(place.start, place.stop) if isinstance(place, slice) else place


def _within(place: Index, entries: Index) -> Index:
    """Return where some `entries` of the block at `place` lie in the whole vector."""
    if isinstance(place, slice) and isinstance(entries, slice):
        selected = range(place.start, place.stop)[entries]
        return slice(selected.start, selected.stop)
    return _indices(place)[entries]


def _runs(place: Index) -> np.ndarray:
    """Return the ranges of a block that are consecutive both in the whole vector and in the block.

    Each is a column, in the form that `relay` takes: its start and its stop in the whole vector,
    and its start in the block.
    """
    if isinstance(place, slice):
        return np.array([[place.start], [place.stop], [0]])
    in_block = np.argsort(place)
    in_whole = place[in_block]
    is_first = (np.diff(in_block, prepend=-2) != 1) | (np.diff(in_whole, prepend=-2) != 1)
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=len(place))
    return np.array([in_whole[firsts], in_whole[firsts] + lengths, in_block[firsts]])
