"""A prior's pieces as arrays, with a row for each piece and a column for each entry."""

from typing import NamedTuple

import numpy as np

from fastgamp.model.pieces import Normal, Piece
from fastgamp.priors import Prior

FLAT = 1e-14  # the curvature that stands for none, over the data's


class Table(NamedTuple):
    """Gaussians that are cut off at two bounds. Piece 0 is the spike, which may be empty."""

    log_mass: np.ndarray  # before the cut
    mean: np.ndarray
    var: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def is_cut(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())


def can_be_zero(prior: Prior, size: int) -> np.ndarray:
    """Whether each entry has a spike."""
    found = np.zeros(size, bool)
    for model, entries, _ in prior.parts():
        for piece in model.pieces():
            if isinstance(piece, Normal):
                found[entries] |= piece.is_zero & (piece.log_mass > -np.inf)
    return found


def table_of(prior: Prior, diagonal: np.ndarray, dtype: np.dtype, is_applied: bool) -> Table:
    """The pieces; if the data's `diagonal` `is_applied`, times ``exp(-diagonal x^2 / 2)``."""
    parts = [(model.pieces(), entries) for model, entries, _ in prior.parts()]
    shape = 1 + max(len(pieces) for pieces, _ in parts), len(diagonal)
    lowest = np.full(shape, -np.inf)
    table = Table(lowest.copy(), np.zeros(shape, dtype), np.zeros(shape), lowest, -lowest)
    for pieces, entries in parts:
        for k, piece in enumerate(pieces, 1):
            own = _as_normal(piece, diagonal[entries], dtype, is_applied)
            spike, is_zero = table.log_mass[0, entries], own.is_zero
            table.log_mass[0, entries] = np.logaddexp(
                spike, np.where(is_zero, own.log_mass, -np.inf)
            )
            table.log_mass[k, entries] = np.where(is_zero, -np.inf, own.log_mass)
            table.mean[k, entries], table.var[k, entries] = own.mean, own.var
            if not isinstance(piece, Normal):
                table.low[k, entries], table.high[k, entries] = piece.low, piece.high
    is_used = (table.log_mass > -np.inf).any(axis=1) | (np.arange(shape[0]) == 0)
    return Table(*(each[is_used] for each in table))


def _as_normal(piece: Piece, diagonal: np.ndarray, dtype: np.dtype, is_applied: bool) -> Normal:
    if isinstance(piece, Normal):
        return piece.given(np.zeros(len(diagonal), dtype), diagonal * is_applied)
    # An empty column leaves only the piece's own scale to say what curvature is negligible.
    negligible = FLAT * diagonal + FLAT**0.5 * (piece.slope**2 + (piece.high - piece.low) ** -2.0)
    var = 1 / np.maximum(piece.curvature + diagonal * is_applied, negligible)
    log_mass = piece.log_height + (np.log(2 * np.pi * var) + var * piece.slope**2) / 2
    return Normal(log_mass, var * piece.slope, var)
