"""The Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.model.base import LEARN, Moments, Parameter, Traits, Values
from fastgamp.model.pieces import Normal, Piece
from fastgamp.priors._base import Prior


@inline
def gaussian(h: complex, precision: float, mean: complex, var: float) -> tuple[complex, float]:
    shrink = 1 / (1 + var * precision)
    return (mean + var * h) * shrink, var * shrink


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Gaussian(Prior):
    """``x ~ N(mean, var)``, circular in a complex problem. Both modes give ridge regression.

    Parameters
    ----------
    mean : float, complex or array_like
    var : float or array_like
        At least 0. An entry with variance 0 is fixed at its mean. Learned if left out.
    """

    mean: Parameter = 0.0
    var: Parameter = LEARN

    validators = {"mean": checks.scalar_or_vector, "var": checks.non_negative}
    denoisers = {"mmse": gaussian, "map": gaussian}
    learnable = {"mean": "location", "var": "scale"}
    units = {"mean": 1, "var": 2}
    traits = Traits(gaussian=True, convex=True, allows_complex=True)

    def known_moments(self) -> Moments:
        return self.mean, self.var

    def pieces(self) -> list[Piece]:
        return [Normal(0.0, self.mean, self.var)]

    def guess(self, power: float, rate: float) -> Values:
        return {"mean": 0.0, "var": power}

    def scores(self, h: np.ndarray, precision: np.ndarray) -> Values:
        mean, var = Normal(0.0, self.mean, self.var).scores(h, precision)
        return {"mean": mean, "var": var}
