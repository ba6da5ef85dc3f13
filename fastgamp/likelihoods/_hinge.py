"""The hinge loss."""

from dataclasses import dataclass

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods._base import Likelihood, Outputs
from fastgamp.likelihoods._laplace import kink_map, kink_mean
from fastgamp.model.base import Parameter, Traits


@inline
def hinge(p: float, p_var: float, y: float) -> Outputs[float]:
    return kink_mean(p, p_var, y, max(y, 0.0), max(-y, 0.0))


@inline
def hinge_map(p: float, p_var: float, y: float) -> Outputs[float]:
    return kink_map(p, p_var, y, max(y, 0.0), max(-y, 0.0))


@dataclass(frozen=True, eq=False, repr=False)
class Hinge(Likelihood):
    """``p(y | z) ~ exp(-max(0, 1 - y z))``. In MAP mode, a support vector machine's loss.

    Parameters
    ----------
    y : array_like
        Labels: 0/1, -1/+1 or bool. They are kept as -1/+1.
    """

    y: Parameter

    validators = {"y": checks.signs}
    denoisers = {"mmse": hinge, "map": hinge_map}
    traits = Traits(convex=True, smooth=False)
