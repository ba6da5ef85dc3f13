"""A design under one prior: its mean at once, and its uncertainty when that is asked for."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.gaussian import CholeskySystem
from fastgamp.linalg import blas
from fastgamp.regression import calibration
from fastgamp.regression.bases import Basis, whitened
from fastgamp.regression.calibration import Calibration
from fastgamp.regression.design import COLLINEAR_GROUP, FLAT_PRECISION, Design
from fastgamp.regression.families import Family
from fastgamp.regression.mode import should_factorise
from fastgamp.regression.posterior import MAX_FACTOR_ENTRIES, Models, OutputPosterior, joint_prior
from fastgamp.regression.predictor import Covariance
from fastgamp.regression.ridge import Limits, Ridge
from fastgamp.regression.slab import Slab
from fastgamp.solver.result import Result, has_messages, messages_of
from fastgamp.solver.solver import Solver, run_to_end

# Above this mean cavity, over the noise variance, a chain's leverages are too even to give a score.
SLIGHT_CAVITY = 0.15
# The errors of predictions are from so many further chains, of which about so many draws are kept.
RERUNS = 6
KEPT_DRAWS = 100
# A chain is lost if its mode's evidence is so many nats below another's.
LOST_EVIDENCE = 8.0
# Under a given prior, each of several classes has at most so many turns.
MAX_TURNS = 30


class Marginals(NamedTuple):
    """The posterior mean and variance of each coefficient of one output."""

    mean: np.ndarray
    var: np.ndarray


class _Run(NamedTuple):
    """What is kept of a `Slab` for the errors of predictions."""

    noise_var: float
    log_evidence: float
    draws: list[list[tuple[np.ndarray, np.ndarray]]]

    @classmethod
    def of(cls, slab: Slab) -> "_Run":
        return cls(slab.parameters.noise_var, slab.log_evidence(), slab.draws)


class Candidate(ABC):
    """A fit of the design under one prior.

    Attributes
    ----------
    x : ndarray
        The coefficients, with a row for each output.
    left_out, cavities : ndarray
        The mean and the variance of each z without its row. The second is over that of the noise.
    calibration : Calibration
        That of those predictions.
    can_score : bool
        Whether, given many rows, those are near enough to what refitting would give.
    averages_noise : bool
        Whether its `marginals` allow for the error of the noise's estimate.
    prior_var : ndarray
        The prior's variance in each group.
    noise_var : float
    residuals : list of float
        Those of the steps that `tol` ends.
    converged : bool
    """

    x: np.ndarray
    left_out: np.ndarray
    cavities: np.ndarray
    calibration: Calibration
    can_score = False
    averages_noise = False
    prior_var: np.ndarray
    noise_var: float
    residuals: list[float]
    converged: bool

    def __init__(self, design: Design, family: Family) -> None:
        self.design = design
        self.family = family
        self._posteriors: dict[int, OutputPosterior] = {}

    def covariance(self, output: int) -> Covariance:
        """Return the covariance of one output's coefficients."""
        return self._posterior(output).covariance

    def marginals(self, output: int) -> Marginals:
        """Return the moments of one output's coefficients."""
        return Marginals(self.x[output], self._posterior(output).var)

    def inclusion_prob(self, output: int) -> np.ndarray:
        """Return the probability that each of one output's coefficients is not zero."""
        return self._posterior(output).inclusion_prob

    @property
    def centre(self) -> np.ndarray:
        """The mean that goes with the `covariance`, which may be a better one than x."""
        return self.x

    @property
    def typical_noise_var(self) -> float:
        """The noise variance that goes with the `covariance`."""
        return self.noise_var

    @property
    def left_out_var(self) -> np.ndarray:
        """In a regression, the squared error to expect of each z without its row."""
        return self.cavities[0] * self.noise_var

    def _posterior(self, output: int) -> OutputPosterior:
        if output not in self._posteriors:
            self._posteriors[output] = self._new_posterior(output)
        return self._posteriors[output]

    @abstractmethod
    def _new_posterior(self, output: int) -> OutputPosterior:
        """Return one output's posterior, if the others are as they were found."""


