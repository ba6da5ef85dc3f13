"""Expectation propagation that learns a Gaussian prior, and the noise, from the true evidence.

Under such a prior, learning asks only for the means and a few traces. So where a factorisation
costs too much, conjugate gradients and a dozen probes serve as well, and A may have any size.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastgamp.common import EPS, Pair, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian import (
    QUICK_WORK,
    GaussianSystem,
    IterativeSystem,
    Request,
    can_factorise,
    choose,
    traces,
)
from fastgamp.gaussian.cost import steps_by_trial
from fastgamp.methods import sites
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Need
from fastgamp.methods.ep import Ep, Sites, side_of
from fastgamp.methods.evidence import MAX_STEP, EvidenceSlopes, has_gaussian_evidence
from fastgamp.methods.learning import MIN_GAIN
from fastgamp.methods.problem import Problem, Start
from fastgamp.methods.progress import AT_ROUNDING, Progress
from fastgamp.methods.propagation import Propagation
from fastgamp.methods.site_system import SiteSystem
from fastgamp.model.base import Message, Model

# The steps of a usual run, over which an eigendecomposition is repaid.
USUAL_STEPS = 6
# There are so many probes for each offset, and as many again. They cost a tenth of a nat.
PROBES_PER_OFFSET = 4
# While a step gains more than so many nats, the first few probes are enough to steer it.
FAR_NATS = 10.0
FIRST_PROBES = 4
# With probes, learning ends once a step would gain less than this, which is below their error.
SETTLED_NATS = 0.02
# Learning waits until the residual is this share of its last step.
SITE_LAG = 0.03
# A secant may change the multiple of Newton's step by this factor, and raise it to the second.
MAX_GAIN_CHANGE = 3.0
MAX_GAIN = 20.0
# It raises the multiple only after a step below this, over which the evidence is nearly quadratic.
NEAR_STEP = 1.0


class EmpiricalBayes(Ep):
    """Each step is one of EP, after one of Newton's on all that is learned."""

    name = "evidence"
    learning_waits = True
    needs: ClassVar[Sequence[Need]] = (
        ONE_PROCESS,
        Need("a Gaussian prior, a log-concave likelihood and more to learn", has_gaussian_evidence),
        FREE_DAMPING,
        FREE_STEPS,
    )

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        count = start.offset_count
        probes = PROBES_PER_OFFSET * (count + 1)
        self._request = Request(
            updates=USUAL_STEPS, solves=1 + count, marginals=True, error=1 / math.sqrt(2 * probes)
        )
        # These are arrays so that a checkpoint can be read into them.
        self._solver_steps = np.zeros((), int)  # the most that conjugate gradients have taken
        self._nats = np.full((), np.inf)  # the last step's gain, or 0 once learning has ended
        self._dof = np.full((), np.nan)  # the degrees of freedom that the probes last gave
        self._learners = start.learners
        self._least_residual = max(problem.tol, AT_ROUNDING * problem.A.eps)
        self._posed_sites: Pair | None = None
        self._exact_cavities: tuple[Reals, Reals] | None = None
        super().__init__(problem, start, saved)

    def set_up(self, problem: Problem) -> tuple[Sites, Sites, GaussianSystem]:
        m, n = problem.A.shape
        row_precision = 1 / _first_sites(problem, problem.likelihood, m)
        prior_precision = _first_sites(problem, problem.prior, n)
        if _keeps_profiles(problem, row_precision, prior_precision):
            self._request = self._request._replace(profiles=(row_precision, 1 / prior_precision))
        if problem.rotate is not False:
            self._solver_steps[()] = steps_by_trial(
                self.products, self._request, row_precision, prior_precision
            )
        system = self._new_system(self._system_kind(problem))
        return Sites(problem.likelihood, m), Sites(problem.prior, n), system

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        self._nats[()] = np.inf  # since a restart forgets what has been learned
        super().begin(x, x_var, s)

    def _system_kind(self, problem: Problem) -> type[GaussianSystem]:
        request = self._request._replace(steps=int(self._solver_steps))
        return choose(problem.A, request, factorise=problem.rotate)

    def _new_system(self, kind: type[GaussianSystem]) -> GaussianSystem:
        # Given profiles, conjugate gradients would offer only the sum of the shares.
        request = self._request if kind.is_exact else self._request._replace(profiles=None)
        return kind(self.products, request)

    def pose_system(self) -> None:
        """Give the system any new sites, and factorise once iterating has become the dearer."""
        new_sites = self.row_sites.values, self.column_sites.values
        if self._posed_sites and all(map(np.array_equal, new_sites, self._posed_sites)):
            return
        kind = self._system_kind(self.problem)
        if type(self.system) is not kind:
            self.system = self._new_system(kind)
        super().pose_system()
        self._posed_sites = new_sites
        self._exact_cavities = None

    def cavities(self) -> tuple[Reals, Reals]:
        system = self.system
        if not isinstance(system, IterativeSystem):
            self._exact_cavities = self._exact_cavities or super().cavities()
            return self._exact_cavities
        self._solver_steps[()] = max(system.steps, int(self._solver_steps))
        # A dozen probes say little of any one row, so GAMP's recursion tells the rows apart.
        dof = float(self._dof) if np.isfinite(self._dof) else min(system.A.shape) / 2
        p_var = traces.left_out_variances(system, dof, lost_shares=np.ones(1))
        _, r_precision = self.products.backward(0.0, 1 / (self.row_sites.values + p_var))
        return p_var, r_precision

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        if self.problem.likelihood.traits.separable:
            super().advance(rows, columns, theta)
            return
        # Sites would leave out the classes' ties, and converge slowly. So this is Newton's step.
        x = self.columns.mean
        messages = self.messages()
        system = SiteSystem(self.products, messages, Request(), self.problem.rotate).system
        if self.damping.steps:
            descent = (columns[0] - x) * (self.columns.cavity + system.prior_precision)
            x = x + theta * system.solve(descent)
        z = self.products.times(x)
        s, curvature = messages[0].model.evaluate("map", z, 0.0)[0]
        p_var = self.products.forward(0.0, columns[1] if self.damping.steps else 0.0)[1]
        gradient, r_precision = self.products.backward(s, curvature / (1 + curvature * p_var))
        self.rows = side_of(s, z, p_var)
        self.columns = side_of(x, -gradient, r_precision)

    def learn(self) -> float:
        if not self._nats:
            return 0.0
        # The gradient is the evidence's only where the sites are at their fixed point.
        last_length = np.abs(self._last_step()).max() or 1.0
        allowed_lag = max(SITE_LAG * min(last_length, 1.0), self._least_residual)
        if Propagation.residual(self) <= allowed_lag:
            self._take_newton_step()
        return min(math.sqrt(self._nats), 1.0)

    def _take_newton_step(self) -> None:
        """Move the learned values, or end the learning if next to nothing is left to gain."""
        messages = self.messages()
        if self.problem.likelihood.traits.separable:
            self.pose_system()  # which a resumed run has yet to do
            system = self.system
        else:
            request = self._request._replace(updates=1)
            system = SiteSystem(self.products, messages, request, self.problem.rotate).system
        slopes = EvidenceSlopes(system, messages, self.start)
        shares, has_all_probes = self._shares(system)
        if isinstance(system, IterativeSystem):
            self._solver_steps[()] = max(system.steps, int(self._solver_steps))
            self._dof[()] = np.sum(shares[1])
        step = slopes.step(shares)
        if step is None:
            return

        gain = self._secant_gain(step.change)
        least_nats = self.problem.tol if system.is_exact else max(self.problem.tol, SETTLED_NATS)
        has_sites = np.isfinite(self._nats) or self.row_sites.is_exact  # the first rest on a guess
        if gain * step.nats < least_nats and has_all_probes and has_sites:
            self._nats[()] = 0
            return
        self._nats[()] = max(gain * step.nats, least_nats, EPS)
        changes = np.clip(gain * step.change, -MAX_STEP, MAX_STEP)
        first = 0
        for learner in self._learners:
            offsets = slice(first, first + len(learner.state.offsets))
            learner.move(changes[offsets], step.change[offsets], gain)
            first = offsets.stop
        self.damping.progress = Progress()  # the sites now have another fixed point to reach
        self.denoise()

    def _secant_gain(self, step: np.ndarray) -> float:
        """Return the multiple of Newton's step that the last one's outcome calls for.

        The curvature leaves out how the sites follow the learned values, and may be far too high.
        """
        last_step = self._last_step()
        gain = self._learners[0].state.gain
        if not last_step.any():
            return gain
        remaining = float(step @ last_step / (last_step @ last_step))
        is_near = gain * np.abs(last_step).max() < NEAR_STEP
        most = MAX_GAIN_CHANGE if is_near else 1.0
        factor = max(1 / max(1 - remaining, 1 / most), 1 / MAX_GAIN_CHANGE)
        return min(max(gain * factor, MIN_GAIN), MAX_GAIN)

    def _last_step(self) -> np.ndarray:
        return np.concatenate([learner.state.last_step for learner in self._learners])

    def _shares(self, system: GaussianSystem) -> tuple[Pair, bool]:
        """Return the system's shares, and whether they are as accurate as the request asks."""
        for shares, probe_count in system.shares():
            if self._nats > FAR_NATS and FIRST_PROBES <= probe_count < math.inf:
                return shares, False
        return shares, True

    def arrays(self) -> Record:
        progress = {"solver_steps": self._solver_steps, "nats": self._nats, "dof": self._dof}
        return {**super().arrays(), **progress}


def _first_sites(problem: Problem, model: Model, size: int) -> np.ndarray:
    """Return a model's sites where its entries are 0."""
    zeros = np.zeros(size, problem.layout.dtype)
    return sites.matching_sites(Message(model, problem.mode, zeros, np.zeros(size), problem.A.eps))


def _keeps_profiles(
    problem: Problem, row_precision: np.ndarray, prior_precision: np.ndarray
) -> bool:
    """Return True if learning only rescales each side's sites, so that one spectrum may serve.

    A Cholesky factorisation is the more accurate in mixed units, so a quick one is kept.
    """
    models = problem.likelihood, problem.prior
    is_plain = all(model.traits.gaussian and len(model.parts()) == 1 for model in models)
    precisions = np.concatenate([row_precision, prior_precision])
    are_proper = np.all((precisions > 1 / sites.MAX_SITE) & (precisions < sites.MAX_SITE))
    return bool(is_plain and are_proper) and not can_factorise(problem.A, QUICK_WORK)
