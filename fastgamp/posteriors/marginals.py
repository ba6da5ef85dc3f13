"""The marginal posterior of each entry of x, as the last iteration's messages give it."""

import statistics
from collections.abc import Callable, Iterator

import numpy as np

from fastgamp.common import Index, Pair, Reals
from fastgamp.matrices import Team
from fastgamp.model.base import Message
from fastgamp.model.pieces import Normal, Piece, quantile, shares
from fastgamp.priors import Prior


def inclusion_prob(columns: Message[Prior]) -> np.ndarray:
    """Return ``P(x_j != 0 | y)`` for each entry."""
    included = np.empty(len(columns.denoiser_input))
    for entries, pieces in _posteriors(columns):
        included[entries] = sum(
            np.where(piece.is_zero, 0, probability)
            for probability, piece in zip(shares(pieces), pieces, strict=True)
        )
    return np.minimum(included, 1)


def symbol_prob(columns: Message[Prior], extrinsic: bool) -> np.ndarray:
    """Return ``P(x_j = value_k | y)`` in row j, without that entry's own prior if `extrinsic`."""
    h = columns.denoiser_input
    probabilities = np.empty((len(h), alphabet_size(columns.model)))
    for prior, entries, _ in columns.model.parts():
        pieces = point_masses(prior, is_weighted=not extrinsic)
        posterior = [piece.given(h[entries], columns.cavity[entries]) for piece in pieces]
        probabilities[entries] = shares(posterior).T
    return probabilities


def point_masses(prior: Prior, is_weighted: bool) -> list[Piece]:
    """Return the pieces of a plain prior on an alphabet, with its own weights or equal ones."""
    alphabet = prior.alphabet()
    assert alphabet is not None
    return prior.pieces() if is_weighted else [Normal(0.0, value, 0.0) for value in alphabet]


def has_alphabet(prior: Prior) -> bool:
    """Return True if all entries take their values from finite alphabets of one size."""
    alphabets = (part.model.alphabet() for part in prior.parts())
    sizes = {0 if alphabet is None else len(alphabet) for alphabet in alphabets}
    return len(sizes) == 1 and 0 not in sizes


def alphabet_size(prior: Prior) -> int:
    """Return how many values each entry can take, or raise unless the prior `has_alphabet`."""
    if not has_alphabet(prior):
        raise ValueError(
            "symbol_prob needs a Discrete prior, or Blocks of them with alphabets of one size; got"
            f" {prior.title}"
        )
    return len(prior.parts()[0].model.pieces())


def quantiles(columns: Message[Prior], level: Reals, nonzero: bool) -> np.ndarray:
    """Return each entry's posterior quantile, given that it is not zero if `nonzero`.

    The last axis of `level` broadcasts against the entries. A complex entry gets the quantiles of
    its two parts.
    """
    h = columns.denoiser_input
    levels = level + np.zeros(len(h))
    result = np.empty(levels.shape, h.dtype)
    for entries, pieces in _posteriors(columns):
        probabilities = _shares_if_nonzero(pieces) if nonzero else shares(pieces)
        wanted = levels[..., entries]
        if np.iscomplexobj(h):
            real = quantile(_components(pieces, np.real), probabilities, wanted)
            imaginary = quantile(_components(pieces, np.imag), probabilities, wanted)
            result[..., entries] = real + 1j * imaginary
        else:
            result[..., entries] = quantile(pieces, probabilities, wanted)
    return result


def interval(columns: Message[Prior], tail: float, nonzero: bool) -> Pair:
    """Return the `quantiles` that leave the probability `tail` on either side."""
    return quantiles(columns, tail, nonzero), quantiles(columns, 1 - tail, nonzero)


def normal_interval(mean: np.ndarray, var: np.ndarray, tail: float) -> Pair:
    """Return the quantiles `tail` and ``1 - tail`` of Gaussians, which are circular if complex."""
    unit = (1 + 1j) / 2**0.5 if np.iscomplexobj(mean) else 1
    half_width = -statistics.NormalDist().inv_cdf(tail) * unit * np.sqrt(var)
    return mean - half_width, mean + half_width


def joined(mean: np.ndarray, var: np.ndarray) -> Pair:
    """Return complex numbers and their variances, from those of their parts, which alternate."""
    return mean[::2] + 1j * mean[1::2], var[::2] + var[1::2]


def score_scale(rows: Message, team: Team) -> float:
    """Return ``sum |s|^2 / sum nu_s`` over the rows that are not empty.

    It is about 1 in a true posterior, where nu_s is the variance of s, but need not be in MAP mode.
    """
    s, nu_s = rows.outputs()[0]
    is_used = rows.cavity > 0
    squares = np.sum(np.where(is_used, abs(s) ** 2, 0))
    information = np.sum(np.where(is_used, nu_s, 0))
    squares, information = team.total((squares, information))
    return float(squares / information) if squares and information else 1.0


def debiased(columns: Message[Prior]) -> Pair:
    """Return r, which is x before the prior shrinks it, and its standard deviation."""
    precision = columns.cavity
    is_measured = precision > 0
    r_var = np.divide(1, precision, out=np.full(len(precision), np.inf), where=is_measured)
    r = columns.denoiser_input * np.where(is_measured, r_var, 0)
    return r, np.sqrt(r_var)


def _posteriors(columns: Message[Prior]) -> Iterator[tuple[Index, list[Piece]]]:
    """Yield the entries of each part of the prior, and the pieces of their posterior."""
    if columns.mode != "mmse":
        raise ValueError("a posterior needs mode='mmse'; in MAP mode there is debiased()")
    h = columns.denoiser_input
    for prior, entries, _ in columns.model.parts():
        prior.check_pieces(np.iscomplexobj(h))
        yield entries, prior.posterior(h[entries], columns.cavity[entries])


def _shares_if_nonzero(pieces: list[Piece]) -> np.ndarray:
    """Return the pieces' probabilities, given that an entry is not zero unless it must be."""
    must_be_zero = np.all([piece.is_zero | (piece.log_mass == -np.inf) for piece in pieces], axis=0)
    masses = [np.where(piece.is_zero & ~must_be_zero, -np.inf, piece.log_mass) for piece in pieces]
    return shares([Normal(log_mass, 0, 0) for log_mass in masses])


def _components(pieces: list[Piece], part: Callable[..., np.ndarray]) -> list[Piece]:
    """Return the real or the imaginary `part` of circular Gaussian pieces."""
    components: list[Piece] = []
    for piece in pieces:
        assert isinstance(piece, Normal)  # no other piece is complex
        components.append(Normal(piece.log_mass, part(piece.mean), piece.var / 2))
    return components
