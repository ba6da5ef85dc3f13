"""Chains at fixed parameters that `solve` sweeps one step at a time, and counts the work of."""

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.parallel import even_bounds, over_chunks
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix, Products
from fastgamp.matrices.costs import PASS_WORK, dense_costs
from fastgamp.methods import Problem
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.clusters import CLUSTER_SIZE
from fastgamp.posteriors.sampling.sampler import Sampler
from fastgamp.posteriors.sampling.search import by_column, with_joint_effects
from fastgamp.posteriors.sampling.state import VISIT_WORK, Chains, Target

# The joint draws of similar columns may take the work of this many sweeps in each. The slowest
# errors are theirs to remove, so with fewer a run takes longer and ends further off.
CLUSTER_SWEEPS = 2.0
# A single search for similar columns may take the work of this many sweeps.
SEARCH_SWEEPS = 10
# It may take this much in any case, which is some milliseconds.
LEAST_SEARCH_WORK = 1e7
# An estimate is far off if its squared error in x is above this share of the posterior's variance.
MAX_X_BIAS = 1.0


def job_for(problem: Problem) -> Job:
    """Return the job of sampling a problem's posterior, whose seed is fixed."""
    return Job(problem.A, problem.layout, problem.threads, seed=0, effort=1.0, progress=False)


def sweep_work(A: Matrix, has_clusters: bool = True) -> float:
    """Return the most that one chain's sweep takes. It reads a dense copy of an operator."""
    costs = A.costs if A.is_stored else dense_costs(A.shape)
    single_site = costs.product - PASS_WORK + VISIT_WORK * A.shape[1]
    return (1 + has_clusters * CLUSTER_SWEEPS) * single_site


class Sweeper:
    """Chains that start at `centre`, and their work, which counts on the problem's meter.

    Attributes
    ----------
    chains : Chains
    clusters : ndarray
        The members of each group of similar columns that a sweep also draws jointly.
    products : Products
        With the copy of A that the chains read.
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

    def joint_effects(self, target: Target, x: np.ndarray, x_var: np.ndarray) -> np.ndarray | None:
        """Return the effects that only show together, if the estimate x is far off without them."""
        work = self._search_work(SEARCH_SWEEPS)
        moved = with_joint_effects(self._A, target, x, work, self._sampler.search)
        if moved is x:
            return None
        excess = abs(moved - x) ** 2 - MAX_X_BIAS * x_var
        return moved - x if dot(self.data_precision(target), excess) > 0 else None

    def find_clusters(self, target: Target, sweeps: float) -> None:
        """Renew the `clusters`, for the work of so many sweeps."""
        work = self._search_work(sweeps)
        self.clusters = self._sampler.find_clusters(target, work)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"clusters": self.clusters, "search": self._sampler.search.to_arrays()}

    def restore(self, saved: Saved) -> None:
        """Go on from what `to_arrays` stored. Its indices are checked, since kernels take them."""
        shape = saved["clusters"].size // CLUSTER_SIZE, CLUSTER_SIZE
        self.clusters = saved.like("clusters", np.zeros(shape, np.int32))
        indices = [self.clusters]
        if "search" in saved:
            saved.under("search").fill(self._sampler.search.to_arrays())
            indices.append(saved["search.partners"])
        if any(np.any((each < -1) | (each >= self._A.shape[1])) for each in indices):
            raise ValueError("the file is damaged: its clusters do not fit the problem")

    def data_precision(self, target: Target) -> np.ndarray:
        """Return the precision that the rows give each entry, if all the others are known."""
        return self.products.backward(0.0, target.weights)[1]

    def aim_at(self, target: Target) -> None:
        """Set the density that the next sweeps draw from."""
        count = len(self.chains.x)
        bounds = even_bounds(count, min(self._threads, count))
        task = self._sampler.task(target, self.clusters, CLUSTER_SWEEPS)
        self._advance = over_chunks(task, bounds, self._threads)
        self._meter.sweeps += 1

    def sweep(self) -> Pair:
        """Sweep each chain, and return the conditional moments of x about the centre."""
        chains = self.chains
        chains.sums[:] = 0
        self._advance()
        self._meter.sweeps += len(chains.x)
        further_work = (
            sweep_work(self._A, has_clusters=len(self.clusters) > 0) - self._A.costs.product
        )
        self._meter.other_work += len(chains.x) * max(further_work, 0)
        return chains.sums[:, :, 1], chains.sums[:, :, 2].real

    def _search_work(self, sweeps: float) -> float:
        """Return the work of a search. Like a Gram matrix, it counts as one pass over A."""
        self._meter.sweeps += 1
        work = max(sweeps * self._A.costs.product, LEAST_SEARCH_WORK)
        self._meter.other_work += work
        return work
