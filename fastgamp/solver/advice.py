"""The texts of a solve's warnings, which say what went wrong and what to do."""

import math

import numpy as np

from fastgamp.solver.result import Result, is_batch_result, misfit_in, suspects_in

_TITLES = {
    "convex": "Newton's method",
    "proximal": "Restarted PDHG",
    "bp": "Belief propagation",
    "vamp": "VAMP",
    "ep": "EP",
    "evidence": "Learning by EP",
    "gibbs": "Gibbs sampling",
}
_SYMMETRIC_POINT = "a point between mirrored answers, where the data say nothing of x."
_BREAK_SYMMETRY = "Give another start in init, or more measurements."


def non_convergence(result: Result, tol: float, max_iter: int, is_automatic: bool) -> str:
    """Return the warning for a run that diverged or missed its tolerance."""
    statuses = result.statuses
    first, *others = np.flatnonzero(statuses == result.status).tolist()
    trouble, remedy = _trouble_and_remedy(result.problems[first], tol, max_iter)
    if is_batch_result(result):
        alike = f", and {len(others)} more of the {len(statuses)} ended so" if others else ""
        trouble += f" This is problem {first}{alike}; result.statuses has each one's status."
    elif len(statuses) > 1:
        trouble += f" This is y's column {first}; result.problems has each one's status."
    if is_automatic:
        return f"{trouble} The result is its best iterate. {remedy}"
    return f"{trouble} The result is its last finite iterate. {remedy} Try damping='auto'."


def _trouble_and_remedy(result: Result, tol: float, max_iter: int) -> tuple[str, str]:
    if "no optimum" in result.measures:
        return (
            "The problem has no optimum.",
            "Either x can fit the data ever better by growing where the prior is flat, as when"
            " classes are separated: then use a proper prior. Or no x meets all the exact"
            " measurements: then allow for noise.",
        )
    method = _title(result)
    if result.status == "diverged":
        return (
            f"{method} diverged after {result.n_iter} iterations.",
            "Check that the models suit the scale of the data.",
        )
    if result.misfit == math.inf:
        return f"{method} stopped at {_SYMMETRIC_POINT}", _BREAK_SYMMETRY
    residual = result.history.residual[-1] if result.n_iter else math.inf
    missed = f"residual {residual:.1e}, above tol={tol:.1e}"
    if result.status == "max_iter":
        return (
            f"{method} reached max_iter={max_iter} with {missed}.",
            "If result.history.residual is still falling, go on with init=result.",
        )
    trouble = f"{method} stopped making progress after {result.n_iter} iterations, at {missed}."
    if result.method == "convex":
        return trouble, "Rounding errors may allow no better: raise tol, or use double precision."
    if result.method == "gibbs":
        return trouble, "Its chains disagree: the data may be too few to tell their answers apart."
    return trouble, "The models may suit the data poorly, or its approximation this matrix."


def inaccuracy(result: Result) -> str | None:
    """Return the warning for a run that converged to an answer that misfits the data, or None."""
    for k in suspects_in(result):
        problem = result.problems[k]
        # These methods are exact, and reading their misfit could start a deferred computation.
        if problem.method in ("convex", "proximal") or not problem.converged:
            continue
        if not misfit_in(problem).is_poor(problem.prior, problem.likelihood):
            continue
        where = f" for y's column {k}" if len(result.problems) > 1 else ""
        if is_batch_result(result):
            where = f" for problem {k}"
        if problem.misfit == math.inf:
            return f"{_title(problem)} converged{where} to {_SYMMETRIC_POINT} {_BREAK_SYMMETRY}"
        return (
            f"{_title(problem)} converged{where}, but its answer misses the data by"
            f" {problem.misfit:.3g} times what the models expect, so neither x nor x_var should be"
            " trusted. Either the models do not suit the data: leave out the noise variance or the"
            " prior's parameters, to learn them. Or the method does not suit this matrix: try"
            " another, such as method='ep' if A is small."
        )
    return None


def _title(result: Result) -> str:
    return _TITLES.get(result.method, "GAMP")
