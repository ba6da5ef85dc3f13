"""GAMP's variances at an optimum. They depend only on the models' curvatures there."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Meter
from fastgamp.methods.base import Finished
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point
from fastgamp.methods.gamp.centred import centred_if_needed
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.problem import Problem, State
from fastgamp.model.base import MODES, Message
from fastgamp.priors import Prior

# Of MAX_VARIANCE_STEPS, VARIANCE_TOL: they converge linearly, and are only estimates.
MAX_VARIANCE_STEPS = 100
# With as many free entries as rows, they have no fixed point.
MAX_VARIANCE_GROWTH = 1e6

_HOLD_MEANS = Thetas(s=0.0, x=0.0)


@inline
def _in_series(field: complex, spread: float, own: float) -> tuple[complex, float]:
    total = spread + own
    return 0 * field, 1 / total if total else 0.0


class _Curved(Prior):
    curvature: checks.NonNegative

    denoisers = dict.fromkeys(MODES, _in_series)


class _Noisy(Likelihood):
    variance: checks.NonNegative

    n_outputs = 1
    denoisers = dict.fromkeys(MODES, _in_series)


_CURVED, _NOISY = _Curved(0), _Noisy(0)


class Optimum(NamedTuple):
    """Where a run has got to. None of this is changed as the run goes on."""

    problem: Problem
    objective: Objective
    point: Point
    is_stale: bool  # whether the point's slopes belong to an earlier x
    x: np.ndarray
    tol: float  # of the variances, which need be no more accurate than the means

    @np.errstate(all="ignore")
    def finish(self, meter: Meter) -> Finished:
        """Messages that have GAMP's spreads, and lead the denoisers back to these very means."""
        problem, objective, point = self.problem._replace(meter=meter), self.objective, self.point
        rows, columns, whole = point.rows, point.columns, objective.whole
        if self.is_stale:
            rows = objective.rows(objective.image(problem.products(), point.x), Smoothing())
            columns = objective.columns(point.x, Smoothing())
        slope, curvature = columns.slope, 1 / columns.variance
        if objective.has_kinks:
            slope = slope + objective.kinks.reaction(point.x, point.gradient)
            if bend := objective.kinks.bend(point.x):
                curvature += bend.diagonal
            curvature[objective.kinks.holds(point.x)] = np.inf

        # The variances start from what each would be if all the other entries were known.
        width = objective.row_width
        total = curvature + (objective.squares / width if width else point.diagonal - point.ridge)
        own = rows.variance, whole(curvature, np.inf), whole(np.where(total, 1 / total, 0))
        p_var, precision = _spreads(problem, *own, self.tol)

        p, h = rows.at + p_var * rows.slope, whole(slope) + precision * self.x
        on_rows = Message(problem.likelihood, problem.mode, p, p_var, objective.eps)
        on_columns = Message(problem.prior, problem.mode, h, precision, objective.eps)
        return Finished((on_rows, on_columns), rows.at.copy(), rows.slope.copy())


def _spreads(
    problem: Problem, noise: Reals, curvature: Reals, first: np.ndarray, tol: float
) -> Pair:
    """``1 / nu_p`` and ``1 / tau_r``. `noise` is the inverse of the likelihood's curvature."""
    own = problem._replace(
        prior=_CURVED.with_values(curvature=curvature),
        likelihood=_NOISY.with_values(variance=noise),
        meter=Meter(),
        shared_sweep=None,
    )
    iteration = centred_if_needed(own)
    iteration.go_to(State(x=0.0, x_var=first, s=0.0))
    x_var, nu_s, changes = iteration.columns.state[-1], iteration.rows.state[-1], []
    least = iteration.step(_HOLD_MEANS)[0].slope / MAX_VARIANCE_GROWTH
    for _ in range(MAX_VARIANCE_STEPS):
        last, last_nu_s = x_var.copy(), nu_s.copy()
        size = iteration.step(_HOLD_MEANS)[0].slope
        # Unlike x_var, nu_s does not depend on the columns' units.
        changes.append(problem.A.team.total(np.abs(nu_s - last_nu_s).sum()))
        if not (changes[-1] > tol * size and size > least):
            break
        if len(changes) > 2 and (rate := changes[-1] / changes[-2]) < 1:
            # One slow mode soon dominates, so leap to where it is heading (Aitken).
            x_var[:] = np.maximum(x_var + (x_var - last) * min(rate / (1 - rate), 100), x_var / 2)
            iteration.x_var_sum, changes = iteration.columns.slope_sum(), []
    problem.meter.sweeps += own.meter.sweeps * problem.A.variance_sweeps
    rows, columns = iteration.messages()
    return rows.cavity, columns.cavity
