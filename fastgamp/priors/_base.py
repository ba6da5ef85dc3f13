"""The interface of a prior."""

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, checks
from fastgamp.model.base import Mode, Model, Moments, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece

Estimate = tuple[float, float]  # x and x_var


class Prior(Model["Prior"]):
    """A separable prior, ``p(x) = prod_j p(x_j)``."""

    # A denoiser maps (h, precision) to (x, x_var) under p(x) exp(h x - precision x^2 / 2). In
    # these natural parameters an empty column is just precision = 0.
    kind = "prior"
    n_outputs = 1

    def moments(self) -> Moments:
        """The prior's mean and variance, each a scalar or one value per entry.

        The variance of an improper prior is infinite.
        """
        self.check_known()
        return self.known_moments()

    def denoise(self, r: ArrayLike, r_var: ArrayLike, mode: Mode = "mmse") -> Pair:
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
        return self.evaluate_given("r", mode, noisy / variance, 1 / variance)[0]

    def known_moments(self) -> Moments:
        """`moments`, unchecked."""
        sizes = [len(value) for value in self.per_entry.values()]
        no_data = np.zeros(max(sizes, default=1), complex if self.is_complex else float)
        mode = next(iter(self.denoisers))  # "mmse" comes first, if there is one
        mean, variance = self.evaluate(mode, no_data, 0.0)[0]
        return (mean, variance) if sizes else (mean.item(), variance.item())

    def start(self, power: float) -> Moments:
        """Where x and its variance start, if the data suggests that ``|x|^2`` is about `power`."""
        return self.known_moments()

    def guess(self, power: float, rate: float) -> Values:
        """Starts for the learnable parameters, given also a plausible share of non-zero entries."""
        raise NotImplementedError

    def penalty(self) -> Penalty | None:
        """The negative log-density, if it has this form. Convex problems are then solved faster."""
        return None

    def pieces(self) -> list[Piece]:
        """The prior as a sum of pieces."""
        raise ValueError(f"{self.title} has only a denoiser, which gives no distribution")

    def posterior(self, h: np.ndarray, precision: np.ndarray) -> list[Piece]:
        return [piece.given(h, precision) for piece in self.pieces()]

    def stretch_scores(self, h: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """For any real prior, the slope of the log evidence by the logarithm of its width."""
        x, x_var = self.evaluate("mmse", h, precision)[0]
        return x * (h - precision * x) - precision * x_var
