"""Different likelihoods on different rows."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Index, Pair, Reals, checks
from fastgamp.likelihoods._base import Likelihood, Mean, Noise
from fastgamp.model import blocks
from fastgamp.model.base import Parameter

_check_blocks = partial(blocks.check_blocks, kind=Likelihood)


class Blocks(blocks.Blocks[Likelihood], Likelihood):
    """A likelihood for each of some sets of rows, which together are A's. Each learns from its own.

    Parameters
    ----------
    blocks : sequence of (where, Likelihood)
        `where` is an array of row indices, in the order of its likelihood's y, or a mask. Or it is
        a size, for the range that starts after as many rows as the earlier blocks have.
    weights, offset : float or array_like
        For all rows; see `Likelihood`. They are passed on to the blocks.

    Examples
    --------
    Total variation, with the differences D stacked under A:

    >>> Blocks([(len(y), Gaussian(y, var=1)), (D.shape[0], Laplace(np.zeros(D.shape[0]), rate=2))])
    """

    blocks: Annotated[Sequence[tuple[Parameter, Likelihood]], _check_blocks]

    def __post_init__(self) -> None:
        super().__post_init__()
        if given := self.take_weights():
            own = []
            for (where, likelihood), rows in zip(self.blocks, self.places, strict=True):
                weights, offset = (v[rows] if np.shape(v)[:1] > (1,) else v for v in given)
                own.append((where, likelihood.reweighted(weights, offset)))
            vars(self).update(vars(Blocks(own)))

    def loss(self, z: ArrayLike) -> np.ndarray:
        return self.joined([likelihood.loss(part)] for likelihood, part in self._split(z))[0]

    def slopes(self, z: ArrayLike) -> Pair:
        each = (likelihood.slopes(part) for likelihood, part in self._split(z))
        gradient, curvature = self.joined(each)
        return gradient, curvature

    def _split(self, z: ArrayLike) -> list[tuple[Likelihood, np.ndarray]]:
        """Return each block's likelihood and its rows of z, which are complex if any block is."""
        z = checks.numeric_array("z", z)
        self.check_z(z)
        if self.is_complex:
            z = z.astype(complex, copy=False)
        pairs = zip(self.blocks, self.places, strict=True)
        return [(likelihood, z[rows]) for (_, likelihood), rows in pairs]

    def noise(self) -> Noise:
        return Noise(*self.joined(likelihood.noise() for _, likelihood in self.blocks))

    def anchor(self) -> np.ndarray:
        return self.joined([likelihood.anchor()] for _, likelihood in self.blocks)[0]

    def power(self, mean: Mean) -> float:
        def mean_on(rows: Index, values: Reals) -> float:
            whole = np.zeros(self.size)
            whole[rows] = values
            return mean(whole) / (share or 1.0)

        total = count = 0.0
        for (_, likelihood), rows in zip(self.blocks, self.places, strict=True):
            if self.traits.sign_only or not likelihood.traits.sign_only:  # signs have no scale
                share = mean(np.bincount(np.arange(self.size)[rows], minlength=self.size))
                power = likelihood.power(partial(mean_on, rows))
                total, count = total + share * power, count + share * bool(power)
        return total / (count or 1.0)
