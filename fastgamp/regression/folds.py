"""One fold of a cross-validation of the elastic net."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair
from fastgamp.kernels.pool import default_threads
from fastgamp.matrices import Matrix
from fastgamp.regression.path import Path, Solution
from fastgamp.regression.predictor import Predictor
from fastgamp.regression.table import FeatureMatrix, FeatureTable

# On a table with fewer entries, the threads of its folds would only wait for the interpreter.
MIN_THREADED_ENTRIES = 400_000


class FoldErrors(NamedTuple):
    """A fold's mean squared test error for each penalty, and whether all its fits converged."""

    errors: np.ndarray
    converged: bool


def fold_workers(X: FeatureMatrix) -> int:
    """Return how many threads should share the folds.

    Each holds a copy of X, so a table that has a narrow type to save memory gets only one.
    """
    entries = X.costs.entries if isinstance(X, Matrix) else X.size
    dtype = X.entry_dtype if isinstance(X, Matrix) else X.dtype
    return default_threads() if entries >= MIN_THREADED_ENTRIES and dtype == np.float64 else 1


def fold_errors(
    X: FeatureMatrix,
    y: np.ndarray,
    weights: np.ndarray,
    fold: Pair,
    penalties: np.ndarray,
    *,
    has_intercept: bool,
    positive: bool,
    tol: float,
    max_iter: int,
    threads: int | None,
) -> FoldErrors:
    """Fit some paths to a fold's training rows, and return their errors on its test rows.

    `penalties` has a row for each path, a column for each step, and l1 and l2 on a last axis.
    """
    train, test = (_rows_with_weight(rows, weights) for rows in fold)
    if not (len(train) and len(test)):
        raise ValueError("a fold has no row with a positive weight to fit to, or none to test on")
    table = FeatureTable(X, has_intercept, rows=train, threads=threads)
    path = Path(table, weights[train], positive)
    test_shares = weights[test] / weights[test].sum()
    errors = []
    converged = True
    for path_penalties in penalties:
        path.set_target(y[train])
        fits = _PathFits.of(path.solve(l1, l2, tol, max_iter) for l1, l2 in path_penalties)
        residuals = fits.predictor.mean(X[test][:, fits.used_columns])
        residuals -= y[test, None]
        errors.append(np.einsum("i,ij,ij->j", test_shares, residuals, residuals))
        converged &= fits.converged
    return FoldErrors(np.array(errors), converged)


def _rows_with_weight(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the indices of those `rows`, given by indices or a mask, whose weight is positive."""
    indices = np.arange(len(weights))[rows]
    return indices[weights[indices] > 0]


class _PathFits(NamedTuple):
    """A path's solutions as the outputs of one predictor, on the columns that any of them uses."""

    predictor: Predictor
    used_columns: np.ndarray
    converged: bool

    @classmethod
    def of(cls, solutions: Iterable[Solution]) -> "_PathFits":
        """Gather the solutions, and keep only the coefficients that are not 0."""
        supports = []
        values = []
        intercepts = []
        converged = True
        for solution in solutions:
            supports.append(np.flatnonzero(solution.coef != 0))
            values.append(solution.coef[supports[-1]])
            intercepts.append(solution.intercept)
            converged &= solution.converged

        used_columns = np.unique(np.concatenate(supports))
        coef = np.zeros((len(supports), len(used_columns)))
        for row, support, nonzeros in zip(coef, supports, values, strict=True):
            row[np.searchsorted(used_columns, support)] = nonzeros
        return cls(linear_predictor(coef, np.array(intercepts)), used_columns, converged)


def linear_predictor(coef: np.ndarray, intercepts: np.ndarray) -> Predictor:
    """Return the predictor whose outputs are ``X coef^T + intercepts``, with no noise."""
    outputs, n = coef.shape
    return Predictor(np.zeros(n), coef, intercepts, np.zeros(outputs), "identity")
