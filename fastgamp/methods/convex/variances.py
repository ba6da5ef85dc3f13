"""GAMP's variances at an optimum. They depend only on the models' curvatures there."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.jit import inline
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices import Meter
from fastgamp.methods.base import Finished
from fastgamp.methods.convex.objective import NO_SMOOTHING, Objective, widened_matrix
from fastgamp.methods.convex.point import Point
from fastgamp.methods.gamp.centred import centred_if_needed
from fastgamp.methods.gamp.iteration import Thetas
from fastgamp.methods.problem import Problem, State
from fastgamp.model.base import MODES, Message
from fastgamp.priors import Prior

# The variances converge linearly and are only estimates, so they get no more steps than this.
MAX_STEPS = 100
# With as many free entries as rows they have no fixed point, and are stopped after this growth.
MAX_GROWTH = 1e6
# An extrapolation goes at most this many times the last step.
MAX_EXTRAPOLATION = 100

_HOLD_MEANS = Thetas(s=0.0, x=0.0)


@inline
def _denoise_quadratic(
    denoiser_input: complex, cavity: float, site: float
) -> tuple[complex, float]:
    """Return a mean of 0, and the derivative that a quadratic model's denoiser has."""
    total = cavity + site
    return 0 * denoiser_input, 1 / total if total else 0.0


class _QuadraticPrior(Prior):
    """A prior of which only the curvature matters."""

    curvature: checks.NonNegative

    denoisers = dict.fromkeys(MODES, _denoise_quadratic)


class _QuadraticLikelihood(Likelihood):
    """A likelihood of which only the inverse of the curvature matters."""

    variance: checks.NonNegative

    n_outputs = 1
    denoisers = dict.fromkeys(MODES, _denoise_quadratic)


_PRIOR = _QuadraticPrior(0)
_LIKELIHOOD = _QuadraticLikelihood(0)


class Optimum(NamedTuple):
    """Where a run has got to. None of this is changed as the run goes on.

    Attributes
    ----------
    is_stale : bool
        Whether the point's z and derivatives may belong to an earlier x.
    x : ndarray
        The whole answer.
    tol : float
        That of the variances, which need be no more accurate than the means.
    """

    objective: Objective
    point: Point
    is_stale: bool
    x: np.ndarray
    tol: float

    @np.errstate(all="ignore")
    def finish(self, problem: Problem) -> Finished:
        """Return messages that have GAMP's cavities, and lead the denoisers back to these means."""
        objective = self.objective
        point = self.point
        rows, columns = point.rows, point.columns
        if self.is_stale:
            products = problem._replace(A=widened_matrix(problem)).products()
            z = products.times(objective.embed(point.x, objective.prior_mode))
            rows = objective.row_derivatives(z, NO_SMOOTHING)
            columns = objective.column_derivatives(point.x, NO_SMOOTHING)

        prior_slope = columns.slope
        prior_curvature = 1 / columns.variance
        if objective.has_kinks:
            penalty = objective.penalty
            prior_slope = prior_slope + penalty.opposing_subgradient(point.x, point.gradient)
            if penalty_hessian := penalty.hessian(point.x):
                prior_curvature += penalty_hessian.diagonal
            prior_curvature[penalty.is_at_kink(point.x)] = np.inf

        # The variances start from what each would be if all the other entries were known.
        if objective.row_width:
            precision = prior_curvature + objective.column_squares / objective.row_width
        else:
            precision = prior_curvature + (point.diagonal - point.ridge)
        p_var, r_precision = _cavities(
            problem,
            noise_var=rows.variance,
            prior_curvature=objective.embed(prior_curvature, np.inf),
            first_x_var=objective.embed(np.where(precision, 1 / precision, 0)),
            tol=self.tol,
        )

        p = rows.prox + p_var * rows.slope
        h = objective.embed(prior_slope) + r_precision * self.x
        on_rows = Message(problem.likelihood, problem.mode, p, p_var, objective.eps)
        on_columns = Message(problem.prior, problem.mode, h, r_precision, objective.eps)
        return Finished((on_rows, on_columns), rows.prox.copy(), rows.slope.copy())


def _cavities(
    problem: Problem, noise_var: Reals, prior_curvature: Reals, first_x_var: np.ndarray, tol: float
) -> Pair:
    """Return ``1 / nu_p`` and ``1 / tau_r`` at GAMP's fixed point for quadratic models."""
    quadratic = problem._replace(
        prior=_PRIOR.with_values(curvature=prior_curvature),
        likelihood=_LIKELIHOOD.with_values(variance=noise_var),
        meter=Meter(),
        shared_sweep=None,
    )
    iteration = centred_if_needed(quadratic)
    iteration.go_to(State(x=0.0, x_var=first_x_var, s=0.0))
    x_var = iteration.columns.state[-1]
    nu_s = iteration.rows.state[-1]
    least_nu_s_sum = iteration.step(_HOLD_MEANS)[0].derivative_sum / MAX_GROWTH

    # Progress is judged by nu_s, which unlike x_var does not depend on the columns' units.
    changes = []
    for _ in range(MAX_STEPS):
        last_x_var = x_var.copy()
        last_nu_s = nu_s.copy()
        nu_s_sum = iteration.step(_HOLD_MEANS)[0].derivative_sum
        changes.append(problem.A.team.total(np.abs(nu_s - last_nu_s).sum()))
        if not (changes[-1] > tol * nu_s_sum and nu_s_sum > least_nu_s_sum):
            break
        if len(changes) > 2 and (rate := changes[-1] / changes[-2]) < 1:
            # One slow mode soon dominates, so go to where it is heading, as Aitken's method does.
            extrapolation = min(rate / (1 - rate), MAX_EXTRAPOLATION)
            x_var[:] = np.maximum(x_var + (x_var - last_x_var) * extrapolation, x_var / 2)
            iteration.x_var_sum = iteration.columns.derivative_sum()
            changes = []
    problem.meter.sweeps += quadratic.meter.sweeps * problem.A.variance_sweeps
    rows, columns = iteration.messages()
    return rows.cavity, columns.cavity
