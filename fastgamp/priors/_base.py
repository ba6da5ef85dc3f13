"""The interface of a prior."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.kernels.planes import from_planes
from fastgamp.model.base import Mode, Model, Parameter
from fastgamp.model.pieces import Piece


class Prior(Model):
    """A separable prior, ``p(x) = prod_j p(x_j)``."""

    # A denoiser maps (h, precision) to (x, x_var) under p(x) exp(h x - precision x^2 / 2). In
    # these natural parameters an empty column is just precision = 0.
    _kind = "prior"
    _outputs = 1
    _units: ClassVar[Mapping[str, int]] = {}  # the power of x's unit in each learnable parameter

    def moments(self) -> tuple[Parameter, Parameter]:
        """The prior's mean and variance, each a scalar or one value per entry.

        The variance of an improper prior is infinite.
        """
        self._check_known()
        return self._moments()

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

    def _moments(self) -> tuple[Parameter, Parameter]:
        sizes = [len(value) for value in self._per_entry.values()]
        no_data = np.zeros((2 + self._is_complex, max(sizes, default=1)))
        mode: Any = next(iter(self._denoisers))  # "mmse" comes first, if there is one
        mean, variance = self._evaluate(mode, no_data)[0]
        return (mean, variance) if sizes else (mean.item(), variance.item())

    def _start(self, power: float) -> tuple[Parameter, Parameter]:
        """Where x and its variance start, if the data suggests that ``|x|^2`` is about `power`."""
        return self._moments()

    def _guess(self, power: float, rate: float) -> dict[str, Any]:
        """Starts for the learnable parameters, given also a plausible share of non-zero entries."""
        raise NotImplementedError

    def _pieces(self) -> list[Piece]:
        """The prior as a sum of pieces."""
        raise ValueError(f"{self._title} has only a denoiser, which gives no distribution")

    def _posterior(self, inputs: np.ndarray) -> list[Piece]:
        h, precision = from_planes(inputs)
        return [piece.given(h, precision) for piece in self._pieces()]

    def _stretch_scores(self, inputs: np.ndarray) -> np.ndarray:
        """For any real prior, the slope of the log evidence by the logarithm of its width."""
        (h, precision), (x, x_var) = inputs, self._evaluate("mmse", inputs)[0]
        return x * (h - precision * x) - precision * x_var
