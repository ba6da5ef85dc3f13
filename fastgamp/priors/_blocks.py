"""Different priors on different entries of x."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np

from fastgamp.common.checks import Parameter
from fastgamp.model import blocks
from fastgamp.model.base import Moments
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
        mean, var = self.joined(prior.known_moments() for _, prior in self.blocks)
        return mean, var

    def start(self, power: float) -> Moments:
        mean, var = self.joined(prior.start(power) for _, prior in self.blocks)
        return mean, var

    def has_pieces(self, is_complex: bool) -> bool:
        return all(prior.has_pieces(is_complex) for _, prior in self.blocks)

    def penalty(self, is_complex: bool) -> Penalty | None:
        penalties = []
        n_groups = 0
        for _, prior in self.blocks:
            penalty = prior.penalty(is_complex)
            if penalty is None:
                return None
            # Each block counts its groups from 0, so they are renumbered to follow the others'.
            labels = np.where(penalty.groups >= 0, penalty.groups + n_groups, penalty.groups)
            penalties.append(penalty._replace(groups=labels))
            n_groups += np.max(penalty.groups, initial=-1) + 1
        return Penalty(*self.joined(penalties))
