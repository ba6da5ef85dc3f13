"""The primal-dual hybrid gradient method, as a special case of the GAMP iteration."""

from typing import Any

import numpy as np

from fastgamp.common import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.prepare import prepare_whole
from fastgamp.matrices.products import Products
from fastgamp.model.base import Parameter
from fastgamp.priors import Prior
from fastgamp.solver.problem import check_fit
from fastgamp.solver.result import Result
from fastgamp.solver.solve import solve
from fastgamp.solver.start import begin
from fastgamp.solver.stepsizes import FixedSteps, natural_dual_step


def pdhg(
    A: Any,
    prior: Prior,
    likelihood: Likelihood,
    *,
    nu_p: Parameter = None,
    tau_r: Parameter = None,
    relaxation: float = 1.0,
    **options: Any,
) -> Result:
    """Minimise ``F(A x) + G(x)`` by the primal-dual hybrid gradient method.

    F and G are the negative logarithms of the likelihood and the prior. An iteration is::

        s    <- prox_{nu_p F*}(s + nu_p A xbar)
        x    <- prox_{tau_r G}(x - tau_r A^H s)
        xbar <- x + relaxation (x - last x)

    With relaxation 1 and ``nu_p tau_r |A|^2 < 1`` it converges for every convex problem. With
    relaxation 0 it is undamped max-sum GAMP with fixed steps.

    Parameters
    ----------
    A, prior, likelihood
        As for `solve`.
    nu_p, tau_r : float or array_like, optional
        The dual and primal steps. One that is left out makes ``nu_p tau_r |A|^2 = 0.99``. If both
        are, `nu_p` is the likelihood's average curvature at 0.
    relaxation : float
        From -1 to 1.
    **options
        `max_iter`, `tol`, `init`, `callback`, `progress` and `threads`, as for `solve`.

    Returns
    -------
    Result
    """
    problem = check_fit(A, prior, likelihood, "map", options.get("threads"))
    A = prepare_whole(problem.A) if nu_p is None or tau_r is None else problem.A
    problem.prior._check_known()
    likelihood._check_known()
    if nu_p is None and tau_r is None:
        nu_p = natural_dual_step(problem, begin(problem, None)[1].state.x_var)
    if tau_r is None:
        nu_p = checks.positive("nu_p", nu_p)
        checks.length("nu_p", nu_p, A.shape[0], f"A has {A.shape[0]} rows")
        tau_r = 0.99 / (Products(A).squared_norm(rows=np.sqrt(nu_p)) or 1.0)
    elif nu_p is None:
        tau_r = checks.positive("tau_r", tau_r)
        checks.length("tau_r", tau_r, A.shape[1], f"A has {A.shape[1]} columns")
        nu_p = 0.99 / (Products(A).squared_norm(columns=np.sqrt(tau_r)) or 1.0)
    steps = FixedSteps(nu_p=nu_p, tau_r=tau_r, relaxation=relaxation)
    return solve(A, prior, likelihood, mode="map", stepsize=steps, damping=1, **options)
