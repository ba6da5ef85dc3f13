"""Paths of penalties."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_X_y

from fastgamp.common import Rows, checks
from fastgamp.estimators._base import TYPES, Features, sound, warn_unless
from fastgamp.matrices import as_dense
from fastgamp.regression.path import Path
from fastgamp.regression.responses import row_weights
from fastgamp.regression.table import Table
from fastgamp.regression.tasks import shared_path

Alphas = int | ArrayLike | None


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
    X : array_like or sparse matrix
    y : array_like of shape (m,) or (m, n_targets)
    eps : float
        The least alpha over the largest, which is the least that leaves all coefficients 0.
    n_alphas : int
    alphas : int or array_like, optional
        Their count, in place of `n_alphas`, or themselves.
    coef_init : array_like, optional
        Where to start.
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
    grid = Grid(eps, alphas, n_alphas)
    return _path(X, y, grid, coef_init, positive, **params)[: 3 + bool(return_n_iter)]


def enet_path(
    X: Features, y: ArrayLike, *, l1_ratio: float = 0.5, **options: Any
) -> tuple[Any, ...]:
    """As `lasso_path`, with `ElasticNet`'s penalty. Below an `l1_ratio` of 1, y has one column."""
    return lasso_path(X, y, l1_ratio=l1_ratio, **options)


class Grid:
    """The penalties, or their count."""

    def __init__(self, eps: float, alphas: Alphas, count: int) -> None:
        self._eps, self._count, self.given = checks.number("eps", eps, checks.positive), 0, None
        if alphas is None or isinstance(alphas, numbers.Integral):
            self._count = checks.count("the count of alphas", count if alphas is None else alphas)
        elif not len(given := checks.sizes("alphas", alphas)):
            raise ValueError("alphas must not be empty")
        else:
            self.given = np.sort(given)[::-1]

    def below(self, largest: float, l1_ratio: float) -> np.ndarray:
        """For a problem whose coefficients are all 0 from the `largest` l1 penalty up."""
        if self.given is not None:
            return self.given
        if not l1_ratio:
            raise ValueError("with l1_ratio=0 no alpha leaves all coefficients 0; give the alphas")
        if not largest:
            return np.full(self._count, np.finfo(float).resolution)
        return np.geomspace(largest / l1_ratio, largest / l1_ratio * self._eps, self._count)


def weighted_path(X: Rows, weights: np.ndarray, centre: bool, positive: bool) -> Path:
    """Of the rows that have weight."""
    rows = np.flatnonzero(weights)
    return Path(Table(X, centre, rows=rows), weights[rows], checks.flag("positive", positive))


def _path(
    given_X: Features,
    given_y: ArrayLike,
    grid: Grid,
    start: ArrayLike | None,
    positive: bool,
    *,
    l1_ratio: float = 1.0,
    tol: float = 1e-4,
    max_iter: int = 1000,
    sample_weight: ArrayLike | None = None,
    random_state: object = None,
    selection: object = None,
    check_input: object = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]:
    checks.unmasked("y", given_y)
    checks.without_categories("X", given_X)
    options = {"accept_sparse": True, "dtype": TYPES, "multi_output": True, "y_numeric": True}
    found_X, found_y = check_X_y(sound(given_X), given_y, **options)
    X, y = sound(found_X), as_dense(found_y).astype(float)
    ratio = checks.number("l1_ratio", l1_ratio, checks.probability)
    limits = checks.number("tol", tol, checks.non_negative), checks.count("max_iter", max_iter)
    shape = *y.shape[1:], X.shape[1]
    start = np.zeros(shape) if start is None else checks.numeric_array("coef_init", start)
    if start.shape != shape or not np.isfinite(start).all():
        raise ValueError(f"coef_init must be finite and of shape {shape}; got shape {start.shape}")

    if y.size == len(y):
        weights = row_weights("sample_weight", sample_weight, len(y))
        path, y = weighted_path(X, weights, False, positive), y.ravel()[weights > 0]
        path.aim(y)
        alphas = grid.below(path.largest_penalty, ratio)
        path.aim(y, start.ravel())
        found = [path.solve(alpha * ratio, alpha * (1 - ratio), *limits) for alpha in alphas]
    elif positive or sample_weight is not None or ratio < 1:
        raise ValueError("positive, sample_weight and an l1_ratio below 1 need a y of one column")
    else:
        alphas = grid.below(np.linalg.norm(X.T @ y, axis=1).max() / len(y), ratio)
        found = list(shared_path(X, y, alphas, start, *limits))
    coefs, _, gaps, n_iters, converged = zip(*found, strict=True)
    warn_unless(all(converged), "The path", tol)
    return alphas, np.stack(coefs, axis=-1).reshape(*shape, -1), np.array(gaps), list(n_iters)
