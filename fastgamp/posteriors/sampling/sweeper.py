"""Chains at fixed parameters that `solve` sweeps one step at a time, and counts the work of."""

import numpy as np

from fastgamp.common import Pair
from fastgamp.kernels.parallel import even_bounds, over_chunks
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Products
from fastgamp.methods import Problem
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.clusters import CLUSTER_SIZE
from fastgamp.posteriors.sampling.sampler import Sampler
from fastgamp.posteriors.sampling.search import LEAST_SEARCH_WORK, by_column, with_joint_effects
from fastgamp.posteriors.sampling.state import Chains, Target

# The joint draws of similar columns may take the work of this many sweeps in each. The slowest
# errors are theirs to remove, so with fewer a run takes longer and ends further off.
CLUSTER_SWEEPS = 5.0
# A single search for similar columns may take the work of this many sweeps.
SEARCH_SWEEPS = 10
# An estimate is far off if its squared error in x is above this share of the posterior's variance.
MAX_X_BIAS = 1.0


def job_for(problem: Problem) -> Job:
    """Return the job of sampling a problem's posterior, whose seed is fixed."""
    return Job(problem.A, problem.layout, problem.threads, seed=0, effort=1.0, progress=False)


class Sweeper:
    """Chains that start at `centre`, and their work, which counts on the problem's meter.

    Attributes
    ----------
    chains : Chains
    clusters : ndarray
        The members of each group of similar columns that a sweep also draws jointly.
    products : Products
        With the copy of A that the chains read.
    most_work : float
        The most that one chain's sweep may take, with its clusters.
    """

    def __init__(self, problem: Problem, centre: np.ndarray, count: int) -> None:
        self._A, _ = by_column(job_for(problem).explicit_A)
        self._meter = problem.meter
        self._threads = problem.threads
        self._meter.sweeps += 1 if problem.A.has_columns else min(problem.A.shape)
        offsets = np.zeros((count, len(centre)))
        self.chains = Chains.around(centre, offsets, 1, np.random.default_rng(0))
        self.chains.sweeps_per_call[0] = 1
        self.clusters = np.zeros((0, CLUSTER_SIZE), np.int32)
        self.products = Products(self._A, problem.layout.is_complex, problem.threads, self._meter)
        self._sampler = Sampler(self._A, self.chains)
        self.most_work = (1 + CLUSTER_SWEEPS) * self._sampler.work

    def joint_effects(self, target: Target, x: np.ndarray, x_var: np.ndarray) -> np.ndarray | None:
        """Return the effects that only show together, if the estimate x is far off without them."""
        work = self._search_work(SEARCH_SWEEPS)
        moved = with_joint_effects(self._A, target, x, work)
        if moved is x:
            return None
        excess = abs(moved - x) ** 2 - MAX_X_BIAS * x_var
        return moved - x if dot(self.data_precision(target), excess) > 0 else None

    def find_clusters(self, target: Target, sweeps: float) -> None:
        """Renew the `clusters`, for the work of so many sweeps."""
        work = self._search_work(sweeps)
        # A sampler remembers its searches, which a resumed run could not.
        self.clusters = Sampler(self._A, self.chains).find_clusters(target, work)

    def data_precision(self, target: Target) -> np.ndarray:
        """Return the precision that the rows give each entry, if all the others are known."""
        return self.products.backward(0.0, target.weights)[1]

    def aim_at(self, target: Target) -> None:
        """Set the density that the next sweeps draw from."""
        count = len(self.chains.x)
        bounds = even_bounds(count, min(self._threads, count))
        task = self._sampler.task(target, self.clusters, CLUSTER_SWEEPS)
        self._advance = over_chunks(task, bounds, int(count * self._sampler.work), self._threads)
        self._meter.sweeps += 1

    def sweep(self) -> Pair:
        """Sweep each chain, and return the conditional moments of x about the centre."""
        chains = self.chains
        chains.sums[:] = 0
        self._advance()
        self._meter.sweeps += len(chains.x)
        return chains.sums[:, :, 1], chains.sums[:, :, 2].real

    def _search_work(self, sweeps: float) -> float:
        """Return the work of a search. Like a Gram matrix, it counts as one pass over A."""
        self._meter.sweeps += 1
        return max(sweeps * self._A.costs.product, LEAST_SEARCH_WORK)
