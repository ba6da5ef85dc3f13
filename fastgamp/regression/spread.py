"""A design's uncertainty by `posterior`, where no small factorisation gives it."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.common import Entries
from fastgamp.gaussian import cost
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import Standardised, prepare
from fastgamp.methods import State
from fastgamp.posteriors.choice import POSTERIOR_TOL, posterior_of
from fastgamp.posteriors.gaussian import PROBES
from fastgamp.posteriors.job import Job
from fastgamp.regression.design import FREE, Design
from fastgamp.regression.predictor import Covariance
from fastgamp.solver.solver import Solver, finished

# Of LEAST_SWEEPS, DRAWS, DRAW_ENTRIES: draws are kept by each chain; 60 MB in all.
DRAW_ENTRIES = 5e6
# Of the solve from which a posterior goes on.
SPREAD_STEPS = 50
# For a covariance: the most, and those times A's entries.
SPREAD_DRAWS = 800
SPREAD_WORK = 2e8


class Spread:
    """The `mean` and `var` of x under models that have nothing left to learn, from near `start`."""

    def __init__(
        self, design: Design, prior: priors.Prior, noise: likelihoods.Likelihood, start: np.ndarray
    ) -> None:
        entries, self._shifts = _written_out(design)
        job = Job(A := prepare(entries), Layout(False), design.threads, 0, 1.0, None)
        start = np.append(start[:-1], start[-1] - start[:-1] @ self._shifts)
        tol, steps = POSTERIOR_TOL, SPREAD_STEPS
        solver = Solver(A, prior, noise, init=State(x=start), tol=tol, max_iter=steps)
        self._posterior = found = posterior_of(job, finished(solver))
        self.mean, self.var = found.mean, found.var
        work = len(design.table.arrays.values) + 1
        affordable = min(SPREAD_WORK / work, DRAW_ENTRIES / len(start))
        self._count = int(np.clip(affordable, PROBES, SPREAD_DRAWS))

    @functools.cached_property
    def included(self) -> np.ndarray:
        try:
            return self._posterior.inclusion_prob()
        except ValueError:  # a prior that is only a denoiser
            return np.full(len(self.mean), np.nan)

    @functools.cached_property
    def covariance(self) -> Covariance:
        """The whole of a small one, and else that of some draws."""
        if len(self.mean) <= cost.MAX_FACTORED:
            whole = self._posterior.covariance(np.arange(len(self.mean)))
            sizes = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))
            values, vectors = np.linalg.eigh(whole / sizes / sizes[:, None])
            factor = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * sizes
        else:
            factor = (self._posterior.sample(self._count) - self.mean) / math.sqrt(self._count)
        factor[:, -1] += factor[:, :-1] @ self._shifts
        return Covariance.from_factor(factor)


def _written_out(design: Design) -> tuple[Entries, np.ndarray]:
    """Return a copy in double precision, and its columns' means: a sparse one is not centred."""
    if not design.is_sparse:
        return design.take_columns(slice(None)), np.zeros_like(design.centres)
    uncentred = Standardised(design.table, 0 * design.centres, design.scales, design.intercept)
    shifts = design.centres * design.scales / (design.intercept or 1)
    return uncentred.take_columns(slice(None)).tocsr(), shifts  # type: ignore[union-attr]


def joined(design: Design, each: Sequence[priors.Prior]) -> priors.Blocks:
    """The prior of all columns, from that of each label."""
    is_empty = np.append(design.scales, design.one) == 0
    rest = (priors.Uniform(), ~is_empty), (priors.Gaussian(mean=0, var=0), is_empty)
    blocks = [(design.labels == label, prior) for label, prior in enumerate(each)]
    blocks += [((design.labels == FREE) & where, prior) for prior, where in rest]
    return priors.Blocks([(np.flatnonzero(where), prior) for where, prior in blocks if where.any()])
