"""Additive Gaussian noise."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from fastgamp import checks
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods._base import Likelihood
from fastgamp.model import Parameter


@inline
def gaussian(
    p: complex, p_var: float, y: complex, var: float
) -> tuple[complex, float, complex, float]:
    nu_s = 1 / (p_var + var)
    return (p - y) * nu_s, nu_s, (p * var + y * p_var) * nu_s, p_var * nu_s * var


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Likelihood):
    """``y = z + N(0, var)``, circular in a complex problem. Both modes are the same.

    Parameters
    ----------
    y : array_like
        The measurements, real or complex.
    var : float or array_like
        The noise variance. 0 means exact, to the precision of A.
    """

    _: KW_ONLY
    var: Parameter

    _checks = {"y": checks.vector, "var": checks.non_negative}
    _denoisers = {"mmse": gaussian, "map": gaussian}
    _allows_complex = True

    def _arguments(self, precision: float) -> tuple[Any, ...]:
        if np.all(self.var):
            return self.y, self.var
        # Rounding is the noise of exact data. Without it nu_s would grow to infinity.
        power = np.mean(np.abs(self.y) ** 2) or precision
        return self.y, self.var + (self.var == 0) * float(precision**2 * power)
