"""Ridge and logistic regression: tracked by asv, and raced by ``python -m benchmarks.smooth``."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY
from .racing import Fit, Judge, Race, Raced, measure

# The model, the data, and the weight of |x|^2 / 2.
RACES = {
    "ridge, SMS": ("ridge", "sms_spam", 20 / 3),
    "ridge, flights": ("ridge", "flights", 26 / 3),
    "ridge, IMDB": ("ridge", "imdb", 187.5),
    "logistic, SMS": ("logistic", "sms_spam", 1.0),
    "logistic, a9a": ("logistic", "a9a", 1.0),
    "logistic, IMDB": ("logistic", "imdb", 100 / 3),
}
DISTANCE, EXCESS = 1e-3, 1e-5  # the targets: of a ridge's x, and of the logistic objective


def _ridge(X: Any, y: np.ndarray, weight: float) -> Race:
    y, shape = y - y.mean(), (X.shape[1],) * 2

    def solve(**options: Any) -> fg.Result:
        prior, noise = fg.priors.Gaussian(var=1 / weight), fg.likelihoods.Gaussian(y, var=1)
        return fg.solve(X, prior, noise, **options)

    def by_scipy(is_scaled: bool, tol: float) -> np.ndarray:
        scales = 1 / (X.power(2).sum(axis=0) + weight) if is_scaled else 1.0
        hessian = LinearOperator(shape, lambda x: (X @ x) @ X + weight * x, dtype=float)
        scaling = LinearOperator(shape, lambda x: scales * x, dtype=float) if is_scaled else None
        return cg(hessian, y @ X, rtol=tol, M=scaling)[0]

    def judge(best: np.ndarray) -> Judge:
        return lambda x: bool(np.linalg.norm(x - best) <= DISTANCE * np.linalg.norm(best))

    peers: dict[str, Fit] = {"Jacobi CG": partial(by_scipy, True), "CG": partial(by_scipy, False)}
    return Race(solve, peers, judge)


def _logistic(X: Any, y: np.ndarray, weight: float) -> Race:
    from sklearn.linear_model import LogisticRegression

    def solve(**options: Any) -> fg.Result:
        prior, labels = fg.priors.Gaussian(var=1 / weight), fg.likelihoods.Logistic(y)
        return fg.solve(X, prior, labels, mode="map", **options)

    def by_sklearn(solver: str, tol: float) -> np.ndarray:
        settings = {"solver": solver, "tol": tol, "fit_intercept": False, "max_iter": 10_000}
        return LogisticRegression(C=1 / weight, **settings).fit(X, y).coef_.ravel()

    def objective(x: np.ndarray) -> float:
        return float(np.sum(np.logaddexp(0, -y * (X @ x))) + weight / 2 * np.sum(x * x))

    def judge(best: np.ndarray) -> Judge:
        return lambda x: objective(x) <= (1 + EXCESS) * objective(best)

    solvers = [
        "newton-cg",
        "lbfgs",
        "liblinear",
        *(["newton-cholesky"] if X.shape[1] < 2000 else []),
    ]
    return Race(solve, {solver: partial(by_sklearn, solver) for solver in solvers}, judge)


def _race(name: str) -> Race:
    model, data, weight = RACES[name]
    X, y = datasets.load(Path(os.environ["FASTGAMP_DATA"]), data)
    return {"ridge": _ridge, "logistic": _logistic}[model](X, y, weight)


class RealSmooth(Raced):
    params = [name for name in RACES if "SMS" in name or not SMALL_ONLY]
    race = staticmethod(_race)


if __name__ == "__main__":
    study.run(RACES, lambda name: measure(_race(name)))
