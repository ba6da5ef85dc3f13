"""The Gaussian prior."""

from dataclasses import dataclass

from fastgamp import checks
from fastgamp.kernels.jit import inline
from fastgamp.model import Parameter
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
        At least 0. An entry with variance 0 is fixed at its mean.
    """

    mean: Parameter = 0.0
    var: Parameter

    _checks = {"mean": checks.scalar_or_vector, "var": checks.non_negative}
    _denoisers = {"mmse": gaussian, "map": gaussian}
    _allows_complex = True

    def moments(self) -> tuple[Parameter, Parameter]:
        """``mean`` and ``var``."""
        return self.mean, self.var
