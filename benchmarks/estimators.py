"""Test scores and fit times beside cross-validated peers, by ``python -m benchmarks.estimators``.

A name such as ``imdb:40`` draws 40 rows to train on, and ``riboflavin:cut`` classifies the response
by its median.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from . import datasets, study
from .problems import SMALL_ONLY
from .timing import timed
from .tracking import Tracked

SURVEYS = ["well1850", "illc1850"]
REGRESSION = [*datasets.REGRESSION, "tomo_100", *SURVEYS, "flights"]
TEXTS = ["sms_spam", "rcv1_small.train.svm", "imdb"]
FEW_ROWS = ["riboflavin:cut", *(f"{name}:{rows}" for name in TEXTS for rows in (40, 100, 200))]
NAMES = [*REGRESSION, *datasets.CLASSIFICATION, "imdb", *FEW_ROWS]

# When only a few rows are drawn to train on, at most this many are drawn to test on.
MAX_TEST_ROWS = 2000


class Split(NamedTuple):
    """A data set's training and test rows."""

    X_train: Any
    X_test: Any
    y_train: np.ndarray
    y_test: np.ndarray


def load(name: str) -> tuple[Any, np.ndarray]:
    """Return all of X and y for one of `NAMES`."""
    folder = datasets.data_folder()
    name, _, variant = name.partition(":")
    if name in SURVEYS:
        A: Any = scipy.io.mmread(folder / f"{name}.mtx.gz")
        b: Any = scipy.io.mmread(folder / f"{name}_rhs1.mtx.gz")
        return scipy.sparse.csr_array(A), np.ravel(b)
    if name == "tomo_100":
        problem = scipy.io.loadmat(folder / "tomo_100.mat", simplify_cells=True)["Problem"]
        return scipy.sparse.csr_array(problem["A"]), problem["b"]
    X, y = datasets.load(folder, name)
    if variant == "cut":
        y = y > np.median(y)
    return X, y


def splits(name: str, first_seed: int = 0) -> list[Split]:
    """Return three random splits of a data set, or ten if there are few rows to train on."""
    from sklearn.model_selection import train_test_split

    X, y = load(name)
    _, _, variant = name.partition(":")
    draws_few_rows = variant.isdigit()
    options: dict[str, Any] = {"test_size": 0.3, "stratify": None if name in REGRESSION else y}
    if draws_few_rows:
        options["train_size"] = int(variant)
        options["test_size"] = min(MAX_TEST_ROWS, len(y) - int(variant))
    count = 10 if variant or len(y) < 500 else 3

    drawn = []
    for seed in range(first_seed, first_seed + count):
        X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=seed, **options)
        if draws_few_rows:
            seen = np.unique(X_train.indices)  # The other words would only slow the peer.
            X_train = X_train[:, seen]
            X_test = X_test[:, seen]
        drawn.append(Split(X_train, X_test, y_train, y_test))
    return drawn


def measure(estimator: Any, parts: list[Split]) -> tuple[np.ndarray, float]:
    """Return the estimator's test score on each split, and the median time of a fit."""
    scores = []
    times = []
    for split in parts:
        seconds, _ = timed(estimator.fit, split.X_train, split.y_train)
        times.append(seconds)
        scores.append(estimator.score(split.X_test, split.y_test))
    return np.array(scores), float(np.median(times))


def ours(name: str) -> Any:
    """Return our estimator for a data set."""
    from fastgamp.estimators import GAMPClassifier, GAMPRegressor

    return GAMPRegressor() if name in REGRESSION else GAMPClassifier()


def peers(name: str) -> dict[str, Any]:
    """Return scikit-learn's cross-validated estimators for a data set."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV, Ridge, RidgeCV
    from sklearn.model_selection import GridSearchCV

    if name not in REGRESSION:
        return {"logistic": LogisticRegressionCV(cv=3 if name == "sms_spam:40" else 5)}
    if name == "flights":  # It is too large for exact leave-one-out, and for scikit-learn's lasso
        return {"ridge": GridSearchCV(Ridge(), {"alpha": [1, 3, 10, 30, 100]}, cv=3)}
    # On the mice, the default path would take an hour.
    lasso = LassoCV(eps=0.1, alphas=20) if name == "mice_bmi" else LassoCV()
    return {"ridge": RidgeCV(np.logspace(-8, 6, 29)), "lasso": lasso}


class Estimators(Tracked):
    params = ["gasoline"] if SMALL_ONLY else ["riboflavin", "mice_bmi", "a9a", "sms_spam", "imdb"]
    param_names = ["data"]
    timeout = 300

    def setup(self, name: str) -> None:
        self.split = splits(name)[0]
        self.model = ours(name).fit(self.split.X_train, self.split.y_train)

    def time_fit(self, name: str) -> None:
        self.model.fit(self.split.X_train, self.split.y_train)

    def track_one_less_the_score(self, name: str) -> float:
        return 1 - self.model.score(self.split.X_test, self.split.y_test)


def _beside_best_peer(name: str, seed: int) -> study.Figures:
    parts = splits(name, seed)
    ours(name).fit(parts[0].X_train, parts[0].y_train)  # This compiles.
    scores, seconds = measure(ours(name), parts)
    measured = {peer: measure(estimator, parts) for peer, estimator in peers(name).items()}
    best_peer = max(measured, key=lambda peer: measured[peer][0].mean())
    their_scores, their_seconds = measured[best_peer]
    gains = scores - their_scores
    return {
        "score": scores.mean(),
        "gain": gains.mean(),
        "standard error": gains.std(ddof=1) / len(gains) ** 0.5,
        "seconds": seconds,
        "speed-up": {best_peer: their_seconds / seconds},
    }


if __name__ == "__main__":
    study.run(NAMES, _beside_best_peer, seed=0)
