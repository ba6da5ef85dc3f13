"""Candidates, calibrated and mixed, in the units of the data."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastgamp.common import Reals
from fastgamp.linalg import blas
from fastgamp.regression.calibration import moderation
from fastgamp.regression.candidates import Candidate
from fastgamp.regression.predictor import Covariance, Predictor

# With fewer degrees of freedom, Student's t has no variance.
LEAST_DOF = 3


class Units(NamedTuple):
    """The data's y is ``level + size y`` for the family's y."""

    level: float = 0.0
    size: float = 1.0


class Component(NamedTuple):
    """A candidate, and its share in a mixture."""

    share: float
    candidate: Candidate


def mixed_left_out(components: Sequence[Component]) -> np.ndarray:
    """Return a mixture's calibrated prediction of each z without its row."""
    terms = [share * each.calibration.apply(each.left_out) for share, each in components]
    return np.sum(terms, axis=0)


class Mixture:
    """A mixture of `components` that have one design.

    Attributes
    ----------
    predictor : Predictor
        It has no covariances.
    left_out : ndarray
        The calibrated prediction of each z without its row, in the family's units.
    dof : float
        The degrees of freedom of the noise's estimate, which are infinite if there is none.
    noise_var : float
        That estimate. A regression's posterior is Student's t, so a prediction's noise and all
        other variances are larger by the factor ``dof / (dof - 2)``.
    """

    def __init__(self, components: Sequence[Component], units: Units) -> None:
        self.components = components
        self._design = design = components[0].candidate.design
        family = components[0].candidate.family
        self.dof = math.inf
        if family.has_noise:
            self.dof = max(family.total_weight - design.flat_count, LEAST_DOF)
        self._widening = 1 / (1 - 2 / self.dof)
        self.left_out = mixed_left_out(components)
        self.noise_var = float(self._mean(lambda each: each.noise_var)) * units.size**2
        self._x = self._mean(lambda each: each.calibration.apply_to_coefficients(each.x))

        self._size = units.size
        added_var = self.noise_var * self._widening
        if family.link == "probit":
            # Its coefficients are the posterior's, which a typical row's variance then moderates.
            self._size = float(self._mean(lambda each: moderation(design, family, each.cavities)))
            added_var = self._size**2

        table = design.table
        means = np.zeros(table.width)
        means[table.kept] = table.shifts + design.centres
        rounding = means[table.kept] - table.shifts - design.centres
        x = self._in_data_units(self._x)
        level = units.level + x[:, -1] + x[:, table.kept] @ rounding
        self.predictor = Predictor(means, x[:, :-1], level, np.full(len(x), added_var), family.link)

    @functools.cached_property
    def coef_var(self) -> np.ndarray:
        """The mean square of the coefficients about the predictor's, with a row for each output."""

        def mean_square(candidate: Candidate) -> np.ndarray:
            with blas.within_quota():
                marginals = [candidate.marginals(output) for output in range(len(self._x))]
            mean, var = np.swapaxes(marginals, 0, 1)
            offset = candidate.calibration.apply_to_coefficients(mean) - self._x
            widening = 1.0 if candidate.averages_noise else self._widening
            return var * candidate.calibration.slope**2 * widening + offset**2

        return self._in_data_units(self._mean(mean_square), power=2)[:, :-1]

    def covariance(self, output: int) -> Covariance:
        """Return the covariance of one output's errors, within and between the components."""
        terms = []
        for share, candidate in self.components:
            with blas.within_quota():
                independent, factor, signs = candidate.covariance(output)
            scale = share * candidate.calibration.slope**2 * self._widening
            terms.append(Covariance(independent * scale, factor * math.sqrt(scale), signs))
            offset = candidate.calibration.apply_to_coefficients(candidate.centre) - self._x
            if offset.any():
                terms.append(Covariance.from_factor(math.sqrt(share) * offset[[output]]))
        diagonals, factors, all_signs = zip(*terms, strict=True)
        return Covariance(
            self._in_data_units(np.sum(diagonals, axis=0), power=2),
            self._in_data_units(np.vstack(factors)),
            np.concatenate(all_signs),
        )

    @property
    def added_var(self) -> np.ndarray:
        """In a regression, the posterior mean of the noise's variance."""
        noise_var = self._mean(lambda each: each.typical_noise_var) * self._widening
        return np.full(1, noise_var * self._size**2)

    @property
    def left_out_var(self) -> np.ndarray:
        """In a regression, the variance of each z without its row."""

        def mean_square(candidate: Candidate) -> np.ndarray:
            within = candidate.left_out_var * self._widening
            return within + (candidate.left_out - self.left_out)[0] ** 2

        return self._mean(mean_square) * self._size**2

    @property
    def prior_var(self) -> np.ndarray:
        """Each coefficient's variance under the first component's prior, or 0 if it has none."""
        first = self.components[0].candidate
        by_column = np.append(first.prior_var, 0)[self._design.groups]
        return self._in_data_units(by_column * first.calibration.slope**2, power=2)[:-1]

    def _mean(self, value_of: Callable[[Candidate], Reals]) -> np.ndarray:
        """Return the mean of a value over the components."""
        return np.asarray(sum(share * value_of(candidate) for share, candidate in self.components))

    def _in_data_units(self, x: np.ndarray, power: int = 1) -> np.ndarray:
        """Return the design's coefficients, or their squares, for X's columns and the level."""
        design = self._design
        table = self._design.table
        scales = np.append(design.scales, design.intercept) * self._size
        converted = np.zeros((*x.shape[:-1], table.width + 1))
        converted[..., np.append(table.kept, table.width)] = x * scales**power
        return converted
