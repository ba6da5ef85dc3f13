"""A separable prior's pieces, as arrays that compiled loops can read."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import half_dimension, squared_modulus
from fastgamp.model.pieces import Normal, Piece
from fastgamp.priors import Prior

# A piece with no curvature gets this share of the data's, so that it can be held as a Gaussian.
NEGLIGIBLE_CURVATURE = 1e-14


class PieceTable(NamedTuple):
    """Weighted Gaussians that are cut off at two bounds, whose sum is a prior.

    Each array has a row for each piece, and a column for each entry of x or group of entries.
    Piece 0 is the spike at zero, and there is at least one other. A piece that an entry lacks has a
    log mass of minus infinity.
    """

    log_mass: np.ndarray  # before the cut
    mean: np.ndarray
    var: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, int], dtype: np.dtype) -> "PieceTable":
        """Return a table whose pieces have no mass and no bounds."""
        return cls(
            log_mass=np.full(shape, -np.inf),
            mean=np.zeros(shape, dtype),
            var=np.zeros(shape),
            low=np.full(shape, -np.inf),
            high=np.full(shape, np.inf),
        )

    @property
    def has_bounds(self) -> bool:
        """Whether any piece is cut off."""
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())


def can_be_zero(prior: Prior, size: int) -> np.ndarray:
    """Return a mask of the entries whose prior has a spike at zero."""
    has_spike = np.zeros(size, bool)
    for model, entries, _ in prior.parts():
        for piece in model.pieces():
            if isinstance(piece, Normal):
                has_spike[entries] |= piece.is_zero & (piece.log_mass > -np.inf)
    return has_spike


def tabulate(
    prior: Prior, data_precision: np.ndarray, dtype: np.dtype, *, absorb: bool
) -> PieceTable:
    """Return a prior's pieces, with a column for each entry of x.

    If `absorb` is true, they are multiplied by ``exp(-data_precision x^2 / 2)``. Otherwise the
    data's precision only says what curvature is negligible.
    """
    parts = [(model.pieces(), entries) for model, entries, _ in prior.parts()]
    count = 1 + max(len(pieces) for pieces, _ in parts)
    table = PieceTable.empty((count, len(data_precision)), dtype)
    for pieces, entries in parts:
        for k, piece in enumerate(pieces, 1):
            gaussian = _as_gaussian(piece, data_precision[entries], dtype, absorb)
            at_zero = np.where(gaussian.is_zero, gaussian.log_mass, -np.inf)
            table.log_mass[0, entries] = np.logaddexp(table.log_mass[0, entries], at_zero)
            table.log_mass[k, entries] = np.where(gaussian.is_zero, -np.inf, gaussian.log_mass)
            table.mean[k, entries] = gaussian.mean
            table.var[k, entries] = gaussian.var
            if not isinstance(piece, Normal):
                table.low[k, entries] = piece.low
                table.high[k, entries] = piece.high
    slabs = [k for k in range(1, count) if np.any(table.log_mass[k] > -np.inf)]
    kept = [0, *(slabs or [1])]
    return PieceTable(*(array[kept] for array in table))


def _as_gaussian(piece: Piece, data_precision: np.ndarray, dtype: np.dtype, absorb: bool) -> Normal:
    """Return the weighted Gaussian that a piece is cut from."""
    absorbed = data_precision if absorb else np.zeros_like(data_precision)
    if isinstance(piece, Normal):
        return piece.given(np.zeros(len(absorbed), dtype), absorbed)
    # An empty column leaves only the piece's slope and width to say what curvature is negligible.
    piece_precision = piece.slope**2 + (piece.high - piece.low) ** -2.0
    negligible = NEGLIGIBLE_CURVATURE * data_precision + NEGLIGIBLE_CURVATURE**0.5 * piece_precision
    var = 1 / np.maximum(piece.curvature + absorbed, negligible)
    log_mass = piece.log_height + (np.log(2 * np.pi * var) + var * piece.slope**2) / 2
    return Normal(log_mass, var * piece.slope, var)


@inline
def condition(
    table: PieceTable, piece: int, column: int, h: complex, precision: float
) -> tuple[float, float, complex, float]:
    """Multiply one of a table's Gaussians by ``exp(h x - precision x^2 / 2)``.

    Return an exponent, the factor by which the variance shrinks, and the new mean and variance.
    The new mass is ``exp(exponent) sqrt(shrinkage)``, without the root if x is complex. That form
    takes no logarithm.
    """
    mean = table.mean[piece, column]
    var = table.var[piece, column]
    # The test spares the division where the compiler knows the precision to be 0.
    shrinkage = 1 / (1 + var * precision) if precision else 1.0
    # The exponent is a quadratic in h, whose coefficients can be ready before h is.
    scale = half_dimension(h) * shrinkage
    at_zero = table.log_mass[piece, column] - scale * precision * squared_modulus(mean)
    exponent = at_zero + (h.conjugate() * (scale * var * h + 2 * scale * mean)).real
    return exponent, shrinkage, (mean + var * h) * shrinkage, var * shrinkage
