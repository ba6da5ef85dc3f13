"""The uncertainty of one output's coefficients, where no factorisation of the fit gives it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgamp import priors
from fastgamp.common import Entries
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg import blas
from fastgamp.matrices import Standardised, prepare
from fastgamp.matrices.entries import ALL
from fastgamp.methods import State
from fastgamp.methods.base import GivenModels
from fastgamp.model.base import Message
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.chains import sample_posterior
from fastgamp.posteriors.sampling.sampled import SampledPosterior
from fastgamp.regression.bases import Basis, Replacement
from fastgamp.regression.design import FLAT_GROUP, Design, Regressors
from fastgamp.regression.predictor import Covariance
from fastgamp.solver.posterior import POSTERIOR_TOL, posterior_of
from fastgamp.solver.result import has_messages, messages_of
from fastgamp.solver.solver import Solver, run_to_end

# The solve that a posterior goes on from takes at most so many steps.
MAX_SOLVER_STEPS = 50
# The factor of a covariance may have so many entries, which take 40 MB.
MAX_FACTOR_ENTRIES = 5e6
# The range of its draws, which give a standard deviation to between 7% and 2.5%.
LEAST_DRAWS = 96
MAX_DRAWS = 800
# Within that range, their count times that of the stored entries is at most this.
MAX_DRAW_WORK = 2e8


class Models(NamedTuple):
    """A likelihood, and the prior of all columns or that of each group."""

    likelihood: Likelihood
    prior: priors.Prior | Sequence[priors.Prior]

    def of(self, regressors: Regressors) -> GivenModels:
        """Return the likelihood and the prior of all columns."""
        if isinstance(self.prior, priors.Prior):
            return self.likelihood, self.prior
        return self.likelihood, joint_prior(regressors, self.prior)


class OutputPosterior:
    """The `mean` and the `var` of x by `fastgamp.posterior`.

    Parameters
    ----------
    design : Design
    start : ndarray
        It is near the mean.
    learned : Models
        They have nothing left to learn.
    given : Models, optional
        The same before they learned. Markov chains average over what these leave open.
    whitened : Replacement, optional
        The prior is on its coefficients, and all figures are of the design's.
    """

    def __init__(
        self,
        design: Design,
        start: np.ndarray,
        learned: Models,
        given: Models | None = None,
        whitened: Replacement | None = None,
    ) -> None:
        self._basis = Basis(design, whitened, rotate=False)
        regressors = self._basis.regressors
        if whitened:
            unchanged = np.append(self._basis.unchanged, -1)
            start = np.append(_coordinates(design, whitened, start), start[unchanged])
        entries, self._offsets = _written_out(regressors)
        start = np.append(start[:-1], start[-1] - start[:-1] @ self._offsets)
        job = Job(prepare(entries), Layout(False), regressors.threads, 0, 1.0, None)
        self._posterior = _found(job, start, learned.of(regressors), given and given.of(regressors))

        mean = self._posterior.mean
        mean = np.append(mean[:-1], mean[-1] + mean[:-1] @ self._offsets)
        self.mean = self._basis.expand(mean[None])[0]
        self.var = self._by_column(self._posterior.var)
        if whitened:
            block = self._posterior.covariance(np.arange(len(whitened.groups)))
            self.var[whitened.columns] = np.sum(whitened.expand(_factor_of(block)) ** 2, axis=0)
        affordable = MAX_DRAW_WORK / (regressors.costs.entries + 1)
        affordable = min(affordable, MAX_FACTOR_ENTRIES / len(start))
        self._draw_count = int(np.clip(affordable, LEAST_DRAWS, MAX_DRAWS))

    @property
    def averaged_rows(self) -> Message[Likelihood] | None:
        """The rows' cavities and their typical likelihood, if chains have averaged over that."""
        posterior = self._posterior
        with blas.within_quota():
            return posterior.row_message if isinstance(posterior, SampledPosterior) else None

    @functools.cached_property
    def inclusion_prob(self) -> np.ndarray:
        """The probability that each entry is not zero, or NaN if the prior is only a denoiser."""
        try:
            return self._by_column(self._posterior.inclusion_prob())
        except ValueError:
            return np.full(len(self.mean), np.nan)

    @functools.cached_property
    def covariance(self) -> Covariance:
        """The covariance of some draws, or the whole if that is no larger than they may be."""
        n = len(self._posterior.mean)
        if n <= MAX_DRAWS:
            factor = _factor_of(self._posterior.covariance(np.arange(n)))
        else:
            deviations = self._posterior.sample(self._draw_count) - self._posterior.mean
            factor = deviations / math.sqrt(self._draw_count)
        factor[:, -1] += factor[:, :-1] @ self._offsets
        return Covariance.from_factor(self._basis.expand(factor))

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each of the design's columns, with 1 for those that are whitened."""
        unchanged = np.append(self._basis.unchanged, -1)
        placed = np.ones(len(self.mean))
        placed[unchanged] = values[-len(unchanged) :]
        return placed


