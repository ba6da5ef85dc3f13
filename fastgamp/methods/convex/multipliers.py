"""The method of multipliers, for an objective that has envelopes."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.linalg.krylov import dot, relative, squared_norm
from fastgamp.methods.convex.newton import Newton
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point

# A narrower one gains more, but starts Newton's method further from its answer.
GROWTH = 6.0
# Past the first, widen the next.
EASY_NEWTON_STEPS = 10
MAX_NEWTON_STEPS = 25
# The squared error of each minimisation, over that of the multipliers' move.
NEWTON_ACCURACY = 1e-6
# Z within tol over this is near enough, though degenerate multipliers drift.
MISS_MARGIN = 1e3
# The rows' squared pull over the prior's, at which that no longer counts.
OVERWHELMING = 1e20
# A relative miss of z that is left even then is no rounding error.
INCONSISTENT = 1e-4


class Round(NamedTuple):
    """One minimisation of the envelopes."""

    point: Point
    smoothing: Smoothing
    newton_steps: int = 0


def next_round(last: Round, objective: Objective, newton: Newton) -> Round:
    """Move the multipliers, and minimise until what is left is small beside their next move."""
    point, smoothing, steps = last
    if steps:
        growth = min(GROWTH, (EASY_NEWTON_STEPS / steps) ** 2)
        if _is_narrowest(point, objective):
            growth = min(growth, 1.0)
        smoothing = Smoothing(point.rows.slope, point.columns.slope, smoothing.sharpness * growth)
        point = newton.point_at(point.x, smoothing, point.z)
    for steps in range(1, MAX_NEWTON_STEPS + 1):  # noqa: B007
        point = newton.step(point, smoothing)
        ds, du = point.rows.slope - smoothing.s, point.columns.slope - smoothing.u
        move = objective.total(dot(ds, point.rows.width * ds)) + dot(du, point.columns.width * du)
        enough = NEWTON_ACCURACY * move + point.rounding(objective)
        if objective.shared(not point.excess > enough):
            break
    return Round(point._replace(columns=objective.shared(point.columns)), smoothing, steps)


def unsettled(last: Round, objective: Objective) -> tuple[float, bool]:
    """How far the envelopes are from their models, and whether no x can close that gap."""
    point, smoothing, _ = last
    in_x, (s, _, z, width) = objective.relative(point.x - point.columns.at, point.x), point.rows
    if not objective.row_width:
        return in_x, False
    moved, s_size, z_size = objective.total([*map(squared_norm, (s - smoothing.s, s, z))])
    miss = float(width) * relative(moved, z_size, 0.0)

    # Once the prior's pull is nothing beside the rows', x misses the data as little as it can.
    pull = objective.kinks.l1 + np.abs(point.columns.slope) * (objective.column_width is None)
    is_outweighed = np.all(pull**2 * OVERWHELMING <= objective.squares * s_size)
    if objective.shared(is_outweighed) and smoothing.sharpness > OVERWHELMING**0.5:
        return max(in_x, miss), miss > INCONSISTENT
    # A small miss may still be large beside the residuals, so s must settle too, if it can.
    terms = dot(point.x, objective.squares * point.x) + z_size
    rounding = (ROUNDING_ERRORS * objective.eps / float(width)) ** 2 * terms
    drift = relative(moved, s_size, rounding)
    if _is_narrowest(point, objective):
        drift = min(drift, MISS_MARGIN * miss)
    return max(in_x, drift), False


def _is_narrowest(point: Point, objective: Objective) -> bool:
    """Whether half the slopes' digits are lost: an envelope divides errors by its width."""
    if objective.row_width:
        shift = squared_norm(point.rows.width * point.rows.slope)
        share = relative(*objective.total((shift, squared_norm(point.z))), 0.0)
    else:
        share = objective.relative(point.columns.width * point.columns.slope, point.x)
    return objective.shared(share < objective.eps**0.5)