class GaussianPrior(Candidate):
    """The fit under a Gaussian prior that `Ridge` learns.

    Attributes
    ----------
    z : ndarray
    effective_dof : float
    prior_matters : bool
        As in `Ridge`.
    whitened : Replacement, optional
        That of the design's collinear columns.
    """

    def __init__(self, design: Design, family: Family, limits: Limits) -> None:
        super().__init__(design, family)
        factorise = should_factorise(design, family)
        self.whitened = whitened(design)
        self._basis = Basis(design, self.whitened, rotate=factorise)
        ridge = Ridge(self._basis.regressors, family, limits, factorise)
        self.x = self._basis.expand(np.einsum("ac,ja", family.contrasts, ridge.mode.x))
        self.z = ridge.mode.z
        self.left_out = ridge.left_out
        self.cavities = ridge.cavities
        self.calibration = ridge.calibration
        self.can_score = family.has_noise or not ridge.prior_matters
        self.noise_var = ridge.noise_var
        self.prior_var = ridge.relative_var * ridge.noise_var
        self.residuals = ridge.residuals
        self.converged = ridge.converged
        self.effective_dof = ridge.effective_dof
        self.prior_matters = ridge.prior_matters

        self._factor = None  # of the covariance in the basis, by column and then by contrast
        system = ridge.mode.system
        factor_entries = self._basis.regressors.shape[1] * design.shape[1]
        if isinstance(system, CholeskySystem) and factor_entries <= MAX_FACTOR_ENTRIES:
            factor = system.factor.inverse_root * math.sqrt(self.noise_var)
            self._factor = factor.reshape(len(factor), *ridge.mode.x.shape)

    def covariance(self, output: int) -> Covariance:
        if self._factor is None:
            return super().covariance(output)
        contrasts = self.family.contrasts[:, output]
        factor = np.einsum("rja,a->rj", self._factor, contrasts)
        return self._basis.covariance(factor, self.prior_var * (contrasts @ contrasts))

    def marginals(self, output: int) -> Marginals:
        if self._factor is None:
            return super().marginals(output)
        return Marginals(self.x[output], self.covariance(output).diagonal)

    def _new_posterior(self, output: int) -> OutputPosterior:
        """Return Laplace's approximation."""
        family = self.family
        # One of several classes is a contrast with the rest, and so is less free by this share.
        share = np.sum(family.contrasts[:, output] ** 2)
        curvature = family.slopes(self.z)[1][output] + FLAT_PRECISION
        noise_var = self.noise_var * share**2 / (family.weights * curvature)
        likelihood = likelihoods.Gaussian(self.z[output], var=noise_var)
        group_priors = [priors.Gaussian(mean=0, var=var * share) for var in self.prior_var]
        return OutputPosterior(
            self.design, self.x[output], Models(likelihood, group_priors), whitened=self.whitened
        )