def _found(
    job: Job, start: np.ndarray, learned: GivenModels, given: GivenModels | None
) -> Posterior:
    """Return the posterior after a short solve. What was learned is not taken as known."""
    likelihood, prior = learned
    is_averaged = given and any(model.learns for model in given) and job.should_sample(prior)
    solver = Solver(
        job.A,
        prior,
        likelihood,
        method="gamp" if is_averaged else "auto",  # since chains need only a rough start
        init=State(x=start),
        tol=POSTERIOR_TOL,
        max_iter=MAX_SOLVER_STEPS,
    )
    result = run_to_end(solver)
    if not (given and is_averaged):
        return posterior_of(job, result)
    if not has_messages(result):
        result = run_to_end(Solver(job.A, prior, likelihood, method="gamp", max_iter=1))
    return sample_posterior(job, messages_of(result), given)


def joint_prior(regressors: Regressors, group_priors: Sequence[priors.Prior]) -> priors.Blocks:
    """Return the prior of all columns, given that of each group. An empty flat column gets 0."""
    groups = regressors.groups
    is_empty = np.append(regressors.scales, regressors.intercept) == 0
    blocks = [(groups == group, prior) for group, prior in enumerate(group_priors)]
    blocks.append(((groups == FLAT_GROUP) & ~is_empty, priors.Uniform()))
    blocks.append(((groups == FLAT_GROUP) & is_empty, priors.Gaussian(mean=0, var=0)))
    return priors.Blocks([(np.flatnonzero(mask), prior) for mask, prior in blocks if mask.any()])


def _coordinates(design: Design, whitened: Replacement, x: np.ndarray) -> np.ndarray:
    """Return the coefficients of the whitened columns that give the same z as their part of x."""
    part = np.zeros_like(x)
    part[whitened.columns] = x[whitened.columns]
    return design.weights * design.times(part) @ whitened.entries / design.weights.sum()


def _written_out(regressors: Regressors) -> tuple[Entries, np.ndarray]:
    """Return a copy in double precision, and its columns' means in units of the last column.

    A sparse copy is not centred, so its intercept lacks the product of those means with x.
    """
    centres = regressors.centres
    scales = regressors.scales
    if not regressors.is_sparse:
        return regressors.take_columns(ALL), np.zeros_like(centres)
    uncentred = Standardised(regressors.source, 0 * centres, scales, regressors.intercept)
    return uncentred.take_columns(ALL), centres * scales / (regressors.intercept or 1)


def _factor_of(covariance: np.ndarray) -> np.ndarray:
    """Return an F with ``F^T F = covariance``, which may be singular and in mixed units."""
    variances = covariance.diagonal()
    units = np.sqrt(np.where(variances > 0, variances, 1))
    values, vectors = np.linalg.eigh(covariance / units / units[:, None])
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * units
