"""Candidates, calibrated and mixed, in the data's own units."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.linalg import blas
from fastgamp.regression.calibration import moderation
from fastgamp.regression.candidates import Candidate
from fastgamp.regression.predictor import Covariance, Predictor


class Units(NamedTuple):
    """The data's y is ``level + size y`` for the family's."""

    level: float = 0.0
    size: float = 1.0


class Mixture:
    """Of the `parts`, which have one design, each with its share.

    Attributes
    ----------
    predictor : Predictor
        Without covariances.
    noise_var : float
        The estimate. A prediction's is larger by the same factor as all variances of a regression,
        ``dof / (dof - 2)``, for they are Student's.
    """

    def __init__(self, parts: Sequence[tuple[float, Candidate]], units: Units) -> None:
        design, family = parts[0][1].design, parts[0][1].family
        self.parts, self._design = parts, design
        self.dof = max(family.total - design.free_count, 3) if family.has_noise else math.inf
        self._widening = 1 / (1 - 2 / self.dof)
        each = [share * own.calibration.of(own.left_out) for share, own in parts]
        self.left_out = np.sum(each, axis=0)
        self.noise_var = sum(share * own.noise_var for share, own in parts) * units.size**2

        # A probit's coefficients are the posterior's, which a typical row's doubt then moderates.
        self._size, noise_var = units.size, self.noise_var * self._widening
        if family.link == "probit":
            doubts = (share * moderation(design, family, own.cavities) for share, own in parts)
            self._size = sum(doubts)
            noise_var = self._size**2
        self._x = np.sum([share * _calibrated(own, own.x) for share, own in parts], axis=0)

        table, means = design.table, np.zeros(design.table.width)
        means[table.kept] = table.shifts + design.centres
        x = self._in_units(self._x)
        rounding = means[table.kept] - table.shifts - design.centres
        level = units.level + x[:, -1] + x[:, table.kept] @ rounding
        self.predictor = Predictor(means, x[:, :-1], level, np.full(len(x), noise_var), family.link)

    @functools.cached_property
    def coef_var(self) -> np.ndarray:
        """The mean square of the coefficients about the predictor's, with a row for each output."""
        found = np.zeros_like(self._x)
        for share, own in self.parts:
            with blas.within_quota():
                each = [own.marginals(output) for output in range(len(found))]
            mean, var = np.swapaxes(each, 0, 1)
            var *= own.calibration.slope**2 * self._widening
            found += share * (var + (_calibrated(own, mean) - self._x) ** 2)
        return self._in_units(found, 2)[:, :-1]

    def covariance(self, output: int) -> Covariance:
        pieces = []
        for share, own in self.parts:
            with blas.within_quota():
                (diagonal, factor, signs), slope = own.covariance(output), own.calibration.slope
            size = share * slope**2 * self._widening
            pieces.append(Covariance(diagonal * size, factor * math.sqrt(size), signs))
            if share < 1:
                offset = (_calibrated(own, own.x) - self._x)[[output]]
                pieces.append(Covariance.from_factor(math.sqrt(share) * offset))
        diagonals, factors, all_signs = zip(*pieces, strict=True)
        factor = self._in_units(np.vstack(factors))
        diagonal = self._in_units(np.sum(diagonals, axis=0), 2)
        return Covariance(diagonal, factor, np.concatenate(all_signs))

    @property
    def left_out_var(self) -> np.ndarray:
        """In a regression, the variance of each z without its row."""
        found = np.zeros(self.left_out.shape[1])
        for share, part in self.parts:
            within = part.cavities[0] * part.noise_var * self._widening
            found += share * (within + (part.left_out - self.left_out)[0] ** 2)
        return found * self._size**2

    @property
    def variances(self) -> np.ndarray:
        """Each coefficient's under the first part's prior, or 0 if it has none."""
        own = self.parts[0][1]
        each = np.append(own.variances, 0)[self._design.labels] * own.calibration.slope**2
        return self._in_units(each, 2)[:-1]

    def _in_units(self, x: np.ndarray, power: int = 1) -> np.ndarray:
        """For all of X's columns, and the level."""
        design, table = self._design, self._design.table
        found = np.zeros((*x.shape[:-1], table.width + 1))
        sizes = np.append(design.scales, design.one) * self._size
        found[..., np.append(table.kept, table.width)] = x * sizes**power
        return found


def _calibrated(candidate: Candidate, x: np.ndarray) -> np.ndarray:
    found = candidate.calibration.slope * x
    found[:, -1] += candidate.calibration.shifts
    return found
