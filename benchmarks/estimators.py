"""Test scores and fit times beside scikit-learn's, by ``python -m benchmarks.estimators``."""

import argparse
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from . import datasets

SPLITS = 5


def splits(name: str) -> list[Any]:
    """Random 70/30 splits, each as X_train, X_test, y_train, y_test."""
    from sklearn.model_selection import train_test_split

    X, y = datasets.load(Path(os.environ["FASTGAMP_DATA"]), name)
    return [train_test_split(X, y, test_size=0.3, random_state=seed) for seed in range(SPLITS)]


def measure(estimator: Any, name: str) -> tuple[float, float]:
    """The mean test score, and the median time of a fit."""
    scores, seconds = [], []
    for X_train, X_test, y_train, y_test in splits(name):
        start = time.perf_counter()
        estimator.fit(X_train, y_train)
        seconds.append(time.perf_counter() - start)
        scores.append(estimator.score(X_test, y_test))
    return float(np.mean(scores)), float(np.median(seconds))


def _peers(name: str) -> list[Any]:
    from sklearn.linear_model import LassoCV, LogisticRegressionCV, RidgeCV

    if name in datasets.REGRESSION:
        lasso = [] if name == "mice_bmi" else [LassoCV()]  # there it takes over ten minutes a fit
        return [*lasso, RidgeCV(np.logspace(-6, 6, 25))]
    return [LogisticRegressionCV()]


def main() -> None:
    from fastgamp.estimators import GAMPClassifier, GAMPRegressor

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=datasets.REGRESSION + datasets.CLASSIFICATION)
    warnings.simplefilter("ignore")  # the scores judge convergence
    print("| data | estimator | score | seconds a fit |\n" + "| --- " * 4 + "|")
    for name in parser.parse_args().names:
        ours = GAMPRegressor() if name in datasets.REGRESSION else GAMPClassifier()
        for estimator in (ours, *_peers(name)):
            score, seconds = measure(estimator, name)
            print(
                f"| {name} | {type(estimator).__name__} | {score:.3f} | {seconds:.2g} |", flush=True
            )


if __name__ == "__main__":
    main()
