"""Different likelihoods on different rows."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Index, Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.likelihoods._base import Likelihood, Noise, RowMean
from fastgamp.model import blocks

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
        if self._is_unweighted:
            return
        blocks = []
        for (where, likelihood), rows in zip(self.blocks, self.places, strict=True):
            weights = _of_rows(self.weights, rows)
            offset = _of_rows(self.offset, rows)
            blocks.append((where, likelihood.reweighted(weights, offset)))
        self._set(**vars(Blocks(blocks)))  # which itself has no weights or offset

    @entry_point
    def loss(self, z: ArrayLike) -> np.ndarray:
        return self.joined([likelihood.loss(part)] for likelihood, part in self._split(z))[0]

    @entry_point
    def slopes(self, z: ArrayLike) -> Pair:
        by_block = (likelihood.slopes(part) for likelihood, part in self._split(z))
        gradient, curvature = self.joined(by_block)
        return gradient, curvature

    def _split(self, z: ArrayLike) -> list[tuple[Likelihood, np.ndarray]]:
        """Return each block's likelihood and its rows of z, which are complex if any block is."""
        z = checks.numeric_array("z", z)
        self._check_z(z)
        if self.is_complex:
            z = z.astype(complex, copy=False)
        return [(likelihood, z[rows]) for rows, likelihood in self.placed_models()]

    def noise(self) -> Noise:
        return Noise(*self.joined(likelihood.noise() for _, likelihood in self.blocks))

    def anchor(self) -> np.ndarray:
        return self.joined([likelihood.anchor()] for _, likelihood in self.blocks)[0]

    def power(self, mean: RowMean) -> float:
        """Return the mean of the blocks' powers, weighted by their shares of the rows.

        It leaves out a power of 0, and that of a block of signs if another block has a scale.
        """

        def mean_with_zeros(rows: Index, values: Reals) -> float:
            whole = np.zeros((*np.shape(values)[:-1], self.size))  # a batch has a row for each
            whole[..., rows] = values
            return mean(whole)

        def block_mean(rows: Index, share: float, values: Reals) -> float:
            return mean_with_zeros(rows, values) / (share + (share == 0))

        total_power = total_share = 0.0
        for rows, likelihood in self.placed_models():
            if likelihood.traits.sign_only and not self.traits.sign_only:
                continue
            share = mean_with_zeros(rows, 1.0)
            power = likelihood.power(partial(block_mean, rows, share))
            total_power += share * power
            total_share += share * (power != 0)
        return total_power / (total_share + (total_share == 0))


def _of_rows(value: Parameter, rows: Index) -> Parameter:
    """Return some rows of a weight or an offset, or all of one that the rows share."""
    return value[rows] if np.ndim(value) and len(value) > 1 else value
