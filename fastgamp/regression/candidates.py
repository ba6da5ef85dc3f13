"""A design under one prior: its mean at once, and its uncertainty when that is asked for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.gaussian import cost
from fastgamp.regression import calibration
from fastgamp.regression.bases import Basis, reduced_size
from fastgamp.regression.design import FLAT, Design
from fastgamp.regression.families import Family
from fastgamp.regression.predictor import Covariance
from fastgamp.regression.ridge import Limits, Ridge
from fastgamp.regression.slab import Slab
from fastgamp.regression.spread import Spread, joined
from fastgamp.regression.systems import Factored, Iterated

# Deviations from 0, at which a coefficient is surely needed.
CERTAIN = 5.0
# Over the noise; above it a chain's leverages are too even to give a score.
SLIGHT_CAVITY = 0.15


class Marginals(NamedTuple):
    mean: np.ndarray
    var: np.ndarray


class Candidate(ABC):
    """Coefficients `x` of the design, with a row for each output.

    Attributes
    ----------
    left_out, cavities : ndarray
        The mean and the variance of each z without its row. The second is over that of the noise.
    calibration : Calibration
        Of those.
    variances : ndarray
        The prior's, for each label.
    can_score : bool
        Whether, given many rows, those are near enough to what refitting would give.
    residuals : list of float
        Of the steps that `tol` ends.
    """

    x: np.ndarray
    left_out: np.ndarray
    cavities: np.ndarray
    calibration: calibration.Calibration
    variances: np.ndarray
    noise_var: float
    residuals: list[float]
    converged: bool
    can_score = False

    def __init__(self, design: Design, family: Family) -> None:
        self.design, self.family = design, family
        self._spreads: dict[int, Spread] = {}

    def covariance(self, output: int) -> Covariance:
        return self.spread(output).covariance

    def marginals(self, output: int) -> Marginals:
        return Marginals(self.x[output], self.spread(output).var)

    def included(self, output: int) -> np.ndarray:
        return self.spread(output).included

    def spread(self, output: int) -> Spread:
        """One output's posterior, if the others are as they were found."""
        if output not in self._spreads:
            self._spreads[output] = Spread(self.design, *self._models(output), self.x[output])
        return self._spreads[output]

    @abstractmethod
    def _models(self, output: int) -> tuple[priors.Prior, likelihoods.Likelihood]: ...


class GaussianPrior(Candidate):
    """A `Ridge`. If it `is_factored`, the labels among the `whitened` are so; see `Basis`."""

    def __init__(
        self, design: Design, family: Family, limits: Limits, whitened: frozenset[int] = frozenset()
    ) -> None:
        super().__init__(design, family)
        outputs = len(family.contrasts)
        self._basis = basis = Basis(design, whitened) if is_factored(design, family) else None
        system = Factored(basis.design, outputs) if basis else Iterated(design, outputs)
        ridge = Ridge(system, family, limits)
        self.x = np.einsum("ac,aj", family.contrasts, basis.expand(ridge.x) if basis else ridge.x)
        self.z, self.left_out, self.cavities = ridge.z, ridge.left_out, ridge.cavities[None]
        self.calibration, self.freedom = ridge.calibration, ridge.freedom
        self.noise_var, self.variances = ridge.noise_var, ridge.variances * ridge.noise_var
        self.residuals, self.converged = ridge.residuals, ridge.converged
        self.prior_matters, self.is_whitened = ridge.prior_matters, 0 in whitened
        self.can_score = family.has_noise or not ridge.prior_matters

        self._root = None
        if isinstance(system, Factored) and basis and basis.has_room:
            self._root = system.root() * math.sqrt(self.noise_var)

    def covariance(self, output: int) -> Covariance:
        if self._basis is None or self._root is None:
            return super().covariance(output)
        contrasts = self.family.contrasts[:, output]
        root, variances = np.einsum("a,iaj", contrasts, self._root), self.variances
        return self._basis.covariance(root, variances * (contrasts @ contrasts))

    def marginals(self, output: int) -> Marginals:
        if self._root is None:
            return super().marginals(output)
        return Marginals(self.x[output], self.covariance(output).diagonal)

    def _models(self, output: int) -> tuple[priors.Prior, likelihoods.Likelihood]:
        """Laplace's approximation. A class is a contrast with the rest, which is less free."""
        family, share = self.family, np.sum(self.family.contrasts[:, output] ** 2)
        curvature = family.conditional(self.z, output)[1] + FLAT
        noise_var = self.noise_var * share**2 / (family.weights * curvature)
        each = [priors.Gaussian(mean=0, var=own * share) for own in self.variances]
        return joined(self.design, each), likelihoods.Gaussian(self.z[output], var=noise_var)


class SparsePrior(Candidate):
    """A `Slab`. Its own few draws serve for predictions, but single entries need longer chains."""

    def __init__(self, dense: GaussianPrior, on_step: Callable[[], object]) -> None:
        super().__init__(design := dense.design, family := dense.family)
        # One entry at a time cannot find what only a difference of alike columns shows.
        freedom = dense.freedom / len(dense.x)
        is_determined = design.shape[1] < min(family.total / 2, 2 * freedom)
        slab = Slab(design, family, on_step, (dense.x, dense.noise_var) if is_determined else None)
        self.left_out, self.cavities = slab.leave_out(dense.cavities[0], freedom)
        self.x, self._dense = slab.x, dense
        self.can_score = family.has_noise and family.mean(self.cavities[0]) < SLIGHT_CAVITY
        slope = 1 / calibration.moderation(design, family, self.cavities)
        self.calibration = calibration.platt(family, self.left_out, design.one, slope)
        self._rate, variance, self.noise_var = slab.parameters
        self._variance, self._sites, self._draws = variance * self.noise_var, slab.sites, slab.draws

    def covariance(self, output: int) -> Covariance:
        offsets = np.tile(-self.x[output], (len(self._draws[output]), 1))
        for row, (mask, values) in zip(offsets, self._draws[output], strict=True):
            row[np.unpackbits(mask, count=len(row)).view(bool)] += values
        found = Covariance.from_factor(offsets / math.sqrt(len(offsets) - 1))
        found.independent[-1] = (
            self.noise_var / self._sites[output, 0].sum()
        )  # which the chain leaves out
        return found

    def marginals(self, output: int) -> Marginals:
        return Marginals(self.spread(output).mean, self.spread(output).var)

    def included(self, output: int) -> np.ndarray:
        """Chains cannot resolve columns that needed whitening, but its posterior can."""
        if not self._dense.is_whitened:
            return super().included(output)
        mean, var = self._dense.marginals(output)
        return np.where(mean**2 > CERTAIN**2 * var, 1.0, super().included(output))

    def _models(self, output: int) -> tuple[priors.Prior, likelihoods.Likelihood]:
        weights, field = self._sites[output]
        prior = priors.BernoulliGaussian(rate=self._rate, mean=0, var=self._variance)
        noise = likelihoods.Gaussian(field / weights, var=self.noise_var / weights)
        return joined(self.design, [prior]), noise


def is_factored(design: Design, family: Family) -> bool:
    return reduced_size(design) * len(family.contrasts) <= cost.MAX_FACTORED
