"""Solvers mean different things by a tolerance, so a race is run to a target."""

import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

import fastgamp as fg

from .study import Figures
from .tracking import Tracked, skipped_without

Fit = Callable[[float], np.ndarray]  # from a tolerance to coefficients
Judge = Callable[[np.ndarray], bool]

TOLERANCES = np.logspace(-1, -10, 19)
SECONDS, FEWEST_ROUNDS = 10, 3  # of a race's timing


class Race(NamedTuple):
    solve: Callable[..., fg.Result]
    peers: dict[str, Fit]  # the first is trusted to find the optimum
    judge: Callable[[np.ndarray], Judge]  # given the optimum


class Raced(Tracked, ABC):
    """Tracks fastgamp's side of each race that `params` names."""

    param_names = ["problem"]

    @staticmethod
    @abstractmethod
    def race(name: str) -> Race: ...

    def setup(self, name: str) -> None:
        if "FASTGAMP_DATA" not in os.environ:
            raise NotImplementedError("skipped without FASTGAMP_DATA")
        self.solve = self.race(name).solve
        with skipped_without(AttributeError):
            self.result = self.solve()

    def time_solve(self, name: str) -> None:
        self.solve()

    def time_solve_with_variances(self, name: str) -> None:
        self.solve().x_var.sum()

    def track_sweeps(self, name: str) -> int:
        return self.result.n_sweeps


def loosest(
    fit: Fit, is_good: Judge, tolerances: Iterable[float], limit: float = np.inf
) -> tuple[float, float]:
    """The first tolerance at which the fit is good, and its seconds.

    If none is, or one that is not has taken longer than the `limit`, they are 0 and inf.
    """
    for tol in tolerances:
        seconds, x = timed(fit, tol)
        if is_good(x):
            return tol, seconds
        if seconds > limit:
            break
    return 0.0, np.inf


def timed(fit: Fit, tol: float) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    x = fit(tol)
    return time.perf_counter() - start, x


def measure(race: Race) -> Figures:
    """Our time to the target, beside that of the fastest peer."""
    solve, peers, judge = race
    is_good = judge(next(iter(peers.values()))(1e-11))
    fits: dict[str, Fit] = {"fastgamp": lambda tol: solve(tol=tol).x, **peers}
    found, least = {"fastgamp": loosest(fits["fastgamp"], is_good, TOLERANCES)}, np.inf
    for solver, fit in peers.items():
        found[solver] = loosest(fit, is_good, TOLERANCES, 2 * least)
        least = min(least, found[solver][1])
    rivals = [solver for solver in peers if found[solver][1] <= 2 * least]
    times: dict[str, list[float]] = {solver: [] for solver in ["fastgamp", *rivals]}
    for _ in range(max(FEWEST_ROUNDS, int(SECONDS / least / len(times)))):
        for solver, own in times.items():
            own.append(timed(fits[solver], found[solver][0])[0] if found[solver][0] else np.inf)
    ours = np.median(times.pop("fastgamp"))
    theirs, peer = min((np.median(own), solver) for solver, own in times.items())
    return {"seconds": ours, "speed-up": {peer: theirs / ours}}
