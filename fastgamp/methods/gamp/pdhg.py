"""The primal-dual hybrid gradient method: undamped max-sum GAMP with fixed, relaxed steps."""

import numpy as np

from fastgamp.common import Reals
from fastgamp.matrices import Products
from fastgamp.methods.base import KNOWN_MODELS, Need
from fastgamp.methods.gamp.iteration import Iteration
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.problem import Problem, Profiles, Start


def _has_steps(problem: Problem) -> bool:
    return problem.steps.are_fixed or (problem.damping is None and problem.A.team.size == 1)


class Pdhg(Gamp):
    """Without `FixedSteps`, it takes those of `stable_steps` and a relaxation of 1."""

    name, is_steady = "pdhg", True
    needs = (
        Need("mode='map'", lambda problem: problem.mode == "map"),
        KNOWN_MODELS,
        Need("no damping", lambda problem: problem.damping in (None, (1, 1))),
        Need("FixedSteps, or else damping='auto' and all of A in one process", _has_steps),
    )

    @staticmethod
    def iteration_for(problem: Problem, start: Start) -> Iteration:
        if not problem.steps.are_fixed:
            nu_p, tau_r = stable_steps(problem, problem.natural_dual_step(start.state.x_var), None)
            problem = problem._replace(steps=Profiles(1 / nu_p, 1 / tau_r, relaxation=1.0))
        return Iteration(problem._replace(damping=(1.0, 1.0)))


def stable_steps(problem: Problem, nu_p: Reals | None, tau_r: Reals | None) -> tuple[Reals, Reals]:
    """Both steps, where one that is None makes ``nu_p tau_r |A|^2 = 0.99``."""
    scales = (1.0 if step is None else np.sqrt(step) for step in (nu_p, tau_r))
    step = 0.99 / (Products(problem.A, meter=problem.meter).squared_norm(*scales) or 1.0)
    return step if nu_p is None else nu_p, step if tau_r is None else tau_r
