"""One fold of a cross-validation of the elastic net."""

import numpy as np

from fastgamp.common import Pair, Rows
from fastgamp.kernels.pool import default_threads
from fastgamp.regression.path import Path
from fastgamp.regression.predictor import Predictor
from fastgamp.regression.table import Table

# Of a table, from which its folds gain from threads.
FOLD_ENTRIES = 400_000


def workers_for(X: Rows) -> int:
    """Threads for the folds. Each holds a copy, which a narrow type is there to avoid.

    On a small table they would only wait for the interpreter.
    """
    return default_threads() if X.size >= FOLD_ENTRIES and X.dtype == float else 1


def errors_along(
    X: Rows,
    y: np.ndarray,
    weights: np.ndarray,
    fold: Pair,
    penalties: np.ndarray,
    centre: bool,
    positive: bool,
    tol: float,
    max_iter: int,
    threads: int,
) -> tuple[np.ndarray, bool]:
    """The mean squared test errors along some paths of (l1, l2), and whether all converged."""
    train, test = (np.arange(len(y))[rows] for rows in fold)
    train, test = train[weights[train] > 0], test[weights[test] > 0]
    if not (len(train) and len(test)):
        raise ValueError("a fold has no row with a positive weight to fit to, or none to test on")
    path = Path(Table(X, centre, rows=train, threads=threads), weights[train], positive)
    errors, converged = np.empty(penalties.shape[:2]), True
    for along, own in zip(penalties, errors, strict=True):
        path.aim(y[train])
        found, levels = [], []
        for l1, l2 in along:
            solution = path.solve(l1, l2, tol, max_iter)
            found.append((places := np.flatnonzero(solution.coef != 0), solution.coef[places]))
            levels.append(solution.intercept)
            converged &= solution.converged
        used = np.unique(np.concatenate([places for places, _ in found]))
        coef = np.zeros((len(found), len(used)))
        for row, (places, values) in zip(coef, found, strict=True):
            row[np.searchsorted(used, places)] = values
        predictor = Predictor(0.0 * used, coef, np.array(levels), 0 * own, "identity")
        misses = predictor.mean(X[test][:, used]) - y[test, None]
        own[:] = np.average(misses**2, axis=0, weights=weights[test])
    return errors, converged
