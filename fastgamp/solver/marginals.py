"""The uncertainty that the last iteration's messages hold."""

import statistics
from collections.abc import Callable, Iterator

import numpy as np

from fastgamp.common import Index, Pair, Reals
from fastgamp.matrices import Team
from fastgamp.model.base import Message
from fastgamp.model.pieces import Normal, Piece, quantile, shares
from fastgamp.priors import Prior


def inclusion_prob(columns: Message[Prior]) -> np.ndarray:
    """``P(x_j != 0 | y)``."""
    found = np.empty(len(columns.denoiser_input))
    for entries, probabilities, pieces in _posteriors(columns, nonzero=False):
        pairs = zip(probabilities, pieces, strict=True)
        found[entries] = sum(share * ~np.array(piece.is_zero) for share, piece in pairs)
    return np.minimum(found, 1)


def quantiles(columns: Message[Prior], level: Reals, nonzero: bool) -> np.ndarray:
    """Each entry's posterior quantile; if complex, those of its two parts. `level` broadcasts."""
    levels = level + np.zeros(len(columns.denoiser_input))
    found = np.empty(levels.shape, columns.denoiser_input.dtype)
    for entries, probabilities, pieces in _posteriors(columns, nonzero):
        level = levels[..., entries]
        if not np.iscomplexobj(columns.denoiser_input):
            found[..., entries] = quantile(pieces, probabilities, level)
        else:
            parts = ([_part(piece, part) for piece in pieces] for part in (np.real, np.imag))
            real, imaginary = (quantile(part, probabilities, level) for part in parts)
            found[..., entries] = real + 1j * imaginary
    return found


def normal_interval(mean: np.ndarray, var: np.ndarray, tail: float) -> Pair:
    """The quantiles `tail` and ``1 - tail`` of Gaussians, which are circular if complex."""
    unit = (1 + 1j) / 2**0.5 if np.iscomplexobj(mean) else 1
    reach = -statistics.NormalDist().inv_cdf(tail) * unit * np.sqrt(var)
    return mean - reach, mean + reach


def score_scale(rows: Message, team: Team) -> float:
    """``sum |s|^2 / sum nu_s``. The slope nu_s stands for ``|s|^2`` only in a true posterior."""
    s, nu_s = (output * (rows.cavity > 0) for output in rows.outputs()[0])
    squares, slopes = team.total((np.sum(abs(s) ** 2), nu_s.sum()))
    return float(squares / slopes) if squares and slopes else 1.0


def debiased(rows: Message, columns: Message[Prior], scale: float | None) -> Pair:
    """r and its standard deviation. `scale` is the `score_scale`, if `rows` are not all."""
    h, precision = columns.denoiser_input, columns.cavity
    r_var = np.divide(1, precision, out=np.full(len(h), np.inf), where=precision > 0)
    r = h * np.where(precision > 0, r_var, 0)
    if columns.mode == "map":  # the noise in r is A^H s
        r_var *= scale or score_scale(rows, Team())
    return r, np.sqrt(r_var)


def _posteriors(
    columns: Message[Prior], nonzero: bool
) -> Iterator[tuple[Index, np.ndarray, list[Piece]]]:
    """For each part of the prior, its entries, the pieces' probabilities and the pieces."""
    if columns.mode != "mmse":
        raise ValueError("a posterior needs mode='mmse'; in MAP mode there is debiased()")
    for prior, entries, _ in columns.model.parts():
        prior.check_pieces(np.iscomplexobj(columns.denoiser_input))
        pieces = prior.posterior(columns.denoiser_input[entries], columns.cavity[entries])
        counted = pieces
        if nonzero:  # an entry that can only be zero keeps its point mass
            certain = np.all([p.is_zero | (p.log_mass == -np.inf) for p in pieces], axis=0)
            masses = (np.where(p.is_zero & ~certain, -np.inf, p.log_mass) for p in pieces)
            counted = [Normal(mass, 0, 0) for mass in masses]
        yield entries, shares(counted), pieces


def _part(piece: Piece, part: Callable[..., np.ndarray]) -> Normal:
    assert isinstance(piece, Normal)  # no other piece is complex
    return Normal(piece.log_mass, part(piece.mean), piece.var / 2)
