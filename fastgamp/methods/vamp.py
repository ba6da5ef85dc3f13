"""Vector AMP: expectation propagation with one precision for all of x, and one for all of z.

Only the ratio of those two changes from step to step, so A's spectrum is found once.
"""

import numpy as np

from fastgamp.common import Pair, Reals
from fastgamp.gaussian import GaussianSystem, Request, choose
from fastgamp.gaussian.system import cavity
from fastgamp.linalg.vectors import reciprocal
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Snapshot
from fastgamp.methods.ep import Ep, Sites
from fastgamp.methods.problem import Problem
from fastgamp.methods.sites import CONVEX_MARGIN
from fastgamp.methods.work import unfused_step_work
from fastgamp.model.base import Model

# The steps of a usual run, over which an eigendecomposition is repaid.
USUAL_STEPS = 50
# Each solve corrects the last step's answer, so it need only cut its residual by one of these.
SOLVE_REDUCTION = 0.01
HASTY_REDUCTION = 0.1
# By conjugate gradients that takes about so many steps, on average over a run.
USUAL_SOLVE_STEPS = 7


class TiedSites(Sites):
    """Sites whose values are one multiple of ``1 / weights``, wherever the weights are not 0."""

    def __init__(self, model: Model, weights: np.ndarray, is_exact: bool) -> None:
        super().__init__(model, len(weights))
        self.weights = weights
        self.is_exact = is_exact

    def pooled(self, derivatives: np.ndarray) -> np.ndarray:
        return derivatives if self.is_exact else _levelled(derivatives, self.weights)

    def tied(self, values: np.ndarray) -> np.ndarray:
        return _levelled(values, reciprocal(self.weights))


class Vamp(Ep):
    """VAMP on columns of equal norms. The rows are scaled too, unless their noise is Gaussian.

    With Gaussian noise and an exact spectrum, each row gets its own cavity.
    """

    name = "vamp"
    needs = (ONE_PROCESS, FREE_DAMPING, FREE_STEPS)
    factorises_often = False

    row_sites: TiedSites
    column_sites: TiedSites

    @classmethod
    def price(cls, problem: Problem) -> float:
        A = problem.A
        request = _request(
            problem, (np.ones(1), np.ones(1))
        )  # whose cost does not depend on the profiles
        kind = _system_kind(problem, request)
        products = 2 if kind.is_exact else 2 * (1 + USUAL_SOLVE_STEPS)
        step = products * A.product_sweeps * A.costs.product + unfused_step_work(A, problem.learns)
        return USUAL_STEPS * step + (kind.cost(A, request).work if kind.is_exact else 0.0)

    def set_up(self, problem: Problem) -> tuple[Sites, Sites, GaussianSystem]:
        is_gaussian = problem.likelihood.traits.gaussian
        row_weights, column_weights = profiles = self._profiles(problem)
        request = _request(problem, profiles)
        return (
            TiedSites(problem.likelihood, row_weights, is_exact=is_gaussian),
            TiedSites(problem.prior, column_weights, is_exact=False),
            _system_kind(problem, request)(self.products, request),
        )

    @np.errstate(all="ignore")
    def _profiles(self, problem: Problem) -> Pair:
        """Return the weights of the rows and of the columns. Empty and masked ones have none."""
        A = problem.A
        likelihood = problem.likelihood
        rows = np.where(A.squares.rows > 0, likelihood.noise().observed, 0.0)
        if likelihood.traits.gaussian:
            z = np.zeros(len(rows), problem.layout.dtype)
            noise_var = reciprocal(likelihood.evaluate("map", z, 0.0, A.eps)[0][1])
            rows /= np.maximum(noise_var / (noise_var.max() or 1.0), CONVEX_MARGIN)
        columns = reciprocal(self.products.backward(0.0, rows)[1])
        if problem.prior.takes_one_variance(problem.mode):
            columns = np.full(len(columns), columns.mean())
        if not likelihood.traits.gaussian:
            rows *= reciprocal(self.products.forward(0.0, columns)[1])
        return rows, columns

    def cavities(self) -> tuple[Reals, Reals]:
        determined, remaining = self.system.degrees_of_freedom()
        sides = self.row_sites, self.column_sites
        rank = min(np.count_nonzero(side.weights) for side in sides)

        def pooled(side: TiedSites) -> Reals:
            is_used = side.weights > 0
            undetermined = np.count_nonzero(is_used) - rank + remaining
            size = np.count_nonzero(is_used) or 1
            return cavity(side.values * is_used, determined / size, undetermined / size)

        if self.row_sites.is_exact and self.system.is_exact:
            return self.system.row_cavities(), pooled(self.column_sites)
        return pooled(self.row_sites), pooled(self.column_sites)

    def widened(self, x_var: np.ndarray) -> np.ndarray:
        return x_var  # or one flat entry would widen them all

    def variance_inflation(self, z: np.ndarray, s: np.ndarray) -> Reals:
        return 0.0  # the average curvature is tame

    def snapshot(self) -> Snapshot:
        snapshot = super().snapshot()
        observed = self.problem.likelihood.noise().observed
        if not snapshot.messages or np.all(observed):
            return snapshot
        # The spectrum says nothing of a masked row.
        rows, columns = snapshot.messages
        predicted_var = self.products.forward(0.0, self.denoised.columns[1])[1]
        rows = rows._replace(cavity=np.where(observed, rows.cavity, predicted_var))
        return snapshot._replace(messages=(rows, columns))


def _request(problem: Problem, profiles: Pair) -> Request:
    # Under a sparse prior the variances fall as the run goes on, so that its ridge grows.
    is_hasty = not problem.prior.traits.convex
    reduction = HASTY_REDUCTION if is_hasty else SOLVE_REDUCTION
    return Request(USUAL_STEPS, reduction=reduction, is_hasty=is_hasty, profiles=profiles)


def _system_kind(problem: Problem, request: Request) -> type[GaussianSystem]:
    A = problem.A
    # An operator is never written out merely because it was asked to be.
    factorise = None if problem.rotate and not A.has_columns else problem.rotate
    return choose(A, request, factorise)


def _levelled(values: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """Return the multiple of `profile` that `values` are on average, wherever that is not 0."""
    is_used = profile > 0
    level = np.mean(values[is_used] / profile[is_used]) if is_used.any() else 0.0
    return np.where(is_used, level * profile, values)
