"""The Gaussian prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.planes import from_planes
from fastgamp.model.base import LEARN, Parameter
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

    _checks = {"mean": checks.scalar_or_vector, "var": checks.non_negative}
    _denoisers = {"mmse": gaussian, "map": gaussian}
    _learnable = {"mean": "location", "var": "scale"}
    _units = {"mean": 1, "var": 2}
    _allows_complex = _convex = True

    def _moments(self) -> tuple[Parameter, Parameter]:
        return self.mean, self.var

    def _pieces(self) -> list[Piece]:
        return [Normal(0.0, self.mean, self.var)]

    def _guess(self, power: float, rate: float) -> dict[str, Any]:
        return {"mean": 0.0, "var": power}

    def _scores(self, inputs: np.ndarray) -> dict[str, Any]:
        mean, var = Normal(0.0, self.mean, self.var).scores(*from_planes(inputs))
        return {"mean": mean, "var": var}
