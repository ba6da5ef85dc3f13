"""Gibbs sampling as a method of `solve`, which goes on from what message passing has left.

The estimate is a running average of the entries' conditional means, in which later steps weigh
more, so that the start is forgotten. Its error is measured by how far the chains' own averages lie
apart, and by how far their common average has lately moved.

Parameters are learned by stochastic expectation-maximisation. Given the other entries, an entry's
cavity is exact, so the mean of its score over the draws is the gradient of the true evidence. A
likelihood that is not Gaussian is replaced by a site for each row, as in expectation propagation.
"""

from dataclasses import dataclass

import numpy as np

from fastgamp.common import Pair
from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import jit
from fastgamp.kernels.parallel import over_range
from fastgamp.kernels.special import squared_modulus
from fastgamp.kernels.task import Strided, Task, span
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix
from fastgamp.methods import Method, Need, Problem, Snapshot, Start, State, sites
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS
from fastgamp.methods.learning import MAX_STEP, Evidence, Learning
from fastgamp.methods.misfit import MisfitEstimator
from fastgamp.methods.progress import Step
from fastgamp.methods.work import unfused_step_work
from fastgamp.model.base import Message
from fastgamp.posteriors.sampling.cavities import column_cavities, row_cavities
from fastgamp.posteriors.sampling.chains import CHAINS
from fastgamp.posteriors.sampling.state import Target
from fastgamp.posteriors.sampling.sweeper import Sweeper, job_for, sweep_work

# A step takes so many sweeps of each chain, which repay the set-up for its parameters.
STEP_SWEEPS = 4
# It is far dearer than a step of message passing, so it counts as this many in a wait.
STEP_DURATION = 2.5
# So many first steps count in no later average. They make the chains fit the data, so that what is
# then left unexplained is worth a search.
WARM_UP_STEPS = 2
# The searches for clusters take this share of the work of the steps' single-site sweeps.
SEARCH_SHARE = 0.2
# A step's weight in the averages grows as this power of its number. The first half of a run then
# has an eighth of the weight, and the average is as precise as a plain one of the second half.
RECENCY = 2
# A Monte Carlo error with this share of the posterior's variance costs 0.2 dB, and counts as none.
NEGLIGIBLE_ERROR = 0.05
# Chains that are each stuck show an error of a third, so near that they are not trusted.
TRUSTED_ERROR = 0.2
# Unless their misfit is above this: a chain that is stuck among too many entries fits the noise.
TRUSTED_MISFIT = 0.5
# Chains that share their start agree at first, so their error is not believed before this step.
LEAST_STEPS = 10
# Where a few entries make up the error, its estimate is rough, and may be low by chance. So a run
# takes up to this many steps in any case, as far as so much work pays for them.
CHEAP_STEPS = 40
CHEAP_WORK = 3e8
# Sites move at most this share of the way in a step, since the first draws say little of z.
SITE_THETA = 0.3
# A prior that was learned without such effects takes so many steps to allow them.
JOINT_LEARNING_STEPS = 30


def _has_density(problem: Problem) -> bool:
    prior = problem.prior
    return prior.traits.separable and prior.has_pieces(problem.layout.is_complex)


def _suits_sites(problem: Problem) -> bool:
    traits = problem.likelihood.traits
    return traits.separable and traits.convex


@dataclass
class _Averages:
    """Weighted means over steps, of the moments of x and z about those at the chains' start."""

    x: np.ndarray  # with a row for each chain
    x_squared: np.ndarray
    z: np.ndarray
    z_squared: np.ndarray

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: np.dtype) -> "_Averages":
        m, n = shape
        return cls(np.zeros((CHAINS, n), dtype), np.zeros(n), np.zeros(m, dtype), np.zeros(m))

    @property
    def x_var(self) -> np.ndarray:
        return np.maximum(self.x_squared - abs(self.x.mean(axis=0)) ** 2, 0)

    @property
    def z_var(self) -> np.ndarray:
        return np.maximum(self.z_squared - abs(self.z) ** 2, 0)

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores, and is read into."""
        return {"x": self.x, "x_squared": self.x_squared, "z": self.z, "z_squared": self.z_squared}

    def discount(self, weight: float) -> None:
        """Make room for a step of this weight."""
        for average in self.x, self.x_squared, self.z, self.z_squared:
            average *= 1 - weight

    def add(
        self, weight: float, moments: Pair, z: np.ndarray, central_z: np.ndarray, threads: int
    ) -> None:
        """Add one sweep's moments of x and draws of z, which have a row for each chain."""
        x, x_squared = map(Strided, moments)
        add_x = Task(_add_moments, weight, x, x_squared, self.x, self.x_squared)
        over_range(add_x, len(self.x_squared), threads, each=2 * len(z))()
        add_z = Task(_add_draws, weight, Strided(z), Strided(central_z), self.z, self.z_squared)
        over_range(add_z, len(self.z), threads, each=2 * len(z))()


