"""A prior from a user's scalar denoiser."""

from dataclasses import KW_ONLY

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.jit import inline
from fastgamp.model import user
from fastgamp.model.base import Moments
from fastgamp.priors._base import Prior

NO_DATA = 1e100  # the r_var of an empty column


def _denoiser(users: user.Function) -> user.Denoiser:
    @inline
    def custom(h: complex, precision: float, *parameters: complex) -> tuple[complex, float]:
        r_var = 1 / precision if precision else NO_DATA
        x, x_var = users(h * r_var, r_var, *parameters)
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

    wrap = staticmethod(_denoiser)

    def arguments(self, precision: float) -> tuple[object, ...]:
        return self.parameters

    def start(self, power: float) -> Moments:
        mean, variance = self.known_moments()
        known = (variance > 0) & (variance < NO_DATA**0.5)
        return np.where(known, mean, 0)[()], np.where(known, variance, power)[()]
