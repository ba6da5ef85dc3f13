"""Different priors on different entries of x."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np

from fastgamp.model import blocks
from fastgamp.model.base import Moments, Parameter
from fastgamp.model.penalty import Penalty
from fastgamp.priors._base import Prior


class Blocks(blocks.Blocks[Prior], Prior):
    """A prior for each of some sets of entries, which together are x. Each learns from its own.

    Parameters
    ----------
    blocks : sequence of (where, Prior)
        `where` is an array of indices, in the order of its prior's entries, or a mask. Or it is a
        size, for the range that starts after as many entries as the earlier blocks have.

    Examples
    --------
    >>> Blocks([(1000, BernoulliGaussian()), (1, Uniform())])  # the last entry is an intercept
    >>> Blocks([([0, 2], Gaussian(var=1)), ([1, 3], Uniform(low=0))])
    """

    blocks: Annotated[Sequence[tuple[Parameter, Prior]], partial(blocks.check_blocks, kind=Prior)]

    def known_moments(self) -> Moments:
        mean, variance = self.joined(prior.known_moments() for _, prior in self.blocks)
        return mean, variance

    def start(self, power: float) -> Moments:
        mean, variance = self.joined(prior.start(power) for _, prior in self.blocks)
        return mean, variance

    def has_pieces(self, is_complex: bool) -> bool:
        return all(prior.has_pieces(is_complex) for _, prior in self.blocks)

    def penalty(self, is_complex: bool) -> Penalty | None:
        own = [penalty for _, prior in self.blocks if (penalty := prior.penalty(is_complex))]
        if len(own) < len(self.blocks):
            return None
        # Each block's groups are its own.
        firsts = np.cumsum([0, *(np.max(penalty.groups, initial=-1) + 1 for penalty in own)])
        for k, penalty in enumerate(own):
            own[k] = penalty._replace(groups=penalty.groups + firsts[k] * (penalty.groups >= 0))
        return Penalty(*self.joined(own))
