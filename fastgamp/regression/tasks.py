"""The lasso whose targets share their features, along a path of penalties."""

from collections.abc import Iterator

import numpy as np

from fastgamp import likelihoods, priors
from fastgamp.common import Rows
from fastgamp.matrices import prepare
from fastgamp.methods import State
from fastgamp.regression.path import SINGLE_GAP, Solution
from fastgamp.solver.solver import Solver, finished


def shared_path(
    X: Rows, Y: np.ndarray, penalties: np.ndarray, start: np.ndarray, tol: float, max_iter: int
) -> Iterator[Solution]:
    """Minimise ``|Y - X W|^2 / (2 m) + penalty sum_j |W_j|``. A `coef` is W's transpose."""
    A, m, W = prepare(X.astype(float, copy=False)), len(Y), start.T
    noise = likelihoods.Gaussian(Y, var=m)
    for penalty in penalties:
        prior, n_iter, accuracy = priors.GroupLasso(rate=penalty), 0, tol
        while (gap := _gap(X, Y, W, penalty)) > tol * np.sum(Y * Y) / m and n_iter < max_iter:
            state, steps = State(x=W, x_var=0), max_iter - n_iter
            solver = Solver(A, prior, noise, mode="map", tol=accuracy, max_iter=steps, init=state)
            W, n_iter = finished(solver).x.reshape(W.shape), n_iter + max(solver.n_iter, 1)
            accuracy *= SINGLE_GAP
        yield Solution(W.T, 0.0, gap, n_iter, n_iter < max_iter)


def _gap(X: Rows, Y: np.ndarray, W: np.ndarray, penalty: float) -> float:
    residual, m = Y - X @ W, len(Y)
    pull = np.linalg.norm(X.T @ residual, axis=1).max() / m
    scale, squares = min(penalty / (pull or 1), 1), np.sum(residual**2) / m
    primal = squares / 2 + penalty * np.linalg.norm(W, axis=1).sum()
    return max(float(primal - scale * np.sum(residual * Y) / m + scale**2 * squares / 2), 0.0)
