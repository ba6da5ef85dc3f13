"""The interface of a prior."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from fastgamp import checks
from fastgamp.model import Mode, Model, Parameter


class Prior(Model, ABC):
    """A separable prior, ``p(x) = prod_j p(x_j)``."""

    # A denoiser maps (h, precision) to (x, x_var) under p(x) exp(h x - precision x^2 / 2). In
    # these natural parameters an empty column is just precision = 0.
    _kind = "prior"
    _outputs = 1

    @abstractmethod
    def moments(self) -> tuple[Parameter, Parameter]:
        """The prior's mean and variance, each a scalar or one value per entry."""

    def denoise(
        self, r: ArrayLike, r_var: ArrayLike, mode: Mode = "mmse"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate x from ``r = x + N(0, r_var)``.

        Parameters
        ----------
        r : array_like
            The noisy values.
        r_var : float or array_like
            Their noise variance, above 0.
        mode : {"mmse", "map"}
            Whether to return the posterior's mean or its mode.

        Returns
        -------
        x, x_var : ndarray
            The estimate ``g(r)``, and ``r_var * g'(r)``: in MMSE mode, the posterior variance.
        """
        noisy, variance = checks.vector("r", r), checks.positive("r_var", r_var)
        checks.length("r_var", variance, len(noisy), f"r has {len(noisy)}")
        inputs = self._checked_inputs("r", noisy / variance, 1 / variance, mode)
        return self._evaluate(mode, inputs)[0]
