"""What a batch's run leaves behind: each problem's answer, and how it was reached."""

import functools
from dataclasses import dataclass

import numpy as np

from fastgamp.common import Pair
from fastgamp.methods.batch.base import Iterates
from fastgamp.methods.batch.problem import BatchProblem
from fastgamp.solver.batch.loop import PROBLEM, RESIDUAL
from fastgamp.solver.result import History
from fastgamp.solver.stopping import RUNNING, STATUSES, STOPPED, Status


@dataclass(frozen=True, eq=False)
class Accounts:
    """How each problem's answer was reached.

    Attributes
    ----------
    courses : ndarray
        The fields of each problem's `Course`.
    route : tuple of str
    logs : tuple of ndarray
        Those of `Loop.run`, in order.
    has_messages : ndarray of bool
        Whether a step led to the answer.
    is_earlier : ndarray of bool
        Whether the answer is an earlier iterate than the last.
    is_poor : ndarray of bool
        Whether the problem has converged to an answer that misfits its data.
    """

    courses: np.ndarray
    route: tuple[str, ...]
    logs: tuple[np.ndarray, ...]
    has_messages: np.ndarray
    is_earlier: np.ndarray
    is_poor: np.ndarray

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The place of each problem's status in `STATUSES`."""
        places = self.courses["status"]
        return np.where(places == RUNNING, STOPPED, places)

    @functools.cached_property
    def n_iters(self) -> np.ndarray:
        """Each problem's count of iterations."""
        return np.array(self.courses["statistics"]["n_iter"])

    @functools.cached_property
    def methods(self) -> np.ndarray:
        """The name of the method that gave each answer."""
        return np.take(self.route, self.courses["stage"])

    def status(self, k: int) -> Status:
        return STATUSES[self.places[k]]

    def measures(self, problems: int | slice) -> tuple[str, ...]:
        """Return what was done for any of some problems, as in `Result.measures`."""
        courses = self.courses[problems]
        were_taken = {
            "damping": courses["is_damped"],
            "rotation": self.methods[problems] == "ep",
            "restart": courses["has_restarted"],
            "earlier iterate": self.is_earlier[problems],
        }
        first = ("rotation",) if self.route[0] == "ep" else ()
        taken = (name for name, flags in were_taken.items() if np.any(flags))
        return tuple(dict.fromkeys([*first, *taken]))

    def history(self, k: int) -> History:
        """Return the history of problem k."""
        problems, turns = self._turns
        first, last = np.searchsorted(problems, [k, k + 1])
        steps = [self.logs[log][start:stop] for log, start, stop in turns[first:last]]
        return History(*np.concatenate([np.empty((0, 4)), *steps]).T[RESIDUAL:].copy())

    def worst_history(self) -> History:
        """Return the largest residual and the least thetas of those that took each step."""
        log = np.concatenate(self.logs)
        steps = log[np.argsort(log[:, PROBLEM], kind="stable"), RESIDUAL:]
        firsts = np.cumsum(self.n_iters) - self.n_iters
        numbers = np.arange(len(steps)) - np.repeat(firsts, self.n_iters)
        worst = np.full((3, self.n_iters.max()), np.nan)
        for extreme, row, values in zip((np.fmax, np.fmin, np.fmin), worst, steps.T, strict=True):
            extreme.at(row, numbers, values)
        return History(*worst)

    @functools.cached_property
    def _turns(self) -> Pair:
        """The problem of each turn, sorted, and a row with that turn's log, start and stop."""
        turns = []
        for k, log in enumerate(self.logs):
            edges = np.flatnonzero(np.diff(log[:, PROBLEM], prepend=-1, append=-1))
            starts, stops = edges[:-1], edges[1:]
            turns.append([log[starts, PROBLEM], np.full(len(starts), k), starts, stops])
        table = np.hstack(turns).astype(int)
        table = table[:, np.argsort(table[0], kind="stable")]
        return table[0], table[1:].T


@dataclass(frozen=True, eq=False)
class Answers:
    """The problems with the models that they have learned, their iterates, and their accounts."""

    problem: BatchProblem
    iterates: Iterates
    accounts: Accounts
