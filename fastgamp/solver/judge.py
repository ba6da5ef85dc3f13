"""Compares two answers to one problem by their leave-one-out errors, which need no truth.

An answer predicts each z_i without y_i as ``p = A x + p_var s``. A log-concave likelihood's score
there grows with the miss: in Gaussian noise it is ``(p - y) / (p_var + var)``. Its square times
``p_var + var`` is the row's error, which has no unit. Both answers are scored under one likelihood
and one ``p_var``, the larger of their two, so that neither gains by claiming more noise or less
certainty.

The score of any other likelihood also vanishes at some bad predictions, so its loss serves instead.
"""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import squared_norm
from fastgamp.methods import Problem, Snapshot
from fastgamp.model.base import Message

# Each method's cavities are approximate in their own way, which can put an error off by this share.
APPROXIMATION = 0.2
# A fixed point is rejected only if its error is higher by this share, which is about 2 dB.
FAR_WORSE = 0.5
# Chance may account for this many standard errors of a difference.
CHANCE_DEVIATIONS = 2.0


class Comparison(NamedTuple):
    """The sums of the rows' errors under two answers, and the standard error of the difference."""

    earlier: float
    later: float
    standard_error: float

    @property
    def later_is_better(self) -> bool:
        """Whether the later answer wins by more than the approximations and chance explain."""
        return self.earlier - self.later > self._margin

    @property
    def later_is_worse(self) -> bool:
        """Whether it loses by as much."""
        return self.later - self.earlier > self._margin

    @property
    def later_is_far_worse(self) -> bool:
        """Whether it loses by so much, over so many rows, that even convergence is no excuse."""
        margin = max(FAR_WORSE * self.earlier, CHANCE_DEVIATIONS * self.standard_error)
        return self.later - self.earlier > margin

    @property
    def ratio(self) -> float:
        """The later error over the earlier."""
        return self.later / self.earlier if self.earlier else math.inf

    @property
    def _margin(self) -> float:
        least = min(self.earlier, self.later)
        by_chance = CHANCE_DEVIATIONS * self.standard_error
        # A few huge errors make up their own standard error, but they are no matter of chance.
        return max(APPROXIMATION * least, min(by_chance, least))


@np.errstate(all="ignore")
def compare(problem: Problem, earlier: Snapshot, later: Snapshot) -> Comparison:
    """Return how well two answers predict the rows. One without messages is a run's start."""
    row_errors = _squared_scores if problem.likelihood.traits.convex else _relative_losses
    is_occupied = problem.A.squares.rows > 0
    earlier_errors, later_errors = (
        np.nan_to_num(errors[is_occupied], nan=math.inf, posinf=math.inf)
        for errors in row_errors(*_left_out(problem, earlier, later))
    )
    squared_differences = squared_norm(np.nan_to_num(later_errors - earlier_errors))
    local_sums = earlier_errors.sum(), later_errors.sum(), squared_differences
    earlier_sum, later_sum, variance = map(float, problem.A.team.total(local_sums))
    return Comparison(earlier_sum, later_sum, math.sqrt(variance))


def _left_out(problem: Problem, *snapshots: Snapshot) -> list[Message[Likelihood]]:
    """Return the rows' message for the x that a result would hold, of each snapshot.

    Short of a fixed point, that x may be far from the one that the method's own message is of.
    """
    products = problem.products()
    images = products.times(np.array([_estimate(snapshot) for snapshot in snapshots]))
    messages = []
    for snapshot, z in zip(snapshots, images, strict=True):
        if snapshot.messages is None:
            _, p_var = products.forward(0.0, snapshot.state.x_var)
            messages.append(Message(problem.likelihood, problem.mode, z, p_var, problem.A.eps))
        else:
            rows, _ = snapshot.messages
            s, _ = rows.outputs()[0]
            messages.append(rows._replace(denoiser_input=z + rows.cavity * s))
    return messages


def _estimate(snapshot: Snapshot) -> np.ndarray:
    if snapshot.messages is None or snapshot.is_average:
        return snapshot.state.x
    x, _ = snapshot.messages[1].outputs()[0]
    return x


def _squared_scores(earlier: Message[Likelihood], later: Message[Likelihood]) -> Pair:
    """Return each row's error under either prediction, for a log-concave likelihood."""
    p_var = np.maximum(earlier.cavity, later.cavity)
    total_var = p_var + earlier.model.noise().var

    def errors(p: np.ndarray) -> np.ndarray:
        s, _ = earlier._replace(denoiser_input=p, cavity=p_var).outputs()[0]
        return total_var * abs(s) ** 2

    return errors(earlier.denoiser_input), errors(later.denoiser_input)


def _relative_losses(earlier: Message[Likelihood], later: Message[Likelihood]) -> Pair:
    """Return 1 plus twice the excess of each loss over the lesser, which is on the same scale.

    A likelihood without a density finds all predictions alike.
    """
    likelihood = earlier.model
    predictions = np.nan_to_num([earlier.denoiser_input, later.denoiser_input])
    losses = np.zeros(predictions.shape)
    if all(part.model.density for part in likelihood.parts()):
        losses[:] = [likelihood.loss(p) for p in predictions]
    earlier_errors, later_errors = 1 + 2 * (losses - losses.min(axis=0))
    return earlier_errors, later_errors
