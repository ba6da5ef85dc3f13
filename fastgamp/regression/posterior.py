"""The uncertainty of one output's coefficients, where no factorisation of the fit gives it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastgamp import priors
from fastgamp.common import Entries
from fastgamp.kernels.planes import Layout
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Standardised, prepare
from fastgamp.matrices.entries import ALL
from fastgamp.methods import State
from fastgamp.posteriors.job import Job
from fastgamp.regression.bases import Basis, Replacement
from fastgamp.regression.design import FLAT_GROUP, Design, Regressors
from fastgamp.regression.predictor import Covariance
from fastgamp.solver.posterior import POSTERIOR_TOL, posterior_of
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


class OutputPosterior:
    """The `mean` and the `var` of x by `fastgamp.posterior`, from a `start` that is near the mean.

    Parameters
    ----------
    design : Design
    prior : Prior or list of Prior
        That of all columns, or that of each group.
    likelihood : Likelihood
    start : ndarray
    whitened : Replacement, optional
        The prior is on its coefficients, and all figures are of the design's.
    """

    def __init__(
        self,
        design: Design,
        prior: priors.Prior | Sequence[priors.Prior],
        likelihood: Likelihood,
        start: np.ndarray,
        whitened: Replacement | None = None,
    ) -> None:
        self._basis = Basis(design, whitened, rotate=False)
        regressors = self._basis.regressors
        if not isinstance(prior, priors.Prior):
            prior = joint_prior(regressors, prior)
        if whitened:
            unchanged = np.append(self._basis.unchanged, -1)
            start = np.append(_coordinates(design, whitened, start), start[unchanged])
        entries, self._offsets = _written_out(regressors)
        A = prepare(entries)
        start = np.append(start[:-1], start[-1] - start[:-1] @ self._offsets)
        solver = Solver(
            A, prior, likelihood, init=State(x=start), tol=POSTERIOR_TOL, max_iter=MAX_SOLVER_STEPS
        )
        job = Job(A, Layout(False), regressors.threads, 0, 1.0, None)
        self._posterior = posterior_of(job, run_to_end(solver))
        self.mean = self._basis.expand(self._posterior.mean[None])[0]
        self.var = self._by_column(self._posterior.var)
        if whitened:
            block = self._posterior.covariance(np.arange(len(whitened.groups)))
            self.var[whitened.columns] = np.sum(whitened.expand(_factor_of(block)) ** 2, axis=0)
        affordable = MAX_DRAW_WORK / (regressors.costs.entries + 1)
        affordable = min(affordable, MAX_FACTOR_ENTRIES / len(start))
        self._draw_count = int(np.clip(affordable, LEAST_DRAWS, MAX_DRAWS))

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