class SparsePrior(Candidate):
    """The fit under a spike-and-slab prior that `Slab` learns, given that under a Gaussian one.

    One short chain serves for predictions, but may have stayed in one mode. So their errors are
    from several more. Single coefficients need the long chains of `fastgamp.posterior`, which
    average over the prior's parameters and the noise.
    """

    def __init__(
        self, dense: GaussianPrior, averages_prior: bool, on_step: Callable[[], object]
    ) -> None:
        design = dense.design
        family = dense.family
        super().__init__(design, family)
        self._averages_prior = averages_prior
        self._whitened = dense.whitened
        self._collinear_var = dense.prior_var[COLLINEAR_GROUP:]
        # Moving one entry at a time cannot find what only a difference of alike columns shows. So
        # if the data determine most coefficients, the chain starts from the dense ones.
        dense_dof = dense.effective_dof / len(dense.x)
        is_determined = design.shape[1] < min(family.total_weight / 2, 2 * dense_dof)
        start = (dense.x, dense.noise_var) if is_determined else None
        self._new_slab = functools.partial(
            Slab, design, family, start, dense.whitened, self._collinear_var.sum()
        )
        slab = self._new_slab(on_step)
        self.x = slab.x
        self.left_out, self.cavities = slab.leave_out(dense.cavities[0], dense_dof)
        self.can_score = family.has_noise and family.mean(self.cavities[0]) < SLIGHT_CAVITY
        slope = 1 / calibration.moderation(design, family, self.cavities)
        self.calibration = calibration.platt(family, self.left_out, design.intercept, slope)
        self._rate, relative_var, self.noise_var = slab.parameters
        self._slab_var = relative_var * self.noise_var
        self._sites = slab.sites
        self._first_run = _Run.of(slab)

    @property
    def averages_noise(self) -> bool:  # type: ignore[override]
        is_asked = self._averages_prior and self.family.has_noise
        return is_asked and self._posterior(0).averaged_rows is not None

    @functools.cached_property
    def centre(self) -> np.ndarray:
        if not self._averages_prior:  # there is then one chain, and x is its mean
            return self.x
        return np.array([self._draws(output).mean(axis=0) for output in range(len(self.x))])

    def covariance(self, output: int) -> Covariance:
        deviations = self._draws(output)
        deviations -= self.centre[output]
        deviations /= math.sqrt(len(deviations) - 1)
        covariance = Covariance.from_factor(deviations)
        # The chain keeps the intercept at its mean given the rest.
        covariance.independent[-1] = self.typical_noise_var / self._sites[output, 0].sum()
        return covariance

    @property
    def typical_noise_var(self) -> float:
        return float(np.mean([run.noise_var for run in self._runs]))

    def marginals(self, output: int) -> Marginals:
        posterior = self._posterior(output)
        return Marginals(posterior.mean, posterior.var)

    @property
    def left_out_var(self) -> np.ndarray:
        """That of the long chains. A short one that stays in one mode flatters itself."""
        posterior = self._posterior(0)
        rows = posterior.averaged_rows
        if rows is None:
            return super().left_out_var
        return rows.cavity + self.design.times(posterior.mean - self.x[0]) ** 2

    def _draws(self, output: int) -> np.ndarray:
        """Return as rows some draws of one output's coefficients, from all the `_runs`."""
        packed = [draw for run in self._runs for draw in run.draws[output]]
        packed = packed[:: max(len(packed) // KEPT_DRAWS, 1)]
        draws = np.zeros((len(packed), self.design.shape[1]))
        for row, (mask, values) in zip(draws, packed, strict=True):
            row[np.unpackbits(mask, count=len(row)).view(bool)] = values
        return draws

    @functools.cached_property
    def _runs(self) -> list[_Run]:
        """The fit's chain and more like it, but for those that are lost in a far poorer mode.

        Unlike the long chains' draws, theirs change with no unit, order or storage.
        """
        with blas.within_quota():
            reruns = RERUNS if self._averages_prior else 0
            slabs = (self._new_slab(lambda: None, seed=seed + 1) for seed in range(reruns))
            runs = [self._first_run, *map(_Run.of, slabs)]
        best = max(run.log_evidence for run in runs)
        return [run for run in runs if run.log_evidence > best - LOST_EVIDENCE]

    def _new_posterior(self, output: int) -> OutputPosterior:
        weights, weighted_mean = self._sites[output]
        y = weighted_mean / weights
        noise = likelihoods.Gaussian(y, var=self.noise_var, weights=weights)
        unknown_noise = likelihoods.Gaussian(y, weights=weights) if self.family.has_noise else noise
        slab = priors.BernoulliGaussian(rate=self._rate, mean=0, var=self._slab_var)
        collinear = [priors.Gaussian(mean=0, var=var) for var in self._collinear_var]
        learned = Models(noise, [slab, *collinear])
        if not self._averages_prior:
            return OutputPosterior(self.design, self.x[output], learned, whitened=self._whitened)
        given = Models(unknown_noise, [priors.BernoulliGaussian(mean=0), *collinear])
        return OutputPosterior(self.design, self.x[output], learned, given, self._whitened)


class GivenPrior(Candidate):
    """The fit by `Solver`, with a copy of the user's prior for each group. Classes take turns."""

    def __init__(self, design: Design, family: Family, limits: Limits, prior: priors.Prior) -> None:
        super().__init__(design, family)
        if prior.is_complex:
            raise ValueError("a linear model's prior must be real")
        self._limits = limits
        self._prior = joint_prior(design, [prior] * design.group_count)
        self._learns_unit = prior.learns
        self._results: dict[int, Result] = {}
        self.residuals = []
        is_settled = self._take_turns()

        results = list(self._results.values())
        self.converged = is_settled and all(result.converged for result in results)
        self.x = np.array([result.x for result in results])
        noise_var = float(results[0].likelihood.noise().var)
        self.noise_var = noise_var if family.has_noise else 1.0
        row_messages = [messages_of(result)[0] for result in results]
        self.left_out = np.array([message.denoiser_input for message in row_messages])
        self.cavities = np.array([message.cavity for message in row_messages]) / noise_var
        unit = 1.0 if family.has_noise else math.sqrt(noise_var)  # a probit's is its noise
        slope = 1 / (unit * calibration.moderation(design, family, self.cavities))
        self.calibration = calibration.with_slope(family, self.left_out, slope)

    @functools.cached_property
    def prior_var(self) -> np.ndarray:  # type: ignore[override]
        design = self.design
        variances = [result.prior.known_moments()[1] for result in self._results.values()]
        by_column = np.mean([np.resize(var, design.shape[1]) for var in variances], axis=0)
        return design.sum_by_group(by_column) / np.maximum(design.group_sizes, 1)

    @property
    def effective_dof(self) -> float:
        """The sum of the rows' leverages."""
        curvature = self.family.slopes(self.design.times(self.x))[1]
        odds = self.family.weights * curvature * self.cavities
        return float(np.sum(odds / (1 + odds)))

    def _take_turns(self) -> bool:
        """Solve for each output given the others, again and again. Return True if z settles."""
        design = self.design
        limits = self._limits
        intercepts = self.family.null_intercepts() * design.table.has_intercept
        z = np.repeat(intercepts[:, None], design.shape[0], axis=1)
        for _ in range(min(limits.max_iter, MAX_TURNS)):
            last = z.copy()
            for output in range(len(z)):
                self._results[output] = self._solve(z, output)
                z[output] = design.times(self._results[output].x)
            if np.var(z - last, axis=0).sum() <= limits.tol * np.var(z, axis=0).sum():
                return True
        return False

    def _solve(self, z: np.ndarray, output: int) -> Result:
        limits = self._limits
        likelihood = self.family.output_likelihood(z, output, self._learns_unit)
        problem = self.design, self._prior, likelihood
        start = self._results.get(output)
        solver = Solver(*problem, tol=limits.tol, max_iter=limits.max_iter, init=start)
        result = run_to_end(solver, limits.on_step)
        if not has_messages(result):
            result = run_to_end(Solver(*problem, max_iter=1))  # one step still gives a posterior
        self.residuals = max(self.residuals, result.history.residual.tolist(), key=len)
        return result

    def _new_posterior(self, output: int) -> OutputPosterior:
        result = self._results[output]
        learned = Models(result.likelihood, result.prior)
        return OutputPosterior(
            self.design, self.x[output], learned, Models(result.likelihood, self._prior)
        )
