"""The multi-task lasso, whose targets share their features, along a path of penalties.

For m rows, and coefficients W with a row W_j for each feature, it minimises::

    |Y - X W|^2 / (2 m)  +  penalty sum_j |W_j|
"""

from collections.abc import Iterator

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.matrices import Matrix, prepare
from fastgamp.methods import State
from fastgamp.regression.path import Solution, duality_gap
from fastgamp.regression.table import FeatureMatrix
from fastgamp.solver.solver import Solver, run_to_end

# The solver's tolerance is not a gap. While the gap stays open, it is cut by this factor.
TIGHTENING = 0.01


def largest_correlation(X: FeatureMatrix, Y: np.ndarray) -> float:
    """Return ``max_j |X_j^T Y| / m``, which is the least penalty that leaves W at 0."""
    return float(np.linalg.norm(X.T @ Y, axis=1).max()) / len(Y)


def multi_task_path(
    X: FeatureMatrix,
    Y: np.ndarray,
    penalties: np.ndarray,
    start: np.ndarray,
    tol: float,
    max_iter: int,
) -> Iterator[Solution]:
    """Yield the solution for each penalty, whose gap is at most ``tol |Y|^2 / m``.

    The `start` and each `coef` are W's transpose.
    """
    A = X if isinstance(X, Matrix) else prepare(X.astype(float, copy=False))
    m = len(Y)
    likelihood = likelihoods.Gaussian(Y, var=m)
    gap_goal = tol * np.sum(Y * Y) / m
    W = start.T
    for penalty in penalties:
        prior = priors.GroupLasso(rate=penalty)
        solver_tol = tol
        n_iter = 0
        while (gap := _gap(X, Y, W, penalty)) > gap_goal and n_iter < max_iter:
            solver = Solver(
                A,
                prior,
                likelihood,
                mode="map",
                tol=solver_tol,
                max_iter=max_iter - n_iter,
                init=State(x=W, x_var=0),
            )
            W = run_to_end(solver).x.reshape(W.shape)
            n_iter += max(solver.n_iter, 1)
            solver_tol *= TIGHTENING
        yield Solution(W.T, intercept=0.0, gap=gap, n_iter=n_iter, converged=gap <= gap_goal)


def _gap(X: FeatureMatrix, Y: np.ndarray, W: np.ndarray, penalty: float) -> float:
    residual = Y - X @ W
    return duality_gap(
        squared_residual=float(np.sum(residual**2)) / len(Y),
        residual_dot_y=float(np.sum(residual * Y)) / len(Y),
        l1=penalty,
        norm=float(np.linalg.norm(W, axis=1).sum()),
        dual_norm=largest_correlation(X, residual),
    )
