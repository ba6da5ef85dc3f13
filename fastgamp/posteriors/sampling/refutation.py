"""A short test, by sampling, of whether a fixed point of message passing is the posterior mean.

Two chains start at the fixed point. If it is the mean, they only spread out around it. Chains that
mix slowly stay near it too, so the test can refute an answer but never prove one.
"""

import numpy as np

from fastgamp.gaussian import QUICK_WORK
from fastgamp.linalg.vectors import dot
from fastgamp.methods import Messages, Problem
from fastgamp.posteriors.sampling.state import Target
from fastgamp.posteriors.sampling.sweeper import SEARCH_SWEEPS, Sweeper, sweep_work

# A test takes so many sweeps of two chains, or the second number if they also move clusters.
TEST_SWEEPS = 2
CLUSTER_TEST_SWEEPS = 4
# Then it takes up to so many, as far as this share of the run's work pays for them.
MAX_TEST_SWEEPS = 16
TEST_SHARE = 0.15
# A search for similar columns takes at least about this much work for each column.
COLUMN_SEARCH_WORK = 1e4
# An answer fails if its squared error in x, or in z, is above this share of the posterior's
# variance, which costs 1.5 dB. Where belief propagation works well, the share is up to 0.3.
MAX_BIASES = (0.4, 0.4)
# In the shortest test the chains have hardly spread, so the variance comes out too low.
MAX_BIASES_IF_SHORT = (1.0, 0.6)
# Chance may add this much, in units of the noise's variance.
CHANCE_BIAS = 5.0
# A run that stops at `tol` may be this many times as far from its fixed point.
TOL_MARGIN = 10.0


@np.errstate(all="ignore")
def is_refuted(problem: Problem, messages: Messages, run_work: float) -> bool:
    """Return True if a search or a few sweeps show a fixed point to be far from the posterior mean.

    The search for similar columns is made unless it is slow, and dear beside the `run_work`.
    """
    rows, columns = messages
    x, x_var = columns.outputs()[0]
    z, _ = rows.outputs()[1]
    target = Target.matching(rows, columns.model)
    unsettled = (TOL_MARGIN * problem.tol) ** 2 * dot(target.weights, abs(z) ** 2)
    allowance = CHANCE_BIAS + unsettled
    patience = max(QUICK_WORK, TEST_SHARE * run_work)
    sweeper = Sweeper(problem, x, count=2)
    if COLUMN_SEARCH_WORK * len(x) > patience:
        return _chains_move_away(sweeper, target, TEST_SWEEPS, MAX_BIASES_IF_SHORT, allowance)

    # No sweep is asked about these, since a prior that was learned without them may forbid them.
    effects = sweeper.joint_effects(target, x, x_var)
    if effects is not None and dot(sweeper.data_precision(target), abs(effects) ** 2) > allowance:
        return True
    sweeper.find_clusters(target, SEARCH_SWEEPS)
    affordable = int(TEST_SHARE * run_work / (2 * sweep_work(problem.A)))
    sweeps = min(max(affordable, CLUSTER_TEST_SWEEPS), MAX_TEST_SWEEPS)
    return _chains_move_away(sweeper, target, sweeps, MAX_BIASES, allowance)


def _chains_move_away(
    sweeper: Sweeper, target: Target, sweeps: int, max_biases: tuple[float, float], allowance: float
) -> bool:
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
    max_x_bias, max_z_bias = max_biases
    return max(x_bias - max_x_bias * x_variance, z_bias - max_z_bias * z_variance) > allowance
