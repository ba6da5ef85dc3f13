"""The elastic net prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model.base import Traits
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Estimate, Prior
from fastgamp.priors._laplace import laplace, soft_threshold


@inline
def elastic_net(h: float, precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    if not positive:
        return laplace(h, precision + l2, l1)
    width = 1 / max(math.sqrt(precision + l2), 1e-20 * l1)
    _, mean, var = normal_tail((l1 - h) * width)
    return width * mean, width * width * var


@inline
def elastic_net_map(h: float, precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    return soft_threshold(max(h, 0.0) if positive else h, precision + l2, l1)


class ElasticNet(Prior, kw_only=True):
    """``p(x) ~ exp(-l1 |x| - l2 x^2 / 2)``, for real x.

    Parameters
    ----------
    l1, l2 : float or array_like
        At least 0, and not both 0.
    positive : bool
        Whether x is confined to ``x >= 0``.
    """

    l1: checks.NonNegative
    l2: checks.NonNegative
    positive: checks.Flag = False

    denoisers = {"mmse": elastic_net, "map": elastic_net_map}
    traits = Traits(convex=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("l1 + l2", self.l1 + self.l2)

    def pieces(self) -> list[Piece]:
        right = Slab(0.0, -self.l1, self.l2, 0.0, np.inf)
        return [right] if self.positive else [Slab(0.0, self.l1, self.l2, -np.inf, 0.0), right]
