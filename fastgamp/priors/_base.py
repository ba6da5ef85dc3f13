"""The interface of a prior."""

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair
from fastgamp.model.base import Mode, Model, Moments, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece

Estimate = tuple[float, float]  # x and x_var


class Prior(Model["Prior"]):
    """A prior, ``p(x) = prod_j p(x_j)`` or such a product over groups of entries."""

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
            The noisy values: a vector or, for a prior on groups, an array of several columns.
        r_var : float or array_like
            Their noise variance, above 0.
        mode : {"mmse", "map"}
            Whether to return the posterior's mean or its mode.

        Returns
        -------
        x, x_var : ndarray
            The estimate ``g(r)``, and ``r_var * g'(r)``: in MMSE mode, the posterior variance.
        """
        return self.denoised("r", r, r_var, mode)[0]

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

    def penalty(self, is_complex: bool) -> Penalty | None:
        """The negative log-density, if it has this form. Convex problems are then solved faster."""
        return None

    def has_pieces(self, is_complex: bool) -> bool:
        """Whether `posterior` knows each entry's distribution."""
        return type(self).pieces is not Prior.pieces

    def check_pieces(self, is_complex: bool) -> None:
        if self.has_pieces(False) and not self.has_pieces(is_complex):
            raise ValueError(f"{self.title} gives a distribution only if x is real")

    def pieces(self) -> list[Piece]:
        """The prior as a sum of pieces."""
        raise ValueError(f"{self.title} has only a denoiser, which gives no distribution")

    def posterior(self, h: np.ndarray, precision: np.ndarray) -> list[Piece]:
        return [piece.given(h, precision) for piece in self.pieces()]

    def stretch_scores(self, h: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """For any prior, the slope of the log evidence by the logarithm of its width."""
        x, x_var = self.evaluate("mmse", h, precision)[0]
        return (1 + np.iscomplexobj(h)) * (
            (x.conj() * (h - precision * x)).real - precision * x_var
        )
