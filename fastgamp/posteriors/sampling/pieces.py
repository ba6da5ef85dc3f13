"""A separable prior's pieces, as arrays that compiled loops can read."""

from typing import NamedTuple

import numpy as np

from fastgamp.kernels.jit import inline
from fastgamp.kernels.special import half_dimension, squared_modulus
from fastgamp.model.pieces import Normal, Piece, Slab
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


def slab_numbers(pieces: list[Piece]) -> list[int]:
    """Return the places in a plain prior's `pieces` of those that get a row beside the spike's."""
    return [k for k, piece in enumerate(pieces) if not np.all(_is_absent(piece))]


def tabulate(prior: Prior, data_precision: np.ndarray, dtype: np.dtype) -> PieceTable:
    """Return a prior's pieces, with a column for each entry of x.

    The data's precision says what curvature is negligible.
    """
    parts = [(model.pieces(), entries) for model, entries, _ in prior.parts()]
    slab_count = max(len(slab_numbers(pieces)) for pieces, _ in parts)
    table = PieceTable.empty((1 + max(slab_count, 1), len(data_precision)), dtype)
    for pieces, entries in parts:
        for piece in pieces:
            if isinstance(piece, Normal):
                at_zero = np.where(piece.is_zero, piece.log_mass, -np.inf)
                table.log_mass[0, entries] = np.logaddexp(table.log_mass[0, entries], at_zero)
        for row, number in enumerate(slab_numbers(pieces), 1):
            piece = pieces[number]
            if not isinstance(piece, Normal):
                table.low[row, entries] = piece.low
                table.high[row, entries] = piece.high
                piece = _uncut(piece, data_precision[entries])
            table.log_mass[row, entries] = np.where(piece.is_zero, -np.inf, piece.log_mass)
            table.mean[row, entries] = piece.mean
            table.var[row, entries] = piece.var
    return table


def _is_absent(piece: Piece) -> bool | np.ndarray:
    """Return True for the entries at which a piece has no mass away from zero."""
    if isinstance(piece, Normal):
        return piece.is_zero | (piece.log_mass == -np.inf)
    return piece.log_height == -np.inf


def _uncut(piece: Slab, data_precision: np.ndarray) -> Normal:
    """Return the weighted Gaussian that a piece is cut from."""
    # An empty column leaves only the piece's slope and width to say what curvature is negligible.
    piece_precision = piece.slope**2 + (piece.high - piece.low) ** -2.0
    negligible = NEGLIGIBLE_CURVATURE * data_precision + NEGLIGIBLE_CURVATURE**0.5 * piece_precision
    var = 1 / np.maximum(piece.curvature, negligible)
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
    shrinkage = 1 / (1 + var * precision)
    # The exponent is a quadratic in h, whose coefficients can be ready before h is.
    scale = half_dimension(h) * shrinkage
    at_zero = table.log_mass[piece, column] - scale * precision * squared_modulus(mean)
    exponent = at_zero + (h.conjugate() * (scale * var * h + 2 * scale * mean)).real
    return exponent, shrinkage, (mean + var * h) * shrinkage, var * shrinkage
