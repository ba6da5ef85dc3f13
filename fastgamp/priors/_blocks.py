"""Different priors on different ranges of x."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Annotated, Self

import numpy as np

from fastgamp.common import Numbers, checks
from fastgamp.kernels.compose import relay
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import Task
from fastgamp.model import several
from fastgamp.model.base import Moments, Part, Slot, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.priors._base import Prior


def _check_blocks(name: str, blocks: object) -> tuple[tuple[int, Prior], ...]:
    """The checked pairs, with those of any inner `Blocks` in its place."""
    flat: list[tuple[int, Prior]] = []
    for k, pair in enumerate(blocks if isinstance(blocks, Iterable) else [blocks]):
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], Prior)):
            raise TypeError(f"{name}[{k}] must be a pair (size, prior); got {pair!r}")
        size, prior = checks.count(f"the size of {name}[{k}]", pair[0]), pair[1]
        if not prior.traits.separable:
            raise TypeError(f"{name}[{k}] must be a separable prior; got {prior.title}")
        prior.check_size(size, f"{name}[{k}] has {size}")
        flat += prior.blocks if isinstance(prior, Blocks) else [(size, prior)]
    checks.count(f"the number of {name}", len(flat))
    return tuple(flat)


class Blocks(Prior):
    """One prior for each of some consecutive ranges of x. Each learns from its own range.

    Parameters
    ----------
    blocks : sequence of (int, Prior)
        Each range's size and prior, in order.

    Examples
    --------
    >>> Blocks([(1000, BernoulliGaussian()), (1, Uniform())])  # the last entry is an intercept
    """

    blocks: Annotated[Sequence[tuple[int, Prior]], _check_blocks]

    def __post_init__(self) -> None:
        super().__post_init__()
        each = zip(*(prior.traits for _, prior in self.blocks), strict=True)
        vars(self).update(traits=Traits(*map(all, each)))
        vars(self).update(n_problems=max(prior.n_problems for _, prior in self.blocks))

    def column(self, problem: int, shape: several.Shape) -> Self:
        own = [(size, prior.column(problem, (size, shape[1]))) for size, prior in self.blocks]
        return type(self)(own)

    def parts(self) -> list[Part[Prior]]:
        ends = itertools.accumulate(size for size, _ in self.blocks)
        pairs = zip(self.blocks, ends, strict=True)
        return [Part(prior, slice(end - size, end)) for (size, prior), end in pairs]

    def with_parts(self, models: Sequence[Prior]) -> Self:
        sizes = (size for size, _ in self.blocks)
        return self.with_values(blocks=tuple(zip(sizes, models, strict=True)))

    def check_size(self, size: int, owner: str) -> None:
        covered = sum(length for length, _ in self.blocks)
        if covered != size:
            raise ValueError(f"the blocks of the prior have {covered} entries, but {owner}")

    def known_moments(self) -> Moments:
        mean, variance = self._joined([prior.known_moments() for _, prior in self.blocks])
        return mean, variance

    def start(self, power: float) -> Moments:
        mean, variance = self._joined([prior.start(power) for _, prior in self.blocks])
        return mean, variance

    def penalty(self) -> Penalty | None:
        own = [penalty for _, prior in self.blocks if (penalty := prior.penalty())]
        return Penalty(*self._joined(own)) if len(own) == len(self.blocks) else None

    def _joined(self, each: Sequence[Sequence[Numbers]]) -> list[np.ndarray]:
        """Every block's values of some quantities, as one vector for each quantity."""
        sizes = [size for size, _ in self.blocks]
        return [np.concatenate([*map(np.full, sizes, own)]) for own in zip(*each, strict=True)]

    def bind(self, slot: Slot) -> Task:
        task, outputs = None, np.empty((*slot.outputs.shape[:2], BLOCK))
        for prior, entries, _ in self.parts():
            inputs = slot.layout.zeros(entries.stop - entries.start)
            own = prior.bind(slot._replace(inputs=inputs, outputs=outputs)), inputs, outputs
            task = Task(relay, entries.start, slot.inputs, slot.outputs, *own, task)
        assert task is not None
        return task
