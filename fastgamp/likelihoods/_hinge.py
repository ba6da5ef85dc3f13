"""The hinge loss."""

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods._base import Likelihood, Outputs
from fastgamp.likelihoods._laplace import kink_map, kink_mean
from fastgamp.likelihoods._weights import Density
from fastgamp.model.base import Traits

# The loss has a kink at z = y. It is level on the side of that which is away from 0, and rises with
# slope 1 on the other.


@inline
def hinge(p: float, p_var: float, y: float) -> Outputs[float]:
    return kink_mean(p, p_var, y, max(y, 0.0), max(-y, 0.0))


@inline
def hinge_map(p: float, p_var: float, y: float) -> Outputs[float]:
    return kink_map(p, p_var, y, max(y, 0.0), max(-y, 0.0))


@inline
def _loss(z: float, y: float) -> float:
    return max(1 - y * z, 0.0)


class Hinge(Likelihood):
    """``p(y | z) ~ exp(-max(0, 1 - y z))``. In MAP mode, a support vector machine's loss.

    Parameters
    ----------
    y : array_like
        Labels: 0/1, -1/+1 or bool. They are kept as -1/+1.
    weights, offset : float or array_like
        See `Likelihood`.
    """

    y: checks.Labels

    denoisers = {"mmse": hinge, "map": hinge_map}
    density = Density.convex(_loss, hinge_map)
    traits = Traits(convex=True, smooth=False, normalised=False)
