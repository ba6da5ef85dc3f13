"""Test scores and fit times beside cross-validated peers, by ``python -m benchmarks.estimators``.

A name such as ``imdb:40`` draws 40 rows to train on, and ``riboflavin:cut`` classifies the response
by its median.
"""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from . import datasets, study
from .problems import SMALL_ONLY
from .tracking import Tracked

SURVEYS = ["well1850", "illc1850"]
REGRESSION = [*datasets.REGRESSION, "tomo_100", *SURVEYS, "flights"]
TEXTS = ["sms_spam", "rcv1_small.train.svm", "imdb"]
FEW_ROWS = ["riboflavin:cut", *(f"{name}:{rows}" for name in TEXTS for rows in (40, 100, 200))]
NAMES = [*REGRESSION, *datasets.CLASSIFICATION, "imdb", *FEW_ROWS]
MOST_TEST_ROWS = 2000  # beside a few that are drawn


def load(name: str) -> tuple[Any, np.ndarray]:
    folder, (name, _, change) = Path(os.environ["FASTGAMP_DATA"]), name.partition(":")
    X: Any
    y: Any
    if name in SURVEYS:
        X, y = (scipy.io.mmread(folder / f"{name}{part}.mtx.gz") for part in ("", "_rhs1"))
        return scipy.sparse.csr_array(X), np.ravel(y)
    if name == "tomo_100":
        problem = scipy.io.loadmat(folder / "tomo_100.mat", simplify_cells=True)["Problem"]
        return scipy.sparse.csr_array(problem["A"]), problem["b"]
    X, y = datasets.load(folder, name)
    return X, y > np.median(y) if change == "cut" else y


def splits(name: str, first_seed: int = 0) -> list[Any]:
    """Random splits, each as X_train, X_test, y_train, y_test. Few rows get more of them."""
    from sklearn.model_selection import train_test_split

    (X, y), rows = load(name), name.partition(":")[2]
    options: dict[str, Any] = {"test_size": 0.3, "stratify": None if name in REGRESSION else y}
    if rows.isdigit():
        options |= {"train_size": int(rows), "test_size": min(MOST_TEST_ROWS, len(y) - int(rows))}
    count = 10 if rows or len(y) < 500 else 3
    found = [train_test_split(X, y, random_state=first_seed + k, **options) for k in range(count)]
    for part in found if rows.isdigit() else []:
        seen = np.unique(part[0].indices)  # the other words would only slow the peer
        part[:2] = part[0][:, seen], part[1][:, seen]
    return found


def measure(estimator: Any, parts: list[Any]) -> tuple[np.ndarray, float]:
    """Each split's test score, and the median time of a fit."""
    scores, seconds = [], []
    for X_train, X_test, y_train, y_test in parts:
        start = time.perf_counter()
        estimator.fit(X_train, y_train)
        seconds.append(time.perf_counter() - start)
        scores.append(estimator.score(X_test, y_test))
    return np.array(scores), float(np.median(seconds))


def ours(name: str) -> Any:
    from fastgamp.estimators import GAMPClassifier, GAMPRegressor

    return GAMPRegressor() if name in REGRESSION else GAMPClassifier()


def peers(name: str) -> dict[str, Any]:
    from sklearn.linear_model import LassoCV, LogisticRegressionCV, Ridge, RidgeCV
    from sklearn.model_selection import GridSearchCV

    if name not in REGRESSION:
        return {"logistic": LogisticRegressionCV(cv=3 if name == "sms_spam:40" else 5)}
    if name == "flights":  # too large for exact leave-one-out, and for scikit-learn's lasso
        return {"ridge": GridSearchCV(Ridge(), {"alpha": [1, 3, 10, 30, 100]}, cv=3)}
    lasso = LassoCV(eps=0.1, alphas=20) if name == "mice_bmi" else LassoCV()  # or it takes an hour
    return {"ridge": RidgeCV(np.logspace(-8, 6, 29)), "lasso": lasso}


class Estimators(Tracked):
    params = ["gasoline"] if SMALL_ONLY else ["riboflavin", "mice_bmi", "a9a", "sms_spam", "imdb"]
    param_names = ["data"]
    timeout = 300

    def setup(self, name: str) -> None:
        if "FASTGAMP_DATA" not in os.environ:
            raise NotImplementedError("skipped without FASTGAMP_DATA")
        X, self.X_test, y, self.y_test = splits(name)[0]
        self.data, self.model = (X, y), ours(name).fit(X, y)

    def time_fit(self, name: str) -> None:
        self.model.fit(*self.data)

    def track_one_less_the_score(self, name: str) -> float:
        return 1 - self.model.score(self.X_test, self.y_test)


def _beside_best_peer(name: str, seed: int) -> study.Figures:
    parts = splits(name, seed)
    ours(name).fit(*parts[0][::2])  # compiles
    scores, seconds = measure(ours(name), parts)
    found = {peer: measure(own, parts) for peer, own in peers(name).items()}
    peer, (theirs, their_seconds) = max(found.items(), key=lambda item: item[1][0].mean())
    gains = scores - theirs
    return {
        "score": scores.mean(),
        "gain": gains.mean(),
        "standard error": gains.std(ddof=1) / len(gains) ** 0.5,
        "seconds": seconds,
        "speed-up": {peer: their_seconds / seconds},
    }


if __name__ == "__main__":
    study.run(NAMES, _beside_best_peer, seed=0)
