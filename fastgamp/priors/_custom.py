"""A prior from a user's scalar denoiser."""

from dataclasses import KW_ONLY

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.model import user
from fastgamp.model.base import Moments
from fastgamp.priors._base import ComplexEstimate, Prior, select

EMPTY_COLUMN_VAR = 1e100  # stands for an infinite r_var, which most users' formulas cannot take


def _as_denoiser(function: user.Function) -> user.Denoiser:
    @inline
    def custom(h: complex, r_precision: float, *parameters: complex) -> ComplexEstimate:
        r_var = 1 / r_precision if r_precision else EMPTY_COLUMN_VAR
        x, x_var = function(h * r_var, r_var, *parameters)
        return x + 0 * h, float(x_var)  # in the kernels' types, whatever the user's

    return custom


class Custom(user.UserModel[Prior], Prior):
    """A prior given by its scalar denoiser, which is compiled into the iteration.

    Parameters
    ----------
    function : callable
        ``function(r, r_var, *parameters)`` returns x's posterior mean and variance, given
        ``r = x + N(0, r_var)``. In MAP mode it returns the mode g(r), and ``r_var g'(r)``. Numba
        must be able to compile it. `fastgamp.check_denoiser` tests it.
    parameters : tuple
        Each a scalar or one value per entry.
    mode : {"mmse", "map"}
        Which of the two `function` computes.
    convex : bool
        Whether ``-log p(x)`` is convex, which allows a MAP run's guaranteed fall-back.

    Notes
    -----
    It compiles once in each process. An empty column calls it with ``r_var = 1e100``. An exception
    in it reaches the caller of `fastgamp.solve`.

    Numba freezes the globals and closure variables that a function reads. If one has changed, the
    next solve compiles again, so values that vary belong in `parameters`. A change during a run
    gives a warning. One that a compiled helper reads raises an error, as does resuming a checkpoint
    after a change.
    """

    function: user.CheckedFunction
    _: KW_ONLY
    parameters: user.CheckedParameters = ()
    mode: user.CheckedMode = "mmse"
    convex: checks.Flag = False

    wrap = staticmethod(_as_denoiser)

    def arguments(self, eps: float) -> tuple[object, ...]:
        return self.parameters

    def start(self, power: float) -> Moments:
        mean, var = self.known_moments()
        is_proper = (var > 0) & (var < EMPTY_COLUMN_VAR**0.5)
        return select(is_proper, mean, 0), select(is_proper, var, power)
