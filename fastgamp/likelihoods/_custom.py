"""A likelihood from a user's scalar denoiser."""

from dataclasses import KW_ONLY

from numpy.typing import ArrayLike

from fastgamp.common import Pair, checks
from fastgamp.common.floating import entry_point
from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import squared_modulus
from fastgamp.likelihoods._base import Likelihood, Outputs
from fastgamp.model import user
from fastgamp.model.base import Traits


def _as_denoiser(function: user.Function) -> user.Denoiser:
    @inline
    def custom(p: complex, p_var: float, y: complex, *parameters: complex) -> Outputs[complex]:
        # s and nu_s are difference quotients, which need a variance above 0.
        var = p_var or 1e-8 * (squared_modulus(p) + squared_modulus(y) or 1.0)
        z, z_var = function(p, var, y, *parameters)
        s = (p - z) * (1 / var)
        nu_s = (1 - z_var / var) / var
        if not p_var:
            return s, nu_s, p, 0.0
        return s, nu_s, z + 0 * p, float(z_var)  # in the kernels' types, whatever the user's

    return custom


class Custom(user.UserModel[Likelihood], Likelihood):
    """A likelihood given by its scalar denoiser, which is compiled into the sweep.

    Parameters
    ----------
    function : callable
        ``function(p, p_var, y, *parameters)`` returns z's posterior mean and variance, given y
        and ``z ~ N(p, p_var)``. In MAP mode it returns the mode g(p), and ``p_var g'(p)``. Numba
        must be able to compile it. `fastgamp.check_denoiser` tests it. The notes of
        `fastgamp.priors.Custom` on frozen values hold here too.
    y : array_like
        The measurements.
    parameters : tuple
        Each a scalar or one value per measurement.
    mode : {"mmse", "map"}
        Which of the two `function` computes.
    convex : bool
        Whether ``-log p(y | z)`` is convex in z, which allows a MAP run's guaranteed fall-back.
    weights, offset : float or array_like
        See `Likelihood`. In MMSE mode a weight must be 0 or 1, since the density is not known.
    """

    function: user.CheckedFunction
    y: checks.Vector
    _: KW_ONLY
    parameters: user.CheckedParameters = ()
    mode: user.CheckedMode = "mmse"
    convex: checks.Flag = False

    wrap = staticmethod(_as_denoiser)
    traits = Traits(smooth=False)

    @entry_point
    def slopes(self, z: ArrayLike) -> Pair:
        # No kernel is kept between calls, because the values that the function reads may change.
        return self._denoise_checked("z", z, 0.0, self.mode)[0]

    def arguments(self, eps: float) -> tuple[object, ...]:
        return self.y, *self.parameters
