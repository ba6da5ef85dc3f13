"""`LassoCV` beside scikit-learn's and celer's, by ``python -m benchmarks.lasso_cv``.

All solve the same 100 penalties on the same five folds, and may use all cores. Each starts at the
default tolerance, which is tightened until its curve of errors is within 5% of the exact one.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .estimators import REGRESSION, load
from .problems import SMALL_ONLY
from .racing import loosest, timed
from .tracking import Tracked, skipped_without

NAMES = [*REGRESSION, "a9a", "agaricus.txt.train", "rcv1_small.train.svm", "sms_spam", "imdb"]
TOLERANCES, ACCURACY = [1e-4, 1e-5, 1e-6, 1e-7], 0.05
SECONDS, LIMIT = 5, 100  # that are spent on repeats; and after which no tighter fit is tried
# The least penalty over the largest, where the peers would take hours to reach the usual 1e-3.
SHORT_PATHS = {"mice_bmi": 0.1, "imdb": 0.03, "flights": 0.03}

Errors = Callable[[float], np.ndarray]  # from a tolerance to the errors of each penalty and fold


def _ours(name: str, tol: float = TOLERANCES[0]) -> Any:
    from fastgamp.estimators import LassoCV

    return LassoCV(eps=SHORT_PATHS.get(name, 1e-3), tol=tol)


class CrossValidatedLasso(Tracked):
    params = ["gasoline"] if SMALL_ONLY else ["gasoline", "riboflavin", "a9a", "sms_spam"]
    param_names = ["data"]

    def setup(self, name: str) -> None:
        if "FASTGAMP_DATA" not in os.environ:
            raise NotImplementedError("skipped without FASTGAMP_DATA")
        self.data = load(name)
        with skipped_without(ImportError):
            self.model = _ours(name).fit(*self.data)

    def time_fit(self, name: str) -> None:
        self.model.fit(*self.data)


def _celer(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    """What its `LassoCV` does, which cannot be built on scikit-learn 1.9."""
    from celer import celer_path
    from sklearn.model_selection import KFold
    from sklearn.utils.parallel import Parallel, delayed

    def solved(X: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, level = np.ravel(X.mean(axis=0)), y.mean()
        options: dict[str, Any]
        if isinstance(X, np.ndarray):
            X, options = np.asfortranarray(X - means), {}
        else:
            X, options = X.tocsc(), {"X_offset": means, "X_scale": np.ones(len(means))}
        options |= {"alphas": alphas, "tol": tol, "max_iter": 100}
        _, coefs, _ = celer_path(X, y - level, "lasso", **options)
        return coefs, level - means @ coefs

    def errors(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        coefs, intercepts = solved(X[train], y[train], alphas)
        return np.mean((X[test] @ coefs + intercepts - y[test, None]) ** 2, axis=0)

    folds = (delayed(errors)(*fold) for fold in KFold().split(y))
    found = np.transpose(Parallel(-1, prefer="threads")(folds))
    solved(X, y, alphas[[found.mean(axis=1).argmin()]])
    return found


def _contenders(name: str) -> dict[str, Errors]:
    from sklearn.linear_model import LassoCV

    X, y = load(name)
    alphas = _ours(name).fit(X, y).alphas_
    theirs = X if isinstance(X, np.ndarray) else scipy.sparse.csr_matrix(X)

    def scikit_learn(tol: float) -> np.ndarray:
        return LassoCV(alphas=alphas, tol=tol, max_iter=100_000, n_jobs=-1).fit(theirs, y).mse_path_

    return {
        "fastgamp": lambda tol: _ours(name, tol).fit(X, y).mse_path_,
        "scikit-learn": scikit_learn,
        "celer": lambda tol: _celer(theirs, y, alphas, tol),
    }


def _row(name: str) -> str:
    fits, times = _contenders(name), []
    exact = fits["fastgamp"](TOLERANCES[-1]).mean(axis=1)

    def is_good(errors: np.ndarray) -> bool:
        return bool(np.allclose(errors.mean(axis=1), exact, rtol=ACCURACY, atol=0))

    for fit in fits.values():
        tol, seconds = loosest(fit, is_good, TOLERANCES, LIMIT)
        repeats = (timed(fit, tol)[0] for _ in range(min(int(SECONDS / seconds), 20)))
        times.append(np.median([seconds, *repeats]))
    ours, *peers = times
    return f"| {name} | {ours:.2g} | {' | '.join(f'{peer / ours:.1f}' for peer in peers)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    warnings.simplefilter("ignore")  # the errors judge convergence
    print("| data | seconds | times as fast as scikit-learn | as celer |")
    print("| --- " * 4 + "|")
    for name in parser.parse_args().names:
        print(_row(name), flush=True)


if __name__ == "__main__":
    main()
