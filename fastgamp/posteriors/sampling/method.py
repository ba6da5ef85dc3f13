"""Gibbs sampling as a method of `solve`, and as a test of another method's answer.

All chains start at the answer that message passing has left. A sweep cannot take a distribution
further from the posterior, so chains that mix slowly stay near that answer, and chains that all
leave it in one direction show it to be wrong.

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
from fastgamp.gaussian import QUICK_WORK
from fastgamp.kernels.parallel import even_bounds, over_chunks
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Products
from fastgamp.methods import Messages, Method, Need, Problem, Snapshot, Start, State, sites
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS
from fastgamp.methods.learning import MAX_STEP, Evidence, Learning
from fastgamp.methods.progress import Step
from fastgamp.model.base import Message
from fastgamp.posteriors.job import Job
from fastgamp.posteriors.sampling.cavities import column_cavities, row_cavities
from fastgamp.posteriors.sampling.chains import CHAINS, SEARCH_SHARE
from fastgamp.posteriors.sampling.clusters import CLUSTER_SIZE
from fastgamp.posteriors.sampling.sampler import Sampler
from fastgamp.posteriors.sampling.search import LEAST_SEARCH_WORK, by_column, with_joint_effects
from fastgamp.posteriors.sampling.state import Chains, Target

# A step takes so many sweeps of each chain, which repay the set-up for its parameters.
STEP_SWEEPS = 8
# It is far dearer than a step of message passing, so a run waits for progress a quarter as many.
STEP_DURATION = 4.0
# A step's weight in the averages grows as this power of its number. The first half of a run then
# has an eighth of the weight, and the average is as precise as a plain one of the second half.
RECENCY = 2
# A Monte Carlo error with this share of the posterior's variance costs 0.2 dB, and counts as none.
NEGLIGIBLE_ERROR = 0.05
# Chains that share their start agree at first, so their error is not believed before this step.
LEAST_STEPS = 8
# Sites move at most this share of the way in a step, since the first draws say little of z.
SITE_THETA = 0.3
# The search for effects that only show together may take the work of this many sweeps.
JOINT_SEARCH_SWEEPS = 10
# A prior that was learned without such effects takes so many steps to allow them.
JOINT_LEARNING_STEPS = 30

# A test takes so many sweeps of two chains, or the second number if they also move clusters.
TEST_SWEEPS = 2
CLUSTER_TEST_SWEEPS = 4
# A search for similar columns takes at least about this much work for each column.
COLUMN_SEARCH_WORK = 1e4
# An answer fails if its squared error in z is above this share of the posterior's variance, which
# costs 2 dB. Where belief propagation works well, the share is up to 0.3.
MAX_Z_BIAS = 0.6
# Similar columns can trade an effect and leave z as it is, so x has a limit too.
MAX_X_BIAS = 1.0
# Chance may add this much, in units of the noise's variance.
CHANCE_BIAS = 5.0
# A run that stops at `tol` may be this many times as far from its fixed point.
TOL_MARGIN = 10.0


def _job(problem: Problem) -> Job:
    return Job(problem.A, problem.layout, problem.threads, seed=0, effort=1.0, progress=False)


def _has_density(problem: Problem) -> bool:
    prior = problem.prior
    return prior.traits.separable and prior.has_pieces(problem.layout.is_complex)


def _suits_sites(problem: Problem) -> bool:
    traits = problem.likelihood.traits
    return traits.separable and traits.convex


class _Sweeper:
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
        self._A, _ = by_column(_job(problem).explicit_A)
        self._meter = problem.meter
        self._threads = problem.threads
        self._meter.sweeps += 1 if problem.A.has_columns else min(problem.A.shape)
        offsets = np.zeros((count, len(centre)))
        self.chains = Chains.around(centre, offsets, 1, np.random.default_rng(0))
        self.chains.sweeps_per_call[0] = 1
        self.clusters = np.zeros((0, CLUSTER_SIZE), np.int32)
        self.products = Products(self._A, problem.layout.is_complex, problem.threads, self._meter)
        self._sampler = Sampler(self._A, self.chains)

    def take_joint_effects(self, target: Target) -> bool:
        """Give the chains any effects that only show together, and return True if there are any."""
        centre = self.chains.centre
        work = self._search_work(JOINT_SEARCH_SWEEPS)
        x = with_joint_effects(self._A, target.weights, target.weighted_y, centre, work)
        self.chains.x[:] = x
        return x is not centre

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
        task = self._sampler.task(target, self.clusters)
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


@np.errstate(all="ignore")
def is_refuted(problem: Problem, messages: Messages) -> bool:
    """Return True if a search or a few sweeps show a fixed point to be far from the posterior mean.

    The search for similar columns is made unless it is both slow and dearer than the run has been.
    """
    rows, columns = messages
    x, x_var = columns.outputs()[0]
    z, _ = rows.outputs()[1]
    target = Target.matching(rows, columns.model)
    unsettled = (TOL_MARGIN * problem.tol) ** 2 * dot(target.weights, abs(z) ** 2)
    allowance = CHANCE_BIAS + unsettled
    patience = max(QUICK_WORK, problem.meter.sweeps * problem.A.costs.product)
    sweeper = _Sweeper(problem, x, count=2)
    if COLUMN_SEARCH_WORK * len(x) > patience:
        return _chains_move_away(sweeper, target, TEST_SWEEPS, allowance)

    if sweeper.take_joint_effects(target):
        # No sweep is asked, since a prior that was learned without these effects may forbid them.
        excess = abs(sweeper.chains.x[0] - x) ** 2 - MAX_X_BIAS * x_var
        if dot(sweeper.data_precision(target), excess) > allowance:
            return True
    sweeper.find_clusters(target, JOINT_SEARCH_SWEEPS)
    return _chains_move_away(sweeper, target, CLUSTER_TEST_SWEEPS, allowance)


def _chains_move_away(sweeper: _Sweeper, target: Target, sweeps: int, allowance: float) -> bool:
    """Return True if two chains both take their mean far from their start, in x or in z.

    Their noise is independent, so the inner product of their moves estimates the squared distance
    to where they are going, and the square of their difference is twice the variance.
    """
    sweeper.aim_at(target)
    sweeper.sweep()  # which gives the chains their spread
    moves, squares = np.mean([sweeper.sweep() for _ in range(sweeps - 1)], axis=0)
    first, second = sweeper.chains.x

    data_precision = sweeper.data_precision(target)
    x_bias = dot(data_precision * moves[0], moves[1])
    x_variance = dot(data_precision, squares.mean(axis=0)) - x_bias
    *z_moves, z_difference = sweeper.products.times(np.vstack([moves, first - second]))
    z_bias = dot(target.weights * z_moves[0], z_moves[1])
    z_variance = dot(target.weights, abs(z_difference) ** 2) / 2
    return max(x_bias - MAX_X_BIAS * x_variance, z_bias - MAX_Z_BIAS * z_variance) > allowance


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

    def add(self, weight: float, x: np.ndarray, x_squared: np.ndarray, z: np.ndarray) -> None:
        """Add one sweep's moments of x and draws of z, which have a row for each chain."""
        self.x += weight * x
        self.x_squared += weight * x_squared.mean(axis=0)
        self.z += weight * z.mean(axis=0)
        self.z_squared += weight * np.mean(abs(z) ** 2, axis=0)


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
        Need("a matrix that can be copied by columns", lambda problem: _job(problem).can_sample),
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
        self._sweeper = _Sweeper(problem, self._centre, CHAINS)
        x_var = np.full(n, start.state.x_var, float)
        self._central_z, p_var = self._sweeper.products.forward(self._centre, x_var)

        if start.cavities:
            p_var, _ = start.cavities
        self._target = self._matching_target(self._central_z + p_var * start.state.s, p_var)
        self._averages = _Averages.zeros((m, n), dtype)
        self._lagging = np.zeros(n, dtype)  # the running average of the running average of x
        self._data_precision = self._sweeper.data_precision(self._target)
        self._steps = 0
        if saved:
            self._steps = saved.like("steps", 0)
            self._sweeper.clusters = _stored_clusters(saved, n)
            saved.fill(self._arrays())
        else:
            self._begin()

    def _begin(self) -> None:
        """Take the chains, and what is learned, to where the first step starts."""
        for learning in self._start.prior, self._start.likelihood:
            for learner in learning.learners.values():  # an earlier cycle may have cut its gain
                learner.state = learner.state._replace(gain=1.0)
        if self._sweeper.take_joint_effects(self._target) and self._start.prior.has_unknowns:
            x = self._sweeper.chains.x[0]
            _learn_afresh(self._start.prior, self._columns(x, self._sweeper.products.times(x)))
            self._target = self._target._replace(prior=self._start.prior.model)

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        sweeper = self._sweeper
        averages = self._averages
        self._steps += 1
        weight = (RECENCY + 1) / (RECENCY + self._steps)

        if self._steps.bit_count() == 1:  # each search serves until the run is twice as long
            sweeps = SEARCH_SHARE * self._steps * STEP_SWEEPS * CHAINS
            sweeper.find_clusters(self._target, sweeps)
        sweeper.aim_at(self._target)
        averages.discount(weight)
        for _ in range(STEP_SWEEPS):
            moments = sweeper.sweep()
            draws_of_z = sweeper.products.times(sweeper.chains.x)
            averages.add(weight / STEP_SWEEPS, *moments, draws_of_z - self._central_z)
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
        return Step(self._residual(), float(averages.x_var.sum()), duration=STEP_DURATION)

    def has_improved(self) -> bool:
        """Return True if the chains' average is likely to be nearer the mean than their start.

        The squared distance between the two is the sum of their squared errors.
        """
        move = self._weighted_squares(self._averages.x.mean(axis=0))
        return move > 2 * self._sampling_error()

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
        cavities = column_cavities(prior, x, x_var, self._data_precision)
        columns = Message(prior, "mmse", *cavities, self._problem.A.eps)
        s, _ = rows.outputs()[0]
        return Snapshot(State(x=x, x_var=x_var, s=s), (rows, columns), is_average=True)

    def state(self) -> Record:
        return {
            "centre": self._centre,
            "steps": self._steps,
            "clusters": self._sweeper.clusters,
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

    def _residual(self) -> float:
        """Return the estimate's squared error over the variance, less what is negligible."""
        if self._steps < LEAST_STEPS:
            return 1.0
        # A steady drift is several times the lag, and noise alone makes a lag of half the error.
        lag = self._averages.x.mean(axis=0) - self._lagging
        error = self._sampling_error() + 2 * self._weighted_squares(lag)
        variance = dot(self._data_precision, self._averages.x_var)
        return max(error / variance - NEGLIGIBLE_ERROR, 0.0) if variance else 0.0

    def _sampling_error(self) -> float:
        """Return the squared error of the chains' common average, judged by how they differ."""
        return dot(self._data_precision, self._averages.x.var(axis=0, ddof=1)) / CHAINS

    def _weighted_squares(self, x: np.ndarray) -> float:
        return dot(self._data_precision, abs(x) ** 2)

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
        return Message(self._start.likelihood.model, "mmse", p, p_var, self._problem.A.eps)


def _learn_afresh(learning: Learning, evidence: Evidence) -> None:
    """Climb evidence that is far from what was learned, by the signs of its gradient alone.

    The usual step would not move, since a few huge scores make up all of its curvature.
    """
    for k, learner in learning.learners.items():
        part = evidence.model.parts()[k]
        h, precision, weights = (array[part.entries] for array in evidence[1:4])
        own = Evidence(part.model, h, precision, weights)
        held = learner.held_direction()
        step = np.full(len(held), MAX_STEP)
        for count in range(JOINT_LEARNING_STEPS):
            gradient, _ = learner.gradient_and_scores(own, 0.0)
            has_reversed = (gradient * step < 0) & (count > 0)
            step = np.copysign(np.where(has_reversed, step / 2, step), gradient)
            learner.move(np.where(held, 0.0, step), np.zeros(len(step)), gain=1.0)


def _stored_clusters(saved: Saved, n: int) -> np.ndarray:
    """Return a checkpoint's clusters. They are checked, since a kernel takes them as indices."""
    shape = saved["clusters"].size // CLUSTER_SIZE, CLUSTER_SIZE
    clusters = saved.like("clusters", np.zeros(shape, np.int32))
    if np.any((clusters < -1) | (clusters >= n)):
        raise ValueError("the file is damaged: its clusters do not fit the problem")
    return clusters
