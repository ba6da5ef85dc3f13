"""The functions that solve a path of penalties, and what the estimators share with them."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_array, check_consistent_length, check_X_y

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.estimators._base import KEPT_DTYPES, Features, checked_features, warn_unless
from fastgamp.matrices import Matrix, as_dense
from fastgamp.regression.path import Path, Solution
from fastgamp.regression.responses import row_weights
from fastgamp.regression.table import FeatureMatrix, FeatureTable
from fastgamp.regression.tasks import largest_correlation, multi_task_path

Alphas = int | ArrayLike | None


@entry_point
def lasso_path(
    X: Features,
    y: ArrayLike,
    *,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: Alphas = None,
    precompute: object = "auto",
    Xy: object = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """Minimise ``|y - X coef|^2 / (2 m) + alpha |coef|_1`` for each alpha in turn.

    Each starts from the last, and there is no intercept. Several columns of y share their features,
    as in scikit-learn: the penalty is then on the Euclidean norm of each feature's coefficients.

    Parameters
    ----------
    X : array_like, sparse matrix or Matrix
    y : array_like of shape (m,) or (m, n_targets)
    eps : float
        The least alpha over the largest, which is the least that leaves all coefficients 0.
    n_alphas : int
    alphas : int or array_like, optional
        The alphas themselves, or their count in place of `n_alphas`.
    coef_init : array_like, optional
        The coefficients to start from.
    return_n_iter, positive : bool
    precompute, Xy, copy_X, verbose
        They have no effect; see `ElasticNet`.
    **params
        `tol`, `max_iter` and, for one target, `sample_weight`. `random_state`, `selection` and
        `check_input` have no effect.

    Returns
    -------
    alphas : ndarray
        From the largest down.
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
    dual_gaps : ndarray
    n_iters : list of int
        If `return_n_iter`.
    """
    grid = AlphaGrid(eps, alphas, n_alphas)
    alphas, solutions = _solve_path(X, y, grid, coef_init, positive, **params)
    coefs = np.stack([solution.coef for solution in solutions], axis=-1)
    gaps = np.array([solution.gap for solution in solutions])
    if return_n_iter:
        return alphas, coefs, gaps, [solution.n_iter for solution in solutions]
    return alphas, coefs, gaps


@entry_point
def enet_path(
    X: Features, y: ArrayLike, *, l1_ratio: float = 0.5, **options: Any
) -> tuple[Any, ...]:
    """Minimise `ElasticNet`'s objective, without an intercept, for each alpha in turn.

    The other parameters and the results are those of `lasso_path`. If `l1_ratio` is below 1, y must
    have one column.
    """
    return lasso_path(X, y, l1_ratio=l1_ratio, **options)


class AlphaGrid:
    """The alphas that a user has asked for: either the values, or a count and a range.

    Attributes
    ----------
    given : ndarray or None
        The values from the largest down, if they were given.
    """

    def __init__(self, eps: float, alphas: Alphas, n_alphas: int) -> None:
        self._least_share = checks.number("eps", eps, checks.positive)
        self.given: np.ndarray | None = None
        if alphas is None or isinstance(alphas, numbers.Integral):
            count = n_alphas if alphas is None else alphas
            self._count = checks.count("the count of alphas", count)
            return
        self.given = np.sort(checks.sizes("alphas", alphas))[::-1]
        if not len(self.given):
            raise ValueError("alphas must not be empty")

    def values(self, largest_l1: float, l1_ratio: float) -> np.ndarray:
        """Return the alphas for a problem whose coefficients are all 0 from `largest_l1` up."""
        if self.given is not None:
            return self.given
        if not l1_ratio:
            raise ValueError("with l1_ratio=0 no alpha leaves all coefficients 0; give the alphas")
        if not largest_l1:
            return np.full(self._count, np.finfo(float).resolution)
        largest = largest_l1 / l1_ratio
        return np.geomspace(largest, largest * self._least_share, self._count)


def weighted_path(
    X: FeatureMatrix, weights: np.ndarray, has_intercept: bool, positive: bool
) -> Path:
    """Return a path on the rows of X whose weights are positive."""
    rows = np.flatnonzero(weights)
    table = FeatureTable(X, has_intercept, rows=rows)
    return Path(table, weights[rows], checks.flag("positive", positive))


def _solve_path(
    X: Features,
    y: ArrayLike,
    grid: AlphaGrid,
    coef_init: ArrayLike | None,
    positive: bool,
    *,
    l1_ratio: float = 1.0,
    tol: float = 1e-4,
    max_iter: int = 1000,
    sample_weight: ArrayLike | None = None,
    random_state: object = None,
    selection: object = None,
    check_input: object = None,
) -> tuple[np.ndarray, list[Solution]]:
    """Check the arguments of `lasso_path`, and return the alphas and their solutions."""
    X, y = _checked_data(X, y)
    l1_ratio = checks.number("l1_ratio", l1_ratio, checks.probability)
    tol = checks.number("tol", tol, checks.non_negative)
    max_iter = checks.count("max_iter", max_iter)
    shape = (*y.shape[1:], X.shape[1])
    start = np.zeros(shape) if coef_init is None else checks.numeric_array("coef_init", coef_init)
    if start.shape != shape or not np.isfinite(start).all():
        raise ValueError(f"coef_init must be finite and of shape {shape}; got shape {start.shape}")

    if y.size == len(y):
        weights = row_weights("sample_weight", sample_weight, len(y))
        target = y.ravel()[weights > 0]
        path = weighted_path(X, weights, has_intercept=False, positive=positive)
        path.set_target(target)
        alphas = grid.values(path.largest_penalty(), l1_ratio)
        path.set_target(target, start.ravel())
        solutions = []
        for alpha in alphas:
            solution = path.solve(alpha * l1_ratio, alpha * (1 - l1_ratio), tol, max_iter)
            solutions.append(solution._replace(coef=solution.coef.reshape(shape)))
    elif positive or sample_weight is not None or l1_ratio < 1:
        raise ValueError("positive, sample_weight and an l1_ratio below 1 need a y of one column")
    else:
        alphas = grid.values(largest_correlation(X, y), l1_ratio)
        solutions = list(multi_task_path(X, y, alphas, start, tol, max_iter))
    warn_unless(all(solution.converged for solution in solutions), "The path", tol)
    return alphas, solutions


def _checked_data(X: Features, y: Any) -> tuple[FeatureMatrix, np.ndarray]:  # noqa: ANN401
    """Return the checked features, and the targets in double precision."""
    checks.unmasked("y", y)
    if isinstance(X, Matrix):
        y = check_array(y, accept_sparse="csr", ensure_2d=False, input_name="y")
        check_consistent_length(X, y)
    else:
        checks.without_categories("X", X)
        X, y = check_X_y(
            checked_features(X),
            y,
            accept_sparse=True,
            dtype=KEPT_DTYPES,
            multi_output=True,
            y_numeric=True,
        )
    return checked_features(X), as_dense(y).astype(float)
