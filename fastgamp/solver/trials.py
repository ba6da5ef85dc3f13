"""Finds the problems on which GAMP is worth a trial, since A may be like an i.i.d. matrix.

On a convex one it then needs fewer sweeps than Newton's method. But its small steps show that the
optimum is near only if they are small beside the prior too, so the first two functions say how much
the data outweighs that.
"""

import math

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import cost
from fastgamp.linalg.krylov import squared_norm
from fastgamp.matrices import Matrix
from fastgamp.methods import Problem
from fastgamp.methods.gamp.centred import has_large_means
from fastgamp.solver.variance_check import CONSTANT

# With fewer, a sweep costs less than the Python around it.
FEW_ENTRIES = 1_000_000


def lasso_pull(problem: Problem) -> float | None:
    """The data's pull over the penalty's, for a lasso on a large matrix."""
    A, penalty = problem.A, problem.prior.penalty(problem.layout.is_complex)
    if penalty is None or not np.all((penalty.l1 > 0) | (penalty.l2 == np.inf)):
        return None
    entries = math.prod(A.shape) * (A.columns().density or 1) if A.has_columns else math.inf
    if entries < FEW_ENTRIES or not _suits_gamp(problem):
        return None
    reach = np.sqrt(A.squares.columns) / np.where(penalty.l1 > 0, penalty.l1, np.inf)
    return math.sqrt(A.team.total(squared_norm(_slopes_at_zero(problem)[0]))) * float(reach.mean())


def ridge_stiffness(problem: Problem) -> float | None:
    """The data's curvature over a Gaussian prior's, for a matrix whose columns have even norms."""
    A, penalty = problem.A, problem.prior.penalty(problem.layout.is_complex)
    squares = A.squares.columns
    if not (penalty and problem.prior.traits.gaussian and np.all(penalty.l2) and A.has_columns):
        return None
    is_even = min(A.shape) >= cost.SHORT_SIDE and squares.std() < squares.mean()
    if not (is_even and _suits_gamp(problem)):
        return None
    return float(_slopes_at_zero(problem)[1].mean() * np.mean(squares / penalty.l2))


def is_table(A: Matrix) -> bool:
    """Whether A has an intercept beside columns with large means, which centring cannot part."""
    if not (A.has_columns and has_large_means(A)):
        return False
    squares, m = A.squares.columns, np.count_nonzero(A.squares.rows)
    return bool(np.any(m * abs(A.means) ** 2 > (1 - CONSTANT) * squares))


def _suits_gamp(problem: Problem) -> bool:
    A, is_smooth = problem.A, problem.likelihood.traits.smooth
    if not (problem.prior.traits.separable and problem.likelihood.traits.separable):
        return False  # its steps would leave out what ties the entries together
    return not (A.team.total(not is_smooth) or has_large_means(A))


def _slopes_at_zero(problem: Problem) -> Pair:
    z = np.zeros(problem.A.shape[0], problem.layout.dtype)
    return problem.likelihood.evaluate("map", z, 0.0, problem.A.eps)[0]
