"""The lasso on real data: tracked by asv, and beside peers by ``python -m benchmarks.lasso``."""

import argparse
import functools
import multiprocessing
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import fastgamp as fg

from . import datasets
from .problems import SMALL_ONLY, generate
from .racing import Fit, loosest, timed
from .tracking import Tracked

NAMES = [*datasets.REGRESSION, *datasets.CLASSIFICATION, "imdb"]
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
    # A short first run may have been compiling or loading.
    return min(seconds, timed(fit, tol)[0]) if seconds < 5 else seconds


def _within_limit(fit: Fit, gap: Callable[[np.ndarray], float]) -> str:
    """`_seconds_to_gap` in a child process, since a peer cannot be interrupted."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe()
    child = context.Process(target=lambda: sender.send(_seconds_to_gap(fit, gap)))
    child.start()
    found = f"{receiver.recv():.2g}" if receiver.poll(LIMIT) else "out of time"
    child.kill()
    return found


def _row(name: str, divisor: int) -> str:
    problem = _problem(name, divisor)
    ours, *peers = _contenders(*problem).values()
    gap = functools.partial(datasets.lasso_gap, *problem)
    times = [f"{_seconds_to_gap(ours, gap):.2g}", *(_within_limit(peer, gap) for peer in peers)]
    return f"| {name} | 1/{divisor} | {' | '.join(times)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*NAMES, "dense 4000x8000", "csr 50kx100k"])
    parser.add_argument("--divisors", nargs="+", type=int, default=[10, 100])
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the gap judges convergence
    for name in ("dense 256x512", "csr 2kx4k"):  # compiles
        for fit in _contenders(*_problem(name, 10)).values():
            fit(1e-5)
    print("| data | penalty | fastgamp | scikit-learn | skglm | celer |\n" + "| --- " * 6 + "|")
    for name in options.names:
        for divisor in options.divisors:
            print(_row(name, divisor), flush=True)


if __name__ == "__main__":
    main()
