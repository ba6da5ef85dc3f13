"""The Laplace prior."""

import math
from dataclasses import dataclass

from fastgamp import checks
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import normal_tail
from fastgamp.model import Parameter
from fastgamp.priors._base import Prior


@inline
def soft_threshold(h: float, precision: float, rate: float) -> tuple[float, float]:
    if abs(h) <= rate:
        return 0.0, 0.0
    x_var = 1 / precision
    return (h - math.copysign(rate, h)) * x_var, x_var


@inline
def laplace(h: float, precision: float, rate: float) -> tuple[float, float]:
    # The posterior is a truncated Gaussian on each side of 0, with mass inverse to its hazard.
    # At the floor these are the prior's two exponentials to the last bit.
    width = 1 / max(math.sqrt(precision), 1e-20 * rate)
    right_hazard, right_mean, right_var = normal_tail((rate - h) * width)
    left_hazard, left_mean, left_var = normal_tail((rate + h) * width)
    right = left_hazard / (left_hazard + right_hazard)
    left = right_hazard / (left_hazard + right_hazard)
    x_var = right * right_var + left * left_var + right * left * (right_mean + left_mean) ** 2
    return width * (right * right_mean - left * left_mean), width * width * x_var


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Laplace(Prior):
    """``p(x) = rate / 2 * exp(-rate |x|)``, for real x. In MAP mode this is the lasso's penalty.

    Parameters
    ----------
    rate : float or array_like
        Above 0.
    """

    rate: Parameter

    _checks = {"rate": checks.positive}
    _denoisers = {"mmse": laplace, "map": soft_threshold}

    def moments(self) -> tuple[Parameter, Parameter]:
        """0 and ``2 / rate^2``."""
        return 0.0, 2 / self.rate / self.rate
