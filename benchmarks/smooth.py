"""Ridge and logistic regression: tracked by asv, and raced by ``python -m benchmarks.smooth``."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import fastgamp as fg

from . import datasets, study
from .peers import mkl_product
from .problems import SMALL_ONLY
from .racing import Fit, Judge, Race, Raced, logistic_peers, measure, near_optimum
from .tracking import THREADS

# Each race has a model, a data set, and the weight of |x|^2 / 2.
RACES = {
    "ridge, SMS": ("ridge", "sms_spam", 20 / 3),
    "ridge, flights": ("ridge", "flights", 26 / 3),
    "ridge, IMDB": ("ridge", "imdb", 187.5),
    "logistic, SMS": ("logistic", "sms_spam", 1.0),
    "logistic, a9a": ("logistic", "a9a", 1.0),
    "logistic, IMDB": ("logistic", "imdb", 100 / 3),
}

# A ridge's x must come within this relative distance of the exact one.
RIDGE_DISTANCE = 1e-3

# The logistic objective must come within this share of its minimum.
LOGISTIC_EXCESS = 1e-5


def _ridge(X: Any, y: np.ndarray, weight: float) -> Race:
    y = y - y.mean()
    n = X.shape[1]

    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.Gaussian(var=1 / weight)
        return fg.solve(X, prior, fg.likelihoods.Gaussian(y, var=1), **options)

    def by_cg(tol: float, is_scaled: bool, on_mkl: bool) -> np.ndarray:
        forward, backward = X.dot, X.T.dot
        if on_mkl:
            forward, backward = mkl_product(X), mkl_product(X.T.tocsr())
        hessian = LinearOperator((n, n), lambda x: backward(forward(x)) + weight * x, dtype=float)
        jacobi = None
        if is_scaled:
            scales = 1 / (np.bincount(X.indices, X.data**2, n) + weight)
            jacobi = LinearOperator((n, n), lambda x: scales * x, dtype=float)
        x, _ = cg(hessian, backward(y), rtol=tol, M=jacobi)
        return x

    def judge_for(optimum: np.ndarray) -> Judge:
        radius = RIDGE_DISTANCE * np.linalg.norm(optimum)
        return lambda x: bool(np.linalg.norm(x - optimum) <= radius)

    peers: dict[str, Fit] = {
        "Jacobi CG": partial(by_cg, is_scaled=True, on_mkl=False),
        "CG": partial(by_cg, is_scaled=False, on_mkl=False),
        "Jacobi CG on MKL": partial(by_cg, is_scaled=True, on_mkl=True),
        "CG on MKL": partial(by_cg, is_scaled=False, on_mkl=True),
    }
    return Race(solve, peers, judge_for)


def _logistic(X: Any, y: np.ndarray, weight: float) -> Race:
    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.Gaussian(var=1 / weight)
        return fg.solve(X, prior, fg.likelihoods.Logistic(y), mode="map", **options)

    def objective(x: np.ndarray) -> float:
        loss = np.sum(np.logaddexp(0, -y * (X @ x)))
        return float(loss + weight / 2 * np.sum(x * x))

    solvers = ["newton-cg", "lbfgs", "liblinear"]
    if X.shape[1] < 2000:
        solvers.append("newton-cholesky")
    return Race(
        solve, logistic_peers(X, y, weight, solvers), near_optimum(objective, LOGISTIC_EXCESS)
    )


def _race(name: str) -> Race:
    model, data, weight = RACES[name]
    X, y = datasets.load(datasets.data_folder(), data)
    pose = _ridge if model == "ridge" else _logistic
    return pose(X, y, weight)


class RealSmooth(Raced):
    params = ([name for name in RACES if "SMS" in name or not SMALL_ONLY], THREADS)
    race = staticmethod(_race)


if __name__ == "__main__":
    study.run(RACES, lambda name: measure(_race(name)))
