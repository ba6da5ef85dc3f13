"""The elastic net prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model.base import Mode, Moments, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import ComplexEstimate, Estimate, Prior, penalty_weight, select
from fastgamp.priors._circular_laplace import circular_laplace
from fastgamp.priors._laplace import circular_laplace_map, laplace, laplace_map

# The l2 term only adds to the precision, so the Laplace prior's denoisers do the rest.


@inline
def elastic_net(h: float, r_precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    if not positive:
        return laplace(h, r_precision + l2, l1)
    deviation = 1 / max(math.sqrt(r_precision + l2), 1e-20 * l1)  # with the floor of `laplace`
    _, mean, var = normal_tail((l1 - h) * deviation)
    return deviation * mean, deviation * deviation * var


@inline
def elastic_net_map(h: float, r_precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    return (0.0, 0.0) if positive and h <= 0 else laplace_map(h, r_precision + l2, l1)


@inline
def circular_elastic_net(
    h: complex, r_precision: float, l1: float, l2: float, positive: bool
) -> ComplexEstimate:
    return circular_laplace(h, r_precision + l2 / 2, l1)


@inline
def circular_elastic_net_map(
    h: complex, r_precision: float, l1: float, l2: float, positive: bool
) -> ComplexEstimate:
    return circular_laplace_map(h, r_precision + l2 / 2, l1)


class ElasticNet(Prior, kw_only=True):
    """``p(x) ~ exp(-l1 |x| - l2 |x|^2 / 2)``, on the modulus if x is complex.

    Parameters
    ----------
    l1, l2 : float or array_like
        At least 0. Both may be 0 only in MAP mode, which leaves that entry unpenalised.
    positive : bool
        Whether x is real, and confined to ``x >= 0``.
    """

    l1: checks.NonNegative
    l2: checks.NonNegative
    positive: checks.Flag = False

    denoisers = {"mmse": elastic_net, "map": elastic_net_map}
    complex_denoisers = {"mmse": circular_elastic_net, "map": circular_elastic_net_map}

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(traits=Traits(convex=True, allows_complex=not self.positive))

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        if mode != "map":
            total = self.l1 + self.l2
            checks.require("l1 + l2", total, total > 0, "positive, unless mode='map'")

    def known_moments(self) -> Moments:
        mean, var = super().known_moments()
        is_flat = self.l1 + self.l2 == 0
        return select(is_flat, 0, mean), select(is_flat, np.inf, var)

    def start(self, power: float) -> Moments:
        mean, var = self.known_moments()
        return mean, select(self.l1 + self.l2 > 0, var, power)

    def penalty(self, is_complex: bool) -> Penalty:
        return Penalty(
            l1=penalty_weight(self.l1, is_complex),
            l2=penalty_weight(self.l2, is_complex),
            low=0.0 if self.positive else -np.inf,
        )

    def has_pieces(self, is_complex: bool) -> bool:
        return not is_complex

    def pieces(self) -> list[Piece]:
        left = Slab(0.0, slope=self.l1, curvature=self.l2, low=-np.inf, high=0.0)
        right = Slab(0.0, slope=-self.l1, curvature=self.l2, low=0.0, high=np.inf)
        return [right] if self.positive else [left, right]
