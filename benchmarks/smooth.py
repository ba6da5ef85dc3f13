"""Ridge and logistic regression: tracked by asv, and raced by ``python -m benchmarks.smooth``."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY
from .racing import Judge, Race, Raced, logistic_peers, measure, near_optimum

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

    def by_cg(tol: float, preconditioner: LinearOperator | None = None) -> np.ndarray:
        hessian = LinearOperator((n, n), lambda x: (X @ x) @ X + weight * x, dtype=float)
        x, _ = cg(hessian, y @ X, rtol=tol, M=preconditioner)
        return x

    def by_jacobi_cg(tol: float) -> np.ndarray:
        scales = 1 / (X.power(2).sum(axis=0) + weight)
        return by_cg(tol, LinearOperator((n, n), lambda x: scales * x, dtype=float))

    def judge_for(optimum: np.ndarray) -> Judge:
        radius = RIDGE_DISTANCE * np.linalg.norm(optimum)
        return lambda x: bool(np.linalg.norm(x - optimum) <= radius)

    return Race(solve, {"Jacobi CG": by_jacobi_cg, "CG": by_cg}, judge_for)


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
    params = [name for name in RACES if "SMS" in name or not SMALL_ONLY]
    race = staticmethod(_race)


if __name__ == "__main__":
    study.run(RACES, lambda name: measure(_race(name)))
