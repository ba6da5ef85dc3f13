"""The method of multipliers, for an objective that has envelopes."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.methods.convex.newton import Newton
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point
from fastgamp.methods.progress import relative

# A round narrows the envelopes by at most this factor. A narrower one gains more, but starts
# Newton's method further from its answer.
MAX_NARROWING = 6.0
# After a round that took more Newton steps than this, the envelopes widen again.
EASY_NEWTON_STEPS = 10
MAX_NEWTON_STEPS = 25
# A round ends once its squared error is this share of the multipliers' next squared move.
ROUND_ACCURACY = 1e-6
# Degenerate multipliers drift for ever. So a miss of z this far below tol is near enough.
MISS_MARGIN = 1e3
# Once the rows' squared slopes are this many times the prior's, the prior no longer counts.
OVERWHELMING = 1e20
# A relative miss of z above this that is left even then is no rounding error.
INCONSISTENT_MISS = 1e-4


class Round(NamedTuple):
    """The end of one minimisation of the envelopes, and the steps that it took."""

    point: Point
    smoothing: Smoothing
    newton_steps: int = 0


class EnvelopeGap(NamedTuple):
    """The envelopes' relative distance from their models, and whether no x can close it."""

    size: float
    is_infeasible: bool = False


def next_round(last: Round, objective: Objective, newton: Newton) -> Round:
    """Move the multipliers, and minimise until what is left is small beside their next move."""
    point = last.point
    smoothing = last.smoothing
    if last.newton_steps:
        narrowing = min(MAX_NARROWING, (EASY_NEWTON_STEPS / last.newton_steps) ** 2)
        if _is_narrowest(point, objective):
            narrowing = min(narrowing, 1.0)
        sharpness = smoothing.sharpness * narrowing
        smoothing = Smoothing(point.rows.slope, point.columns.slope, sharpness)
        point = newton.point_at(point.x, smoothing, point.z)

    steps = 0
    while steps < MAX_NEWTON_STEPS:
        point = newton.step(point, smoothing)
        steps += 1
        squared_move = _squared_move_of_multipliers(point, smoothing, objective)
        goal = ROUND_ACCURACY * squared_move + point.rounding_floor(objective)
        if objective.shared(not point.squared_subgradient > goal):
            break
    return Round(point._replace(columns=objective.shared(point.columns)), smoothing, steps)


def envelope_gap(last: Round, objective: Objective) -> EnvelopeGap:
    """Return how far a round's envelopes are from the models that they stand for."""
    point = last.point
    smoothing = last.smoothing
    x_miss = objective.relative_size(point.x - point.columns.prox, point.x)
    if not objective.row_width:
        return EnvelopeGap(x_miss)
    s = point.rows.slope
    width = float(point.rows.width)
    local_sums = [squared_norm(v) for v in (s - smoothing.row_multipliers, s, point.rows.prox)]
    squared_move, squared_s, squared_z = objective.total(local_sums)
    z_miss = width * relative(squared_move, squared_z, 0.0)

    # Once the prior's slopes are nothing beside the rows', x misses the data as little as it can.
    prior_slopes = objective.penalty.l1
    if objective.column_width is None:
        prior_slopes = prior_slopes + np.abs(point.columns.slope)
    is_outweighed = np.all(prior_slopes**2 * OVERWHELMING <= objective.column_squares * squared_s)
    if objective.shared(is_outweighed) and smoothing.sharpness > OVERWHELMING**0.5:
        return EnvelopeGap(max(x_miss, z_miss), is_infeasible=z_miss > INCONSISTENT_MISS)

    # A small miss may still be large beside the residuals, so s must settle too, if it can.
    squared_terms = dot(point.x, objective.column_squares * point.x) + squared_z
    rounding = (ROUNDING_ERRORS * objective.eps / width) ** 2 * squared_terms
    drift = relative(squared_move, squared_s, rounding)
    if _is_narrowest(point, objective):
        drift = min(drift, MISS_MARGIN * z_miss)
    return EnvelopeGap(max(x_miss, drift))


def _squared_move_of_multipliers(point: Point, smoothing: Smoothing, objective: Objective) -> float:
    """Return the squared norm of their next move, weighted by the envelopes' widths."""
    row_move = point.rows.slope - smoothing.row_multipliers
    column_move = point.columns.slope - smoothing.column_multipliers
    on_rows = objective.total(dot(row_move, point.rows.width * row_move))
    return on_rows + dot(column_move, point.columns.width * column_move)


def _is_narrowest(point: Point, objective: Objective) -> bool:
    """Return True if the slopes have lost half their digits, as errors are divided by the width."""
    if objective.row_width:
        local_sums = squared_norm(point.rows.width * point.rows.slope), squared_norm(point.z)
        squared_shift, squared_z = objective.total(local_sums)
        shift = relative(squared_shift, squared_z, 0.0)
    else:
        shift = objective.relative_size(point.columns.width * point.columns.slope, point.x)
    return objective.shared(shift < objective.eps**0.5)
