"""Group lasso and multinomial regression: tracked by asv, and raced by running this module."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY
from .racing import Race, Raced, logistic_peers, measure, near_optimum
from .tracking import THREADS

# The objective must come within this share of its minimum.
EXCESS = 1e-6


def _group_lasso(X: Any, y: np.ndarray, count: int, share: float) -> Race:
    """Pose a group lasso on `count` random groups, at this `share` of the least rate for x = 0."""
    m, n = X.shape
    y = y - y.mean()
    labels = np.random.default_rng(0).integers(count, size=n)
    _, groups = np.unique(labels, return_inverse=True)  # This drops the empty groups.

    def norms(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(groups, x * x))

    rate = share * norms(y @ X).max()

    # skglm takes X by columns, and each group as a list of its members.
    by_column = X.tocsc()
    ends = np.cumsum(np.bincount(groups))
    members = [indices.tolist() for indices in np.split(np.argsort(groups), ends[:-1])]

    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.GroupLasso(groups=groups, rate=rate)
        return fg.solve(X, prior, fg.likelihoods.Gaussian(y, var=1), mode="map", **options)

    def by_skglm(tol: float) -> np.ndarray:
        from skglm import GroupLasso

        model = GroupLasso(members, alpha=rate / m, tol=tol * rate / m, fit_intercept=False)
        return model.fit(by_column, y).coef_

    def objective(x: np.ndarray) -> float:
        return float(np.sum((y - X @ x) ** 2) / 2 + rate * norms(x).sum())

    return Race(solve, {"skglm": by_skglm}, near_optimum(objective, EXCESS))


def _class_labels(X: Any, y: np.ndarray, classes: int, weight: float) -> np.ndarray:
    """Cut y at its quantiles or, if it has too few values, draw classes from the model."""
    if len(np.unique(y)) > classes:
        return np.searchsorted(np.quantile(y, np.arange(1, classes) / classes), y)
    rng = np.random.default_rng(0)
    z = X @ rng.normal(0, weight**-0.5, (X.shape[1], classes))
    return np.argmax(z - z.mean(axis=0) + rng.gumbel(size=z.shape), axis=1)


def _multinomial(X: Any, y: np.ndarray, classes: int, weight: float) -> Race:
    """Pose a multinomial regression with `weight` on ``|x|^2 / 2``."""
    labels = _class_labels(X, y, classes, weight)

    def solve(**options: Any) -> fg.Result:
        prior = fg.priors.Gaussian(var=1 / weight)
        return fg.solve(X, prior, fg.likelihoods.Multinomial(labels), mode="map", **options)

    def objective(x: np.ndarray) -> float:
        z = X @ x
        loss = np.sum(logsumexp(z, axis=1) - z[range(len(z)), labels])
        return float(loss + weight / 2 * np.sum(x * x))

    solvers = ["newton-cg", "lbfgs"]
    if X.shape[1] < 200:
        solvers.append("newton-cholesky")
    return Race(solve, logistic_peers(X, labels, weight, solvers), near_optimum(objective, EXCESS))


# Each race has a data set, and a function that poses the problem on its X and y.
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
    X, y = datasets.load(datasets.data_folder(), data)
    return pose(X, y)


class Structured(Raced):
    params = ([name for name in RACES if "SMS" in name or not SMALL_ONLY], THREADS)
    race = staticmethod(_race)


if __name__ == "__main__":
    study.run(RACES, lambda name: measure(_race(name)))
