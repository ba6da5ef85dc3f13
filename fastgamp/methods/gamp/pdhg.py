"""The primal-dual hybrid gradient method: undamped max-sum GAMP with fixed, relaxed steps."""

import numpy as np

from fastgamp.common import Reals
from fastgamp.matrices import Products
from fastgamp.methods.base import KNOWN_MODELS, Need
from fastgamp.methods.gamp.iteration import Iteration
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.problem import Problem, Start, StepsizeRule

# PDHG converges if ``nu_p tau_r |A|^2`` is below 1. Steps that are not given make it this.
STEP_PRODUCT = 0.99


def _can_have_fixed_steps(problem: Problem) -> bool:
    """Return True if the stepsizes were given, or if PDHG is free to choose them."""
    return problem.steps.are_fixed or (problem.damping is None and problem.A.team.size == 1)


class Pdhg(Gamp):
    """PDHG. Without `FixedSteps`, it takes the steps of `stable_steps` and a relaxation of 1."""

    name = "pdhg"
    is_steady = True
    needs = (
        Need("mode='map'", lambda problem: problem.mode == "map"),
        KNOWN_MODELS,
        Need("no damping", lambda problem: problem.damping in (None, (1, 1))),
        Need(
            "FixedSteps, or else damping='auto' and all of A in one process", _can_have_fixed_steps
        ),
    )

    @staticmethod
    def iteration_for(problem: Problem, start: Start) -> Iteration:
        steps = problem.steps
        if not steps.are_fixed:
            dual_step = problem.natural_dual_step(start.state.x_var)
            nu_p, tau_r = stable_steps(problem, nu_p=dual_step, tau_r=None)
            steps = StepsizeRule(rows=1 / nu_p, columns=1 / tau_r, relaxation=1.0)
        return Iteration(problem._replace(steps=steps, damping=(1.0, 1.0)))


def stable_steps(problem: Problem, nu_p: Reals | None, tau_r: Reals | None) -> tuple[Reals, Reals]:
    """Return both stepsizes, with the one that is None set so that ``nu_p tau_r |A|^2 = 0.99``."""
    row_scales = 1.0 if nu_p is None else np.sqrt(nu_p)
    column_scales = 1.0 if tau_r is None else np.sqrt(tau_r)
    squared_norm = Products(problem.A, meter=problem.meter).squared_norm(row_scales, column_scales)
    step = STEP_PRODUCT / (squared_norm or 1.0)
    return step if nu_p is None else nu_p, step if tau_r is None else tau_r
