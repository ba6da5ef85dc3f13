"""The lasso on real data: tracked by asv, and beside peers by ``python -m benchmarks.lasso``."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, generate
from .racing import Fit, loosest
from .timing import timed, within
from .tracking import THREADS, Tracked

NAMES = [*datasets.REGRESSION, *datasets.CLASSIFICATION, "imdb"]
GENERATED = ["dense 4000x8000", "csr 50kx100k"]
DIVISORS = [10, 100]
CASES = [f"{name}, 1/{divisor}" for name in NAMES + GENERATED for divisor in DIVISORS]

# The target is this duality gap, relative to the objective at zero.
GAP = 1e-6

# A peer has this long for all its tries.
PEER_SECONDS = 40


def _problem(name: str, divisor: int) -> tuple[Any, np.ndarray, float]:
    """Return X, y and the penalty, which is the least that makes x zero over the `divisor`.

    Dense real data are centred.
    """
    if name in NAMES:
        X, y = datasets.load(datasets.data_folder(), name)
        if name in datasets.REGRESSION:
            X, y = datasets.centred(X, y)
    else:
        problem = generate(name)
        X, y = problem.A, problem.likelihood.y
    return X, y, np.abs(X.T @ y).max() / divisor


def _solve(X: Any, y: np.ndarray, penalty: float, tol: float) -> fg.Result:
    prior = fg.priors.Laplace(rate=penalty)
    likelihood = fg.likelihoods.Gaussian(y, var=1)
    return fg.solve(X, prior, likelihood, mode="map", tol=tol, max_iter=10_000)


class RealLasso(Tracked):
    params = (NAMES[:1] if SMALL_ONLY else NAMES, DIVISORS, THREADS)
    param_names = ["data", "divisor", "threads"]

    def setup(self, name: str, divisor: int, threads: int) -> None:
        numba.set_num_threads(threads)
        self.problem = _problem(name, divisor)
        self.result = _solve(*self.problem, tol=1e-9)

    def time_solve(self, *params: object) -> None:
        _solve(*self.problem, tol=1e-9)

    def track_gap(self, *params: object) -> float:
        gap = datasets.lasso_gap(*self.problem, self.result.x)
        return max(gap, 1e-10)  # A smaller gap is only rounding.


def _contenders(X: Any, y: np.ndarray, penalty: float) -> dict[str, Fit]:
    import celer
    import skglm
    import sklearn.linear_model

    # Each solver gets the layout that it works in.
    by_column = np.asfortranarray(X) if isinstance(X, np.ndarray) else scipy.sparse.csc_matrix(X)
    by_row = np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X

    def peer(estimator: Any, max_iter: int) -> Fit:
        settings = {"alpha": penalty / len(y), "fit_intercept": False, "max_iter": max_iter}
        return lambda tol: estimator(tol=tol, **settings).fit(by_column, y).coef_

    return {
        "fastgamp": lambda tol: _solve(by_row, y, penalty, tol).x,
        "scikit-learn": peer(sklearn.linear_model.Lasso, max_iter=1_000_000),
        "skglm": peer(skglm.Lasso, max_iter=1000),
        "celer": peer(celer.Lasso, max_iter=1000),
    }


def _seconds_to_gap(fit: Fit, gap: Callable[[np.ndarray], float]) -> float:
    """Return the time of a fit at the loosest power of ten, from 1e-5, that reaches the gap."""
    tol, seconds = loosest(fit, lambda x: gap(x) <= GAP, np.logspace(-5, -15, 11))
    if seconds > 5:
        return seconds
    # The first run may have been compiling or loading.
    repeats = min(9, int(1 + 1 / seconds))
    return float(np.median([timed(fit, tol)[0] for _ in range(repeats)]))


@functools.cache
def _compile() -> None:
    """Run every solver once here, so that the peers' child processes need not compile."""
    for name in ("dense 256x512", "csr 2kx4k"):
        for fit in _contenders(*_problem(name, 10)).values():
            fit(1e-5)


def _measure(case: str) -> study.Figures:
    _compile()
    name, divisor = case.split(", 1/")
    problem = _problem(name, int(divisor))
    fits = _contenders(*problem)
    gap = functools.partial(datasets.lasso_gap, *problem)
    ours = _seconds_to_gap(fits.pop("fastgamp"), gap)
    speed_ups = {}
    for peer, fit in fits.items():
        theirs = within(PEER_SECONDS, functools.partial(_seconds_to_gap, fit, gap))
        has_finished = theirs is not None and np.isfinite(theirs)
        speed_ups[peer] = theirs / ours if has_finished else None
    return {"seconds": ours, "speed-up": speed_ups}


if __name__ == "__main__":
    study.run(CASES, _measure)
