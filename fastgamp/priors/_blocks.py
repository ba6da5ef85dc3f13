"""Different priors on different ranges of x."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.compose import relay
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.task import Task
from fastgamp.model.base import Mode, Parameter, Part
from fastgamp.priors._base import Prior
from fastgamp.priors._plug_and_play import PlugAndPlay


def _check_blocks(name: str, blocks: Any) -> tuple[tuple[int, Prior], ...]:
    """The checked pairs, with those of any inner `Blocks` in its place."""
    flat: list[tuple[int, Prior]] = []
    for k, pair in enumerate(blocks if isinstance(blocks, Iterable) else [blocks]):
        if not (isinstance(pair, Sequence) and len(pair) == 2 and isinstance(pair[1], Prior)):
            raise TypeError(f"{name}[{k}] must be a pair (size, prior); got {pair!r}")
        size, prior = checks.count(f"the size of {name}[{k}]", pair[0]), pair[1]
        if isinstance(prior, PlugAndPlay):
            raise TypeError(f"{name}[{k}] must be a separable prior; got {prior._title}")
        prior._check_size(size, f"{name}[{k}] has {size}")
        flat += prior.blocks if isinstance(prior, Blocks) else [(size, prior)]
    checks.count(f"the number of {name}", len(flat))
    return tuple(flat)


@dataclass(frozen=True, eq=False, repr=False)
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

    blocks: Sequence[tuple[int, Prior]]

    _checks = {"blocks": _check_blocks}

    def _parts(self) -> list[Part]:
        ends = itertools.accumulate(size for size, _ in self.blocks)
        pairs = zip(self.blocks, ends, strict=True)
        return [Part(prior, slice(end - size, end)) for (size, prior), end in pairs]

    def _with_parts(self, models: Sequence[Any]) -> Self:
        sizes = (size for size, _ in self.blocks)
        return self._with(blocks=tuple(zip(sizes, models, strict=True)))

    def _check_size(self, size: int, owner: str) -> None:
        covered = sum(length for length, _ in self.blocks)
        if covered != size:
            raise ValueError(f"the blocks of the prior have {covered} entries, but {owner}")

    def _moments(self) -> tuple[Parameter, Parameter]:
        return self._joined([prior._moments() for _, prior in self.blocks])

    def _start(self, power: float) -> tuple[Parameter, Parameter]:
        return self._joined([prior._start(power) for _, prior in self.blocks])

    def _joined(self, pairs: list[tuple[Parameter, Parameter]]) -> tuple[Parameter, Parameter]:
        sizes = [size for size, _ in self.blocks]
        means, variances = (map(np.full, sizes, values) for values in zip(*pairs, strict=True))
        return np.concatenate(list(means)), np.concatenate(list(variances))

    def _bind(self, mode: Mode, inputs: np.ndarray, outputs: np.ndarray, precision: float) -> Task:
        task: Any = None
        own_outputs = np.empty((len(outputs), len(inputs), BLOCK))
        for prior, entries, _ in self._parts():
            own_inputs = np.empty((len(inputs), entries.stop - entries.start))
            own = prior._bind(mode, own_inputs, own_outputs, precision), own_inputs, own_outputs
            task = Task(relay, entries.start, inputs, outputs, *own, task)
        return task
