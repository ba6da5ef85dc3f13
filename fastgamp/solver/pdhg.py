"""The primal-dual hybrid gradient method, with steps of the caller's choice."""

import dataclasses
import math
from typing import Any

from numpy.typing import ArrayLike

from fastgamp.common import checks
from fastgamp.likelihoods import Likelihood
from fastgamp.matrices.prepare import MatrixLike, prepare_whole
from fastgamp.methods.gamp.pdhg import stable_steps
from fastgamp.methods.start import State, begin
from fastgamp.priors import Prior
from fastgamp.solver.problem import pose
from fastgamp.solver.result import Result
from fastgamp.solver.solve import solve
from fastgamp.solver.stepsizes import FixedSteps


def pdhg(
    A: MatrixLike,
    prior: Prior,
    likelihood: Likelihood,
    *,
    nu_p: ArrayLike | None = None,
    tau_r: ArrayLike | None = None,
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
    problem = pose(A, prior, likelihood, "map", threads=options.get("threads"))
    problem.prior.check_known()
    likelihood.check_known()
    if nu_p is None or tau_r is None:
        (m, n), dual, primal = prepare_whole(problem.A).shape, None, None
        if nu_p is not None:
            checks.length("nu_p", dual := checks.positive("nu_p", nu_p), m, f"A has {m} rows")
        elif tau_r is not None:
            primal = checks.positive("tau_r", tau_r)
            checks.length("tau_r", primal, n, f"A has {n} columns")
        else:
            dual = problem.natural_dual_step(begin(problem, State())[1].state.x_var)
        nu_p, tau_r = stable_steps(problem, dual, primal)
    steps, A = FixedSteps(nu_p=nu_p, tau_r=tau_r, relaxation=relaxation), problem.A.unmetered
    result = solve(
        A, prior, likelihood, mode="map", method="pdhg", stepsize=steps, damping=1, **options
    )
    return dataclasses.replace(result, n_sweeps=result.n_sweeps + math.ceil(problem.A.meter.sweeps))
