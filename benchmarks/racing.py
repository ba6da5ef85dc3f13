"""Races to a target accuracy, since solvers mean different things by a tolerance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fastgamp as fg

from .study import Figures
from .timing import timed
from .tracking import Tracked, skipped_without

# A function from a tolerance to the coefficients.
Fit = Callable[[float], np.ndarray]

# A function that returns True if the coefficients reach the target.
Judge = Callable[[np.ndarray], bool]

TOLERANCES = np.logspace(-1, -10, 19)

# A race is timed for about this many seconds, and in at least this many rounds.
RACE_SECONDS = 10
MIN_ROUNDS = 3


class Race(NamedTuple):
    """One problem, as fastgamp and its peers solve it."""

    solve: Callable[..., fg.Result]  # It takes the options of `fastgamp.solve`.
    peers: dict[str, Fit]  # The first is trusted to find the optimum.
    judge_for: Callable[[np.ndarray], Judge]  # It takes the optimum.


class Attempt(NamedTuple):
    """The tolerance at which a fit reached its target, and its time. A failure takes for ever."""

    tol: float = 0.0
    seconds: float = np.inf


class Raced(Tracked, ABC):
    """The base of benchmarks that track fastgamp's side of some races, by count of threads."""

    param_names = ["problem", "threads"]

    @staticmethod
    @abstractmethod
    def race(name: str) -> Race: ...

    def setup(self, name: str, threads: int) -> None:
        self.solve = partial(self.race(name).solve, threads=threads)
        with skipped_without(AttributeError):
            self.result = self.solve()

    def time_solve(self, *params: object) -> None:
        self.solve()

    def time_solve_with_variances(self, *params: object) -> None:
        self.solve().x_var.sum()

    def track_sweeps(self, *params: object) -> int:
        return self.result.n_sweeps


def near_optimum(objective: Callable[[np.ndarray], float], excess: float) -> Callable[..., Judge]:
    """Return a race's `judge_for`, whose target is ``1 + excess`` times the least objective."""

    def judge_for(optimum: np.ndarray) -> Judge:
        target = (1 + excess) * objective(optimum)
        return lambda x: objective(x) <= target

    return judge_for


def logistic_peers(X: Any, labels: np.ndarray, weight: float, solvers: list[str]) -> dict[str, Fit]:
    """Return scikit-learn's logistic regression by each solver, with `weight` on ``|x|^2 / 2``.

    With more than two classes, x has a column for each.
    """
    from sklearn.linear_model import LogisticRegression

    def fit(solver: str, tol: float) -> np.ndarray:
        model = LogisticRegression(
            C=1 / weight, solver=solver, tol=tol, fit_intercept=False, max_iter=10_000
        )
        return model.fit(X, labels).coef_.T.squeeze()

    return {solver: partial(fit, solver) for solver in solvers}


def loosest(
    fit: Fit, is_good: Judge, tolerances: Iterable[float], limit: float = np.inf
) -> Attempt:
    """Return the first of the tolerances at which the fit is good.

    The attempt fails if there is none, or once a fit that is not good takes over `limit` seconds.
    """
    for tol in tolerances:
        seconds, x = timed(fit, tol)
        if is_good(x):
            return Attempt(tol, seconds)
        if seconds > limit:
            break
    return Attempt()


def measure(race: Race) -> Figures:
    """Return our time to the target, and the fastest peer's time over it."""
    trusted = next(iter(race.peers.values()))
    is_good = race.judge_for(trusted(1e-11))
    fits: dict[str, Fit] = {"fastgamp": lambda tol: race.solve(tol=tol).x, **race.peers}

    # A peer that takes over twice as long as the fastest is not worth timing with care.
    attempts = {"fastgamp": loosest(fits["fastgamp"], is_good, TOLERANCES)}
    fastest = np.inf
    for peer, fit in race.peers.items():
        attempts[peer] = loosest(fit, is_good, TOLERANCES, limit=2 * fastest)
        fastest = min(fastest, attempts[peer].seconds)
    rivals = [peer for peer in race.peers if attempts[peer].seconds <= 2 * fastest]

    times: dict[str, list[float]] = {solver: [] for solver in ["fastgamp", *rivals]}
    for _ in range(max(MIN_ROUNDS, int(RACE_SECONDS / fastest / len(times)))):
        for solver in times:
            tol, seconds = attempts[solver]
            if np.isfinite(seconds):
                seconds, _ = timed(fits[solver], tol)
            times[solver].append(seconds)
    ours = np.median(times["fastgamp"])
    theirs, peer = min((np.median(times[peer]), peer) for peer in rivals)
    return {"seconds": ours, "speed-up": {peer: theirs / ours}}
