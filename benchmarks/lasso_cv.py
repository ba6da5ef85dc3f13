"""`LassoCV` beside scikit-learn's and celer's, by ``python -m benchmarks.lasso_cv``.

All solve the same 100 penalties on the same five folds to the same duality gap, and may use all
cores. A peer's least error is given too, since a gap leaves room where a fit is nearly exact.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from . import study
from .estimators import REGRESSION, load
from .problems import SMALL_ONLY
from .racing import timed
from .timing import within
from .tracking import Tracked, skipped_without

NAMES = [*REGRESSION, "a9a", "agaricus.txt.train", "rcv1_small.train.svm", "sms_spam", "imdb"]
TOL, SECONDS = 1e-4, 5  # scikit-learn's default; and the time that is spent on repeats
# The least penalty over the largest, where the peers would take hours to reach the usual 1e-3.
SHORT_PATHS = {"mice_bmi": 0.1, "imdb": 0.03, "flights": 0.03}
LIMIT = 60  # seconds for a peer

Errors = Callable[[float], np.ndarray]  # from a tolerance to the errors of each penalty and fold


def _ours(name: str, tol: float = TOL) -> Any:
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


def _seconds_and_error(fit: Errors) -> np.ndarray:
    seconds, errors = timed(fit, TOL)
    repeats = (timed(fit, TOL)[0] for _ in range(min(int(SECONDS / seconds), 20)))
    return np.array([np.median([seconds, *repeats]), errors.mean(axis=1).min()])


def _measure(name: str) -> study.Figures:
    fits = _contenders(name)
    ours = _seconds_and_error(fits.pop("fastgamp"))
    speed_ups, errors = dict.fromkeys(fits), dict.fromkeys(fits)
    for peer, fit in fits.items():
        if (theirs := within(LIMIT, functools.partial(_seconds_and_error, fit))) is not None:
            speed_ups[peer], errors[peer] = theirs / ours
    return {"seconds": ours[0], "speed-up": speed_ups, "error over ours": errors}


if __name__ == "__main__":
    study.run(NAMES, _measure)
