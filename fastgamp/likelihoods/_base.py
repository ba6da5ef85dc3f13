"""The interface of a likelihood."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgamp import checks
from fastgamp.model import Mode, Model, Parameter


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood(Model):
    """A separable likelihood, ``p(y | z) = prod_i p(y_i | z_i)``."""

    y: Parameter

    # A denoiser maps (p, p_var) to (s, nu_s, z, z_var) under p(y | z) N(z; p, p_var), where
    #     s = (p - z) / p_var,    nu_s = (1 - z_var / p_var) / p_var.
    # Each pair is computed in its own right: deriving one from the other cancels, and an empty
    # row has p_var = 0.
    _kind = "likelihood"
    _outputs = 2

    def denoise(
        self, p: ArrayLike, p_var: ArrayLike, mode: Mode = "mmse"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate z from y and the prediction ``z ~ N(p, p_var)``.

        Parameters
        ----------
        p : array_like
            One prediction for each entry of y.
        p_var : float or array_like
            Its variance, at least 0.
        mode : {"mmse", "map"}
            Whether to return the posterior's mean or its mode.

        Returns
        -------
        z, z_var : ndarray
            The estimate ``g(p)``, and ``p_var * g'(p)``: in MMSE mode, the posterior variance.
        """
        predicted, variance = checks.vector("p", p), checks.non_negative("p_var", p_var)
        checks.length("p_var", variance, len(predicted), f"p has {len(predicted)}")
        return self._evaluate(mode, self._checked_inputs("p", predicted, variance, mode))[1]
