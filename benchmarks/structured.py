"""Group lasso and multinomial regression: tracked by asv, and raced by running this module."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY
from .racing import Fit, Judge, Race, Raced, measure

EXCESS = 1e-6  # the target: of the objective, over the optimum's


def _within(objective: Callable[[np.ndarray], float], best: np.ndarray) -> Judge:
    return lambda x: objective(x) <= (1 + EXCESS) * objective(best)


def _group_lasso(X: Any, y: np.ndarray, count: int, share: float) -> Race:
    """On `count` random groups, at this `share` of the least rate at which x is 0."""
    (m, n), y = X.shape, y - y.mean()
    labels = np.random.default_rng(0).integers(count, size=n)
    groups, by_column = np.unique(labels, return_inverse=True)[1], X.tocsc()

    def norms(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(groups, x * x))

    rate = share * norms(y @ X).max()
    members = [own.tolist() for own in np.split(np.argsort(groups), np.cumsum(np.bincount(groups)))]

    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.GroupLasso(groups=groups, rate=rate)
        return fg.solve(X, prior, fg.likelihoods.Gaussian(y, var=1), mode="map", **options)

    def by_skglm(tol: float) -> np.ndarray:
        from skglm import GroupLasso

        settings = {"alpha": rate / m, "tol": tol * rate / m, "fit_intercept": False}
        return GroupLasso(members[:-1], **settings).fit(by_column, y).coef_

    def objective(x: np.ndarray) -> float:
        return float(np.sum((y - X @ x) ** 2) / 2 + rate * norms(x).sum())

    return Race(solve, {"skglm": by_skglm}, partial(_within, objective))


def _multinomial(X: Any, y: np.ndarray, classes: int, weight: float) -> Race:
    """With `weight` on ``|x|^2 / 2``. A y that has too few values gives way to drawn classes."""
    from sklearn.linear_model import LogisticRegression

    if len(np.unique(y)) > classes:
        labels = np.searchsorted(np.quantile(y, np.arange(1, classes) / classes), y)
    else:
        rng = np.random.default_rng(0)
        z = X @ rng.normal(0, weight**-0.5, (X.shape[1], classes))
        labels = np.argmax(z - z.mean(axis=0) + rng.gumbel(size=z.shape), axis=1)

    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.Gaussian(var=1 / weight)
        return fg.solve(X, prior, fg.likelihoods.Multinomial(labels), mode="map", **options)

    def by_sklearn(solver: str, tol: float) -> np.ndarray:
        settings = {"solver": solver, "tol": tol, "fit_intercept": False, "max_iter": 10_000}
        return LogisticRegression(C=1 / weight, **settings).fit(X, labels).coef_.T

    def objective(x: np.ndarray) -> float:
        z = X @ x
        return float(
            np.sum(logsumexp(z, 1) - z[range(len(z)), labels]) + weight / 2 * np.sum(x * x)
        )

    solvers = ["newton-cg", "lbfgs", *(["newton-cholesky"] if X.shape[1] < 200 else [])]
    peers: dict[str, Fit] = {solver: partial(by_sklearn, solver) for solver in solvers}
    return Race(solve, peers, partial(_within, objective))


RACES: dict[str, tuple[str, Callable[[Any, np.ndarray], Race]]] = {
    "group lasso, SMS, 1/10": ("sms_spam", partial(_group_lasso, count=1000, share=0.1)),
    "group lasso, SMS, 1/100": ("sms_spam", partial(_group_lasso, count=1000, share=0.01)),
    "group lasso, IMDB, 1/10": ("imdb", partial(_group_lasso, count=2000, share=0.1)),
    "5 classes, SMS": ("sms_spam", partial(_multinomial, classes=5, weight=1.0)),
    "20 classes, SMS": ("sms_spam", partial(_multinomial, classes=20, weight=1.0)),
    "10 classes, a9a": ("a9a", partial(_multinomial, classes=10, weight=1.0)),
    "4 classes, flights": ("flights", partial(_multinomial, classes=4, weight=10.0)),
    "3 classes, mice": ("mice_bmi", partial(_multinomial, classes=3, weight=1000.0)),
}


def _race(name: str) -> Race:
    data, pose = RACES[name]
    return pose(*datasets.load(Path(os.environ["FASTGAMP_DATA"]), data))


class Structured(Raced):
    params = [name for name in RACES if "SMS" in name or not SMALL_ONLY]
    race = staticmethod(_race)


if __name__ == "__main__":
    study.run(RACES, lambda name: measure(_race(name)))