@jit
def _add_moments(
    chunk: int,
    start: int,
    stop: int,
    weight: float,
    means: np.ndarray,
    squares: np.ndarray,
    total_means: np.ndarray,
    total_squares: np.ndarray,
) -> None:
    """Add each chain's `means` to its own total, and the chains' mean of `squares` to one."""
    share = weight / len(means)
    for c in range(len(means)):
        for j in span(start, stop):
            total_means[c, j] += weight * means[c, j]
            total_squares[j] += share * squares[c, j]


@jit
def _add_draws(
    chunk: int,
    start: int,
    stop: int,
    weight: float,
    draws: np.ndarray,
    centre: np.ndarray,
    total_means: np.ndarray,
    total_squares: np.ndarray,
) -> None:
    """Add the first two moments of the chains' `draws` about a `centre` to the totals."""
    share = weight / len(draws)
    for c in range(len(draws)):
        for i in span(start, stop):
            offset = draws[c, i] - centre[i]
            total_means[i] += share * offset
            total_squares[i] += share * squared_modulus(offset)


class Gibbs(Method):
    """Four Gibbs chains. The residual is their squared error over the posterior's variance.

    Both are sums over the entries, each weighted by the data's precision for it, so the columns'
    units do not matter. What is negligible is taken off.
    """

    name = "gibbs"
    needs = (
        ONE_PROCESS,
        Need("mode='mmse'", lambda problem: problem.mode == "mmse"),
        Need("a prior that is not convex", lambda problem: not problem.prior.traits.convex),
        Need("a separable prior with a density", _has_density),
        Need("a separable likelihood that is log-concave", _suits_sites),
        Need("a matrix that can be copied by columns", lambda problem: job_for(problem).can_sample),
        FREE_DAMPING,
        FREE_STEPS,
    )
    is_steady = True

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        m, n = problem.A.shape
        dtype = problem.layout.dtype
        self._problem = problem
        self._start = start
        self._centre = np.full(n, start.state.x, dtype)
        if saved:
            self._centre = saved.like("centre", self._centre)
            start.restore_learning(saved)
        self._sweeper = Sweeper(problem, self._centre, CHAINS)
        x_var = np.full(n, start.state.x_var, float)
        self._central_z, p_var = self._sweeper.products.forward(self._centre, x_var)

        if start.cavities:
            p_var, _ = start.cavities
        self._target = self._matching_target(self._central_z + p_var * start.state.s, p_var)
        self._averages = _Averages.zeros((m, n), dtype)
        self._lagging = np.zeros(n, dtype)  # the running average of the running average of x
        self._data_precision = self._sweeper.data_precision(self._target)
        self._steps = 0
        self._least_steps = _least_steps(problem.A, start.learns)
        if saved:
            self._steps = saved.like("steps", 0)
            self._sweeper.restore(saved)
            saved.fill(self._arrays())

    @classmethod
    def price(cls, problem: Problem) -> float:
        A = problem.A
        sweeps = _least_steps(A, problem.learns) * _step_work(A, problem.learns)
        return A.costs.explicit_work + (1 + SEARCH_SHARE) * sweeps

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        sweeper = self._sweeper
        averages = self._averages
        threads = self._problem.threads
        self._steps += 1
        overhead = unfused_step_work(self._problem.A, self._start.learns)
        self._problem.meter.other_work += CHAINS * overhead
        weight = (RECENCY + 1) / (RECENCY + max(self._steps - WARM_UP_STEPS, 1))

        if self._steps.bit_count() == 1:  # each search serves until the run is twice as long
            sweeps = SEARCH_SHARE * self._steps * STEP_SWEEPS * CHAINS
            sweeper.find_clusters(self._target, sweeps)
        sweeper.aim_at(self._target)
        averages.discount(weight)
        for _ in range(STEP_SWEEPS):
            moments = sweeper.sweep()
            draws_of_z = sweeper.products.times(sweeper.chains.x)
            averages.add(weight / STEP_SWEEPS, moments, draws_of_z, self._central_z, threads)
        self._lagging += weight * (averages.x.mean(axis=0) - self._lagging)
        if not np.isfinite(averages.x_squared.sum() + averages.z_squared.sum()):
            return None

        for x, z in zip(sweeper.chains.x, draws_of_z, strict=True):
            if self._start.prior.has_unknowns:
                self._start.prior.advance(self._columns(x, z), 1.0)
            if self._start.likelihood.has_unknowns:
                self._start.likelihood.advance(self._rows(z), 1.0)
        if self._start.learns or not self._problem.likelihood.traits.gaussian:
            self._renew_target(min(weight, SITE_THETA))
        if self._steps == WARM_UP_STEPS:
            self._take_joint_effects()
        share_to_come = 1 - self._steps / self._least_steps
        residual = max(self._error_share() - NEGLIGIBLE_ERROR, share_to_come, 0.0)
        return Step(residual, float(averages.x_var.sum()), duration=STEP_DURATION)

    @np.errstate(all="ignore")
    def has_improved(self) -> bool:
        """Return True if the chains' average is likely to be nearer the mean than their start.

        The squared distance between the two is the sum of their squared errors. But chains that do
        not mix can go astray together, and then their error is unknown.
        """
        return self.has_moved() and (self.nearly_agree() or self._fits_data())

    @np.errstate(all="ignore")
    def nearly_agree(self) -> bool:
        """Return True if the average's error is small, though it may not yet be negligible."""
        return self._error_share() <= TRUSTED_ERROR

    @np.errstate(all="ignore")
    def has_moved(self) -> bool:
        """Return True if the average is further from the start than its own error explains."""
        move = self._weighted_squares(self._averages.x.mean(axis=0))
        return self._steps >= LEAST_STEPS and move > 2 * self._sampling_error()

    @np.errstate(all="ignore")
    def snapshot(self) -> Snapshot:
        if not self._steps:
            return Snapshot(self._start.state)
        averages = self._averages
        x = self._centre + averages.x.mean(axis=0)
        x_var = averages.x_var
        z = self._sweeper.products.times(x)
        rows = self._row_message(*row_cavities(self._target, z, averages.z_var))
        prior = self._target.prior
        cavities = column_cavities(prior, x, x_var, self._data_precision, self._problem.threads)
        columns = Message(prior, "mmse", *cavities, self._problem.A.eps)
        s, _ = rows.outputs()[0]
        return Snapshot(State(x=x, x_var=x_var, s=s), (rows, columns), is_average=True)

    def state(self) -> Record:
        return {
            "centre": self._centre,
            "steps": self._steps,
            **self._sweeper.to_arrays(),
            **self._arrays(),
            **self._start.learning_to_arrays(),
        }

    def _arrays(self) -> Record:
        """Return the arrays that steps change, by their names in a checkpoint."""
        chains = self._sweeper.chains
        return {
            "draws": chains.x,
            "generators": chains.generators,
            "weights": self._target.weights,
            "weighted_y": self._target.weighted_y,
            "data_precision": self._data_precision,
            "averages": self._averages.to_arrays(),
            "lagging": self._lagging,
        }

    def _error_share(self) -> float:
        """Return the estimate's squared error over the posterior's variance."""
        if self._steps < LEAST_STEPS:
            return 1.0
        # A steady drift is several times the lag, and noise alone makes a lag of half the error.
        lag = self._averages.x.mean(axis=0) - self._lagging
        error = self._sampling_error() + 2 * self._weighted_squares(lag)
        variance = dot(self._data_precision, self._averages.x_var)
        return error / variance if variance else 0.0

    def _fits_data(self) -> bool:
        """Return True if the average misses the data by about as much as its variances say."""
        rows = self._row_message(*self._row_cavities())
        misfit = MisfitEstimator.of(self._problem.A)(rows, *rows.outputs()[0])
        return TRUSTED_MISFIT < misfit.ratio <= misfit.limit

    def _sampling_error(self) -> float:
        """Return the squared error of the chains' common average, judged by how they differ."""
        return dot(self._data_precision, self._averages.x.var(axis=0, ddof=1)) / CHAINS

    def _weighted_squares(self, x: np.ndarray) -> float:
        return dot(self._data_precision, abs(x) ** 2)

    def _take_joint_effects(self) -> None:
        """Give the chains any effects that only show together, and let the prior allow them."""
        sweeper = self._sweeper
        x = self._centre + self._averages.x.mean(axis=0)
        effects = sweeper.joint_effects(self._target, x, self._averages.x_var)
        if effects is None:
            return
        sweeper.chains.x[:] += effects
        if self._start.prior.has_unknowns:
            draw = sweeper.chains.x[0]
            _learn_afresh(self._start.prior, self._columns(draw, sweeper.products.times(draw)))
            self._target = self._target._replace(prior=self._start.prior.model)

    def _columns(self, x: np.ndarray, z: np.ndarray) -> Evidence:
        """Return each entry's cavity, given the other entries of a draw."""
        residual = self._target.weighted_y - self._target.weights * z
        h = self._data_precision * x + self._sweeper.products.adjoint_times(residual)
        is_occupied = self._problem.A.squares.columns > 0
        return Evidence(self._start.prior.model, h, self._data_precision, is_occupied)

    def _rows(self, z: np.ndarray) -> Evidence:
        """Return a draw of z as evidence or, if it is one under mere sites, the rows' cavities."""
        likelihood = self._start.likelihood.model
        p, p_var = (z, np.zeros(len(z))) if likelihood.traits.gaussian else self._row_cavities()
        return Evidence(likelihood, p, p_var, self._problem.A.squares.rows > 0)

    def _renew_target(self, theta: float) -> None:
        """Take up what has been learned, and move the sites `theta` of the way to matching ones."""
        if self._problem.likelihood.traits.gaussian:
            theta = 1.0
        old = self._target
        new = self._matching_target(*self._row_cavities())
        self._target = new._replace(
            weights=sites.damped(old.weights, new.weights, theta),
            weighted_y=sites.damped(old.weighted_y, new.weighted_y, theta),
        )
        self._data_precision = self._sweeper.data_precision(self._target)

    def _row_cavities(self) -> Pair:
        averages = self._averages
        return row_cavities(self._target, self._central_z + averages.z, averages.z_var)

    def _matching_target(self, p: np.ndarray, p_var: np.ndarray) -> Target:
        return Target.matching(self._row_message(p, p_var), self._start.prior.model)

    def _row_message(self, p: np.ndarray, p_var: np.ndarray) -> Message[Likelihood]:
        problem = self._problem
        return Message(
            self._start.likelihood.model, "mmse", p, p_var, problem.A.eps, problem.threads
        )


def _learn_afresh(learning: Learning, evidence: Evidence) -> None:
    """Climb evidence that is far from what was learned, by the signs of its gradient alone.

    The usual step would not move, since a few huge scores make up all of its curvature.
    """
    learners = list(learning.learners.values())
    held = [learner.held_direction() for learner in learners]
    edges = np.cumsum([len(direction) for direction in held])[:-1]
    step = np.where(np.concatenate(held), 0.0, MAX_STEP) * np.sign(learning.gradient(evidence))
    for _ in range(JOINT_LEARNING_STEPS):
        for learner, change in zip(learners, np.split(step, edges), strict=True):
            learner.move(change, np.zeros(len(change)), gain=1.0)
        has_overshot = learning.gradient(evidence) * step < 0
        step = np.where(has_overshot, -step / 2, step)


def _step_work(A: Matrix, learns: bool) -> float:
    """Return the most that a step takes."""
    return CHAINS * (STEP_SWEEPS * sweep_work(A) + unfused_step_work(A, learns))


def _least_steps(A: Matrix, learns: bool) -> int:
    return int(min(max(CHEAP_WORK // _step_work(A, learns), LEAST_STEPS), CHEAP_STEPS))
