"""The interface of a prior."""

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals
from fastgamp.common.floating import entry_point
from fastgamp.model.base import Mode, Model, Moments, Values
from fastgamp.model.penalty import Penalty
from fastgamp.model.pieces import Piece

Estimate = tuple[float, float]  # x and x_var
ComplexEstimate = tuple[complex, float]


class Prior(Model["Prior"]):
    """A prior, ``p(x) = prod_j p(x_j)`` or such a product over groups of entries."""

    # A denoiser maps (h, r_precision) to (x, x_var) under p(x) exp(h x - r_precision x^2 / 2). In
    # these natural parameters an empty column is just r_precision = 0.
    kind = "prior"
    n_outputs = 1

    @entry_point
    def moments(self) -> Moments:
        """Return the prior's mean and variance, each a scalar or one value per entry.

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
        return self._denoise_checked("r", r, r_var, mode)[0]

    def known_moments(self) -> Moments:
        """Return `moments` without checking that the parameters are known."""
        sizes = [len(array) for array in self.per_entry.values()]
        no_data = np.zeros(max(sizes, default=1), complex if self.is_complex else float)
        mode = next(iter(self.denoisers))  # "mmse" comes first, if there is one
        mean, var = self.evaluate(mode, no_data, 0.0)[0]
        return (mean, var) if sizes else (mean.item(), var.item())

    def start(self, power: float) -> Moments:
        """Return the first x and x_var, if the data suggests that ``|x|^2`` is about `power`."""
        return self.known_moments()

    def guess(self, power: float, rate: float) -> Values:
        """Return starts for the learnable parameters.

        The data suggests that ``|x|^2`` is about `power`, and that a share `rate` of x is not 0.
        """
        raise NotImplementedError

    def penalty(self, is_complex: bool) -> Penalty | None:
        """Return the negative log-density if it is a `Penalty`, which speeds up convex problems."""
        return None

    def takes_one_variance(self, mode: Mode) -> bool:
        """Return True if a method must give all entries one `r_precision`.

        A proximal function of the whole vector takes one stepsize. If r is formed with others, the
        fixed points are the optima of another problem.
        """
        return mode == "map" and not self.traits.uses_entry_variances

    def proximal(self, r: np.ndarray, r_var: float) -> np.ndarray:
        """Return the mode of x given ``r = x + N(0, r_var)``, without its variance or checks."""
        return self.evaluate("map", r / r_var, 1 / r_var)[0][0]

    def has_pieces(self, is_complex: bool) -> bool:
        """Return True if `posterior` can give each entry's distribution."""
        return type(self).pieces is not Prior.pieces

    def check_pieces(self, is_complex: bool) -> None:
        """Raise if the problem is complex, and the prior has `pieces` only for a real one."""
        if self.has_pieces(False) and not self.has_pieces(is_complex):
            raise ValueError(f"{self.title} gives a distribution only if x is real")

    def pieces(self) -> list[Piece]:
        """Return the pieces whose sum is the prior."""
        raise ValueError(f"{self.title} has only a denoiser, which gives no distribution")

    def alphabet(self) -> np.ndarray | None:
        """Return the values that an entry can take, if they are the `pieces` of the prior."""
        return None

    def posterior(self, h: np.ndarray, r_precision: np.ndarray) -> list[Piece]:
        """Return the pieces whose sum is each entry's posterior, up to a factor."""
        return [piece.given(h, r_precision) for piece in self.pieces()]

    def log_scale_scores(self, h: np.ndarray, r_precision: np.ndarray) -> np.ndarray:
        """Return the derivative of the log evidence by log(c), if the prior is that of ``c x``."""
        x, x_var = self.evaluate("mmse", h, r_precision)[0]
        parts = 2 if np.iscomplexobj(h) else 1
        return parts * ((x.conj() * (h - r_precision * x)).real - r_precision * x_var)


def penalty_weight(weight: Reals, is_complex: bool) -> Reals:
    """Return the weight in a `Penalty` of a term that has this one in the negative log-density."""
    return weight / 2 if is_complex else weight


def select(condition: ArrayLike, if_true: ArrayLike, if_false: ArrayLike) -> Reals:
    """Return `numpy.where` of the arguments, as a scalar if they all are."""
    return np.where(condition, if_true, if_false)[()]
