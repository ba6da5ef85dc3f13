"""The parameters that a solve has learned, as offsets that the chains can draw.

A parameter's `Domain` says what it does to a prior's pieces: a probability is the slabs' share,
weights divide that among them, a location is a slab's mean, and a scale stretches a slab. A
parameter with components has one for each of the last pieces, and any other acts on all the slabs.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Index
from fastgamp.likelihoods import Likelihood
from fastgamp.methods import Messages
from fastgamp.methods.base import GivenModels
from fastgamp.model.base import Message, Parameter
from fastgamp.model.pieces import Normal
from fastgamp.posteriors.marginals import inclusion_prob
from fastgamp.posteriors.sampling.hyperprior import (
    FIXED,
    IMAGINARY,
    LOG_VAR,
    MASS,
    NOISE,
    REAL,
    Family,
    Hyperprior,
    log_rate_ratios,
)
from fastgamp.posteriors.sampling.learning import Walk
from fastgamp.posteriors.sampling.pieces import PieceTable, slab_numbers
from fastgamp.priors import Prior

# A base probability or weight expects at least this many entries on either side.
LEAST_EXPECTED = 0.1
# A slab starts with at least this snr, or the chains would be long in leaving one that is nil.
LEAST_START_SNR = 0.1
# Half of the chains start at the sparsest rate whose evidence, by the solver, is within this.
START_EVIDENCE = 10.0


class _Unknown(NamedTuple):
    """A learned parameter of one part, and the row of the table that each component acts on."""

    part: int
    name: str
    rows: np.ndarray  # 0 for a probability, and for a component that is part of the spike


class Unknowns:
    """The learned parameters of several chains.

    They are those of the prior, and the variance of Gaussian noise if all rows share it.

    Attributes
    ----------
    base : Prior
        The prior at which all offsets are 0.
    learns_noise, learns_scale : bool
        Whether the chains draw the noise variance, and any slab's.
    row_count : float
        The number of measurements, with each row counted by its weight.
    places : ndarray
        As in `Hyperprior`.
    walk : Walk
    """

    def __init__(self, given: GivenModels, messages: Messages, count: int) -> None:
        given_likelihood, given_prior = given
        rows, columns = messages
        self._size = len(columns.cavity)
        self._is_complex = np.iscomplexobj(columns.denoiser_input)
        is_one_gaussian = rows.model.traits.gaussian and len(rows.model.parts()) == 1
        self.row_count = float(np.sum(rows.model.noise().weights + np.zeros_like(rows.cavity)))
        self.learns_noise = is_one_gaussian and given_likelihood.learns and self.row_count > 0

        # A part that no row measures has no snr, and so keeps the solver's values.
        self._entries = [part.entries for part in columns.model.parts()]
        names = [
            list(part.model.unknown) if self.row_count and columns.cavity[entries].any() else []
            for part, entries in zip(given_prior.parts(), self._entries, strict=True)
        ]
        self._sizes = np.array([len(columns.cavity[entries]) for entries in self._entries])
        learned = [part.model for part in columns.model.parts()]
        self._models = list(map(_away_from_bounds, learned, names, self._sizes))
        self.base = columns.model.with_parts(self._models)
        self._solver_inclusion = inclusion_prob(columns)

        row_count = 1 + max(1, *(len(slab_numbers(model.pieces())) for model in self._models))
        self.places = np.full((len(names), row_count, 4), FIXED)
        self._owners = [0, 0]  # of the places `FIXED` and `NOISE`
        self._unknowns: list[_Unknown] = []
        for part, own in enumerate(names):
            for name in own:
                self._add(part, name)
        self.learns_scale = bool(self.places[:, :, LOG_VAR].any())

        shape = count, len(self._owners)
        self.walk = Walk(
            widths=np.ones(len(self._owners)),
            owners=np.array(self._owners),
            offsets=np.zeros(shape),
            sums=np.zeros((*shape, 2)),
            active_counts=np.zeros(count),
            jumps=np.zeros((count, 2)),
        )
        self.walk.widths[[FIXED, NOISE]] = 0, self.learns_noise

    def __bool__(self) -> bool:
        return bool(self.walk.widths.any())

    def family(self, base: PieceTable, data_precision: np.ndarray) -> Family:
        """Return the priors around the `base`, with the hyperprior that suits these columns."""
        shape = self.places.shape[:2]
        hyper = Hyperprior(
            sizes=self._sizes,
            places=self.places,
            log_shares=np.zeros(shape),
            means=np.zeros(shape, complex),
            snrs=np.zeros(shape),
            gains=np.zeros(shape[0]),
            half_dimension=1.0 if self._is_complex else 0.5,
        )
        parts = np.zeros(self._size, np.int32)
        family = Family(base, parts, np.zeros(shape[0]), hyper, 1j if self._is_complex else 0.0)
        for part, entries in enumerate(self._entries):
            family.parts[entries] = part
            self._describe(family, part, data_precision[entries] / (self.row_count or 1))

        # Without a term for some snr, a prior that can fit y exactly would let the noise vanish.
        has_term = self.places[:, :, LOG_VAR] != FIXED
        has_term[:, 1:] &= np.diff(self.places[:, :, LOG_VAR]) != 0  # once for a shared scale
        if self.learns_noise and not self.learns_scale:
            has_term.flat[np.argmax(hyper.snrs)] = True
        hyper.snrs[~has_term] = 0
        return family

    def start(self, family: Family, messages: Messages, weights: np.ndarray) -> None:
        """Spread the chains' offsets, away from where a solver may have ended but a chain sticks.

        The noise starts as large as the errors of leave-one-out, since a chain that fits y exactly
        can hardly move.
        """
        rows, columns = messages
        hyper = family.hyperprior
        offsets = self.walk.offsets
        if self.learns_noise:
            excess = np.median((weights * rows.cavity)[weights >= np.median(weights)])
            offsets[:, NOISE] = math.log1p(excess) if 0 < excess < np.inf else 0
        has_term = (hyper.snrs > 0) & (self.places[:, :, LOG_VAR] != FIXED)
        shortfall = np.log(LEAST_START_SNR / hyper.snrs[has_term]) + offsets[0, NOISE]
        offsets[:, self.places[:, :, LOG_VAR][has_term]] = np.maximum(shortfall, 0)
        for part in np.flatnonzero(self.places[:, 0, MASS]).tolist():
            offsets[1::2] = self._sparser(offsets[1], part, hyper.log_shares[part, 0], columns)
        for c, own in enumerate(offsets):
            ratios = [log_rate_ratios(hyper, own, part)[1] for part in range(len(self._sizes))]
            self.walk.active_counts[c] = family.active_counts @ np.exp(ratios)

        for part, piece in np.argwhere(self.places[:, :, REAL]):
            mean, var = self._models[part].known_moments()
            mean_square = np.mean(abs(mean) ** 2 + var) * self._sizes[part]
            square = mean_square / family.active_counts[part] + 1 / (hyper.gains[part] or np.inf)
            self.walk.widths[self.places[part, piece, REAL:]] = math.sqrt(square)
        self.walk.widths[FIXED] = 0

    def mean_offsets(self) -> np.ndarray:
        """Return the offsets' means over the chains, since their sums were last cleared."""
        sums, weights = self.walk.sums.sum(axis=0).T
        return np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)

    def prior_at(self, offsets: np.ndarray) -> Prior:
        """Return the prior at some offsets."""
        parts = range(len(self._models))
        return self.base.with_parts([self._model_at(offsets, part) for part in parts])

    def likelihood_at(self, offsets: np.ndarray, base: Likelihood) -> Likelihood:
        """Return a likelihood with the noise of some offsets."""
        if not self.learns_noise:
            return base
        model = base.parts()[0].model
        return base.with_parts(
            [model.with_values(var=model.noise().var * math.exp(offsets[NOISE]))]
        )

    def _add(self, part: int, name: str) -> None:
        """Give places to a parameter's offsets, unless x would pin it."""
        model = self._models[part]
        pieces = model.pieces()
        slabs = slab_numbers(pieces)
        domain = model.learnable[name]
        is_pinned = any(np.any(getattr(pieces[number], "var", 1) == 0) for number in slabs)
        if not slabs or (domain == "location" and is_pinned):
            return
        if domain == "probability":
            groups = [[0]]
        elif np.ndim(getattr(model, name)):
            numbers = range(len(pieces))[-len(getattr(model, name)) :]
            groups = [[1 + slabs.index(k)] if k in slabs else [] for k in numbers]
        else:
            groups = [list(range(1, 1 + len(slabs)))]
        location = [REAL, IMAGINARY] if self._is_complex else [REAL]
        for kind in {"scale": [LOG_VAR], "location": location}.get(domain, [MASS]):
            for rows in filter(None, groups):
                self.places[part, rows, kind] = len(self._owners)
                self._owners.append(part)
        first_rows = np.array([rows[0] if rows else 0 for rows in groups])
        self._unknowns.append(_Unknown(part, name, first_rows))

    def _describe(self, family: Family, part: int, column_gains: np.ndarray) -> None:
        """Fill in a part's figures, given the snr of each of its entries for a square of 1."""
        model = self._models[part]
        hyper = family.hyperprior
        entries: Index = self._entries[part]
        spike = family.base.log_mass[0, entries]
        rates = -np.expm1(spike)
        family.active_counts[part] = rates.sum()
        hyper.gains[part] = rates @ column_gains
        places = self.places[part]
        if places[0, MASS] != FIXED:
            hyper.log_shares[part, 0] = math.log(rates[0]) - spike[0]
        else:  # a rate that was given may be far too low
            family.active_counts[part] = np.fmax(rates.sum(), self._solver_inclusion[entries].sum())
        if places[1, MASS] != FIXED:
            hyper.log_shares[part, 1:] = family.base.log_mass[1:, entries][:, 0] - np.log(rates[0])
        pieces = model.pieces()
        for row, number in enumerate(slab_numbers(pieces), 1):
            piece = pieces[number]
            if isinstance(piece, Normal):
                hyper.means[part, row] = np.mean(piece.mean)
                squares = rates * piece.var
            else:
                mean, var = model.known_moments()
                squares = mean**2 + var
            if np.all(np.isfinite(squares)):
                hyper.snrs[part, row] = np.sum(squares * column_gains)

    def _model_at(self, offsets: np.ndarray, part: int) -> Prior:
        model = self._models[part]
        values = {}
        for owner, name, rows in self._unknowns:
            if owner == part:
                value = _moved(model, name, offsets[self.places[part, rows]], rows > 0)
                values[name] = value if np.ndim(getattr(model, name)) else value.item()
        return model.with_values(**values)

    def _sparser(
        self, offsets: np.ndarray, part: int, log_odds: float, columns: Message[Prior]
    ) -> np.ndarray:
        """Lower a part's rate and keep its snr, while the solver's cavities allow that."""
        entries = self._entries[part]

        def evidence(trial: np.ndarray) -> float:
            model = self._model_at(trial, part)
            pieces = model.posterior(columns.denoiser_input[entries], columns.cavity[entries])
            return np.logaddexp.reduce(np.array([piece.log_mass for piece in pieces])).sum()

        sparsest = offsets
        best = evidence(offsets)
        for step in range(1, math.ceil(log_odds + math.log(self._sizes[part]))):
            log_rate_ratio = np.logaddexp(0, -log_odds) - np.logaddexp(0, step - log_odds)
            trial = offsets.copy()
            trial[self.places[part, 0, MASS]] = -step
            trial[self.places[part, :, LOG_VAR]] -= log_rate_ratio
            trial[FIXED] = 0
            found = evidence(trial)
            if not found > best - START_EVIDENCE:
                break
            sparsest = trial
            best = max(best, found)
        return sparsest


