"""The elastic net prior."""

import math

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model.base import Mode, Moments, Traits
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece, Slab
from fastgamp.priors._base import Estimate, Prior
from fastgamp.priors._laplace import circular_laplace, laplace, shrink_modulus, soft_threshold


@inline
def elastic_net(h: float, precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    if not positive:
        return laplace(h, precision + l2, l1)
    width = 1 / max(math.sqrt(precision + l2), 1e-20 * l1)
    _, mean, var = normal_tail((l1 - h) * width)
    return width * mean, width * width * var


@inline
def elastic_net_map(h: float, precision: float, l1: float, l2: float, positive: bool) -> Estimate:
    return (0.0, 0.0) if positive and h <= 0 else soft_threshold(h, precision + l2, l1)


@inline
def circular(h: complex, precision: float, l1: float, l2: float, _: bool) -> tuple[complex, float]:
    return circular_laplace(h, precision + l2 / 2, l1)


@inline
def circular_map(
    h: complex, precision: float, l1: float, l2: float, _: bool
) -> tuple[complex, float]:
    return shrink_modulus(h, precision + l2 / 2, l1)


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
    complex_denoisers = {"mmse": circular, "map": circular_map}

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(traits=Traits(convex=True, allows_complex=not self.positive))

    def check_mode(self, mode: Mode) -> None:
        super().check_mode(mode)
        weight = self.l1 + self.l2
        if mode != "map":
            checks.require("l1 + l2", weight, weight > 0, "positive, unless mode='map'")

    def known_moments(self) -> Moments:
        mean, variance = super().known_moments()
        is_flat = self.l1 + self.l2 == 0
        return np.where(is_flat, 0, mean)[()], np.where(is_flat, np.inf, variance)[()]

    def start(self, power: float) -> Moments:
        mean, variance = self.known_moments()
        return mean, np.where(self.l1 + self.l2 > 0, variance, power)[()]

    def penalty(self, is_complex: bool) -> Penalty:
        parts = 1 + is_complex
        return Penalty(self.l1 / parts, self.l2 / parts, low=0.0 if self.positive else -np.inf)

    def has_pieces(self, is_complex: bool) -> bool:
        return not is_complex

    def pieces(self) -> list[Piece]:
        right = Slab(0.0, -self.l1, self.l2, 0.0, np.inf)
        return [right] if self.positive else [Slab(0.0, self.l1, self.l2, -np.inf, 0.0), right]
