"""The texts of a solve's warnings."""

import math

from fastgamp.solver.result import Result, misfit_in

_TITLES = {"convex": "Newton's method", "bp": "Belief propagation", "vamp": "VAMP", "ep": "EP"}


def non_convergence(result: Result, tol: float, max_iter: int, automatic: bool) -> str:
    """Why a run missed its tolerance, and what to do."""
    columns = [c for c, each in enumerate(result.problems) if each.status == result.status]
    first = result.problems[columns[0]]
    residual = first.history.residual[-1] if first.n_iter else math.inf
    missed = f"residual {residual:.1e}, above tol={tol:.1e}"
    solver = _TITLES.get(first.method, "GAMP")
    if "no optimum" in first.measures:
        trouble = "The problem has no optimum."
        remedy = (
            "Either x can fit the data ever better by growing where the prior is flat, as when"
            " classes are separated: then use a proper prior. Or no x meets all the exact"
            " measurements: then allow for noise."
        )
    elif result.status == "diverged":
        trouble = f"{solver} diverged after {first.n_iter} iterations."
        remedy = "Check that the models suit the scale of the data."
    elif result.status == "stopped":
        trouble = f"{solver} stopped making progress after {first.n_iter} iterations, at {missed}."
        remedy = "The models may suit the data poorly, or its approximation this matrix."
        if first.method == "convex":
            remedy = "Rounding errors may allow no better: raise tol, or use double precision."
    else:
        trouble = f"{solver} reached max_iter={max_iter} with {missed}."
        remedy = "If result.history.residual is still falling, go on with init=result."
    if len(result.problems) > 1:
        trouble += f" This is y's column {columns[0]}; result.problems has each one's status."
    if automatic:
        return f"{trouble} The result is its best iterate. {remedy}"
    return f"{trouble} The result is its last finite iterate. {remedy} Try damping='auto'."


def inaccuracy(result: Result) -> str | None:
    """Why an answer should not be trusted, and what to do, if a run has settled on a poor one."""
    for column, own in enumerate(result.problems):
        is_exact = own.method == "convex"  # and its misfit may not have been computed yet
        if is_exact or not (own.converged and misfit_in(own).is_poor(own.prior, own.likelihood)):
            continue
        where = f" for y's column {column}" if len(result.problems) > 1 else ""
        return (
            f"{_TITLES.get(own.method, 'GAMP')} converged{where}, but its answer misses the data by"
            f" {own.misfit:.3g} times what the models expect, so neither x nor x_var should be"
            " trusted. Either the models do not suit the data: leave out the noise variance or the"
            " prior's parameters, to learn them. Or the method does not suit this matrix: try"
            " another, such as method='ep' if A is small."
        )
    return None
