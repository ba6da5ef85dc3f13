"""`LassoCV` beside scikit-learn's and celer's, by ``python -m benchmarks.lasso_cv``.

All solve the same 100 penalties on the same five folds to the same duality gap, and may use all
cores. A peer's least error is given too, since a gap leaves room where a fit is nearly exact.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from . import study
from .estimators import REGRESSION, load
from .problems import SMALL_ONLY
from .timing import timed, within
from .tracking import Tracked, skipped_without

NAMES = [*REGRESSION, "a9a", "agaricus.txt.train", "rcv1_small.train.svm", "sms_spam", "imdb"]

# This is scikit-learn's default tolerance.
TOL = 1e-4

# A fit is repeated for about this long, and a peer has this long for all its repeats.
REPEAT_SECONDS = 5
PEER_SECONDS = 60

# The least penalty over the largest is 1e-3, except on these sets, where the peers would take hours
# to get there.
SHORT_PATHS = {"mice_bmi": 0.1, "imdb": 0.03, "flights": 0.03}

# A function from a tolerance to the test errors, with a row for each penalty and a column for each
# fold.
CrossValidation = Callable[[float], np.ndarray]


def _ours(name: str, tol: float = TOL) -> Any:
    from fastgamp.estimators import LassoCV

    return LassoCV(eps=SHORT_PATHS.get(name, 1e-3), tol=tol)


class CrossValidatedLasso(Tracked):
    params = ["gasoline"] if SMALL_ONLY else ["gasoline", "riboflavin", "a9a", "sms_spam"]
    param_names = ["data"]

    def setup(self, name: str) -> None:
        self.data = load(name)
        with skipped_without(ImportError):
            self.model = _ours(name).fit(*self.data)

    def time_fit(self, name: str) -> None:
        self.model.fit(*self.data)


def _celer_path(
    X: Any, y: np.ndarray, alphas: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return celer's coefficients and intercept for each penalty."""
    from celer import celer_path

    X_means = np.ravel(X.mean(axis=0))
    y_mean = y.mean()
    centring = {}
    if isinstance(X, np.ndarray):
        X = np.asfortranarray(X - X_means)
    else:
        X = X.tocsc()
        centring = {"X_offset": X_means, "X_scale": np.ones(len(X_means))}
    _, coefs, _ = celer_path(
        X, y - y_mean, "lasso", alphas=alphas, tol=tol, max_iter=100, **centring
    )
    return coefs, y_mean - X_means @ coefs


def _celer_cv(X: Any, y: np.ndarray, alphas: np.ndarray, tol: float) -> np.ndarray:
    """Do the work of celer's `LassoCV`, which cannot be built on scikit-learn 1.9."""
    from sklearn.model_selection import KFold
    from sklearn.utils.parallel import Parallel, delayed

    def test_errors(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        coefs, intercepts = _celer_path(X[train], y[train], alphas, tol)
        return np.mean((X[test] @ coefs + intercepts - y[test, None]) ** 2, axis=0)

    jobs = (delayed(test_errors)(train, test) for train, test in KFold().split(y))
    errors = np.transpose(Parallel(n_jobs=-1, prefer="threads")(jobs))
    best = errors.mean(axis=1).argmin()
    _celer_path(X, y, alphas[[best]], tol)  # The final fit on all rows is part of the time.
    return errors


def _contenders(name: str) -> dict[str, CrossValidation]:
    from sklearn.linear_model import LassoCV

    X, y = load(name)
    alphas = _ours(name).fit(X, y).alphas_
    their_X = X if isinstance(X, np.ndarray) else scipy.sparse.csr_matrix(X)

    def scikit_learn(tol: float) -> np.ndarray:
        model = LassoCV(alphas=alphas, tol=tol, max_iter=100_000, n_jobs=-1)
        return model.fit(their_X, y).mse_path_

    return {
        "fastgamp": lambda tol: _ours(name, tol).fit(X, y).mse_path_,
        "scikit-learn": scikit_learn,
        "celer": lambda tol: _celer_cv(their_X, y, alphas, tol),
    }


def _seconds_and_error(fit: CrossValidation) -> tuple[float, float]:
    """Return the median time of a cross-validation, and the least mean error over the penalties."""
    first, errors = timed(fit, TOL)
    repeats = min(int(REPEAT_SECONDS / first), 20)
    times = [first, *(timed(fit, TOL)[0] for _ in range(repeats))]
    return float(np.median(times)), errors.mean(axis=1).min()


def _measure(name: str) -> study.Figures:
    fits = _contenders(name)
    our_seconds, our_error = _seconds_and_error(fits.pop("fastgamp"))
    speed_ups = dict.fromkeys(fits)
    error_ratios = dict.fromkeys(fits)
    for peer, fit in fits.items():
        outcome = within(PEER_SECONDS, functools.partial(_seconds_and_error, fit))
        if outcome is not None:
            seconds, error = outcome
            speed_ups[peer] = seconds / our_seconds
            error_ratios[peer] = error / our_error
    return {"seconds": our_seconds, "speed-up": speed_ups, "error over ours": error_ratios}


if __name__ == "__main__":
    study.run(NAMES, _measure)
