"""Solvers mean different things by a tolerance, so a race is run to a target."""

import time
from collections.abc import Callable, Iterable

import numpy as np

Fit = Callable[[float], np.ndarray]  # from a tolerance to coefficients
Judge = Callable[[np.ndarray], bool]


def loosest(fit: Fit, is_good: Judge, tolerances: Iterable[float]) -> tuple[float, float]:
    """The first tolerance at which the fit is good, and its seconds. If none is, 0 and inf."""
    for tol in tolerances:
        seconds, x = timed(fit, tol)
        if is_good(x):
            return tol, seconds
    return 0.0, np.inf


def timed(fit: Fit, tol: float) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    x = fit(tol)
    return time.perf_counter() - start, x
