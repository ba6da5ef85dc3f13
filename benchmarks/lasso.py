"""The lasso on real data: tracked by asv, and beside peers by ``python -m benchmarks.lasso``."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, generate
from .racing import Fit, loosest, timed
from .timing import within
from .tracking import Tracked

NAMES = [*datasets.REGRESSION, *datasets.CLASSIFICATION, "imdb"]
CASES = [
    f"{name}, 1/{k}" for name in [*NAMES, "dense 4000x8000", "csr 50kx100k"] for k in (10, 100)
]
GAP = 1e-6
LIMIT = 40  # seconds for all of a peer's tries


def _problem(name: str, divisor: int) -> tuple[Any, np.ndarray, float]:
    """Dense real data is centred. The penalty is a part of the least that zeroes everything."""
    if name in NAMES:
        X, y = datasets.load(Path(os.environ["FASTGAMP_DATA"]), name)
        X, y = datasets.centred(X, y) if name in datasets.REGRESSION else (X, y)
    else:
        problem = generate(name)
        X, y = problem.A, problem.likelihood.y
    return X, y, np.abs(X.T @ y).max() / divisor


def _solve(X: Any, y: np.ndarray, penalty: float, tol: float) -> fg.Result:
    models = fg.priors.Laplace(rate=penalty), fg.likelihoods.Gaussian(y, var=1)
    return fg.solve(X, *models, mode="map", tol=tol, max_iter=10_000)


class RealLasso(Tracked):
    params = (NAMES[:1] if SMALL_ONLY else NAMES, [10, 100])
    param_names = ["data", "divisor"]

    def setup(self, name: str, divisor: int) -> None:
        if "FASTGAMP_DATA" not in os.environ:
            raise NotImplementedError("skipped without FASTGAMP_DATA")
        self.problem = _problem(name, divisor)
        self.result = _solve(*self.problem, 1e-9)

    def time_solve(self, name: str, divisor: int) -> None:
        _solve(*self.problem, 1e-9)

    def track_gap(self, name: str, divisor: int) -> float:
        return max(datasets.lasso_gap(*self.problem, self.result.x), 1e-10)  # less is rounding


def _contenders(X: Any, y: np.ndarray, penalty: float) -> dict[str, Fit]:
    import celer
    import skglm
    import sklearn.linear_model

    # Each gets the layout that it works in.
    by_column = np.asfortranarray(X) if isinstance(X, np.ndarray) else scipy.sparse.csc_matrix(X)
    by_row = np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X

    def peer(kind: Any, max_iter: int) -> Fit:
        settings = {"alpha": penalty / len(y), "fit_intercept": False, "max_iter": max_iter}
        return lambda tol: kind(tol=tol, **settings).fit(by_column, y).coef_

    return {
        "fastgamp": lambda tol: _solve(by_row, y, penalty, tol).x,
        "scikit-learn": peer(sklearn.linear_model.Lasso, 1_000_000),
        "skglm": peer(skglm.Lasso, 1000),
        "celer": peer(celer.Lasso, 1000),
    }


def _seconds_to_gap(fit: Fit, gap: Callable[[np.ndarray], float]) -> float:
    """The time of a fit at the loosest power of ten, from 1e-5, that reaches the gap."""
    tol, seconds = loosest(fit, lambda x: gap(x) <= GAP, np.logspace(-5, -15, 11))
    if seconds > 5:
        return seconds
    # The first run may have been compiling or loading.
    return float(np.median([timed(fit, tol)[0] for _ in range(min(9, int(1 + 1 / seconds)))]))


@functools.cache
def _compile() -> None:
    for name in ("dense 256x512", "csr 2kx4k"):
        for fit in _contenders(*_problem(name, 10)).values():
            fit(1e-5)


def _measure(case: str) -> study.Figures:
    _compile()
    name, divisor = case.split(", 1/")
    problem = _problem(name, int(divisor))
    fits, gap = _contenders(*problem), functools.partial(datasets.lasso_gap, *problem)
    ours, speed_ups = _seconds_to_gap(fits.pop("fastgamp"), gap), {}
    for peer, fit in fits.items():
        theirs = within(LIMIT, functools.partial(_seconds_to_gap, fit, gap))
        speed_ups[peer] = theirs / ours if theirs and np.isfinite(theirs) else None
    return {"seconds": ours, "speed-up": speed_ups}


if __name__ == "__main__":
    study.run(CASES, _measure)