def _away_from_bounds(model: Prior, names: list[str], size: int) -> Prior:
    """Return the model with these parameters kept from 0 and 1, if they are probabilities."""
    least = LEAST_EXPECTED / size
    values: dict[str, Parameter] = {}
    for name in names:
        value = getattr(model, name)
        if model.learnable[name] == "probability":
            values[name] = min(max(value, least), 1 - least)
        elif model.learnable[name] == "weights":
            values[name] = (value + least) / np.sum(value + least)
    return model.with_values(**values)


def _moved(model: Prior, name: str, offsets: np.ndarray, is_slab: np.ndarray) -> np.ndarray:
    """Return a parameter's value, given a row of the four kinds of offset for each component."""
    value = np.atleast_1d(getattr(model, name))
    domain = model.learnable[name]
    if domain == "scale":
        return value * np.exp(offsets[:, LOG_VAR] * model.units[name] / 2)
    if domain == "location":
        imaginary = 1j * offsets[:, IMAGINARY] if np.iscomplexobj(value) else 0
        return value + offsets[:, REAL] + imaginary
    moved = value * np.exp(offsets[:, MASS])
    if domain == "probability":
        return moved / (moved + 1 - value)
    return np.where(is_slab, moved * value[is_slab].sum() / moved[is_slab].sum(), value)
