"""The answers that a run has in hand, and which of them is the best.

There are up to three: the current method's last iterate, a copy of a good earlier iterate of the
same method, and the answer that the methods before it gave. A rival does not displace that one by
taking over. It stays the result if the rival's turns out worse, by `judge` or, for Markov chains,
by their own estimate of their error.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.methods import Method, Problem, Snapshot, Start, State
from fastgamp.posteriors.sampling.method import Gibbs
from fastgamp.solver.checkpoint import snapshot_from_arrays, snapshot_to_arrays
from fastgamp.solver.judge import Comparison, compare
from fastgamp.solver.stopping import RunStatistics, last_is_best


class Iterate(NamedTuple):
    """A snapshot, and the name of the method that gave it."""

    method: str
    snapshot: Snapshot


class Answers:
    """Those of one run. Its methods are given the `method` that is running, and its statistics.

    Attributes
    ----------
    kept : Iterate, optional
        A copy of a good iterate of the current method.
    earlier : Iterate, optional
        The answer that the current method has yet to beat. Without messages it is the run's start.
    """

    def __init__(self, problem: Problem, start: Start) -> None:
        self._problem = problem
        self._start = start
        self.kept: Iterate | None = None
        self.earlier: Iterate | None = None
        self._comparison: Comparison | None = None

    def after_step(self, method: Method, statistics: RunStatistics) -> None:
        """Take note of a step, and keep a copy of its iterate if that is due."""
        self._comparison = None
        if statistics.should_keep:
            self.kept = None  # frees its memory before the copy is made
            self.kept = Iterate(method.name, method.snapshot().copy())

    def hand_over(self, method: Method, statistics: RunStatistics, to_rival: bool) -> None:
        """End a method's stage. A rival will have to beat the best answer so far."""
        self._comparison = None  # so that this takes as many sweeps as it would in a resumed run
        self.earlier = self._to_beat(method, statistics) if to_rival else None
        self.kept = None
        self._comparison = None

    def last(self, method: Method) -> Iterate:
        """Return the last iterate, whose arrays the next step may overwrite.

        Until chains have improved on the answer that they started from, it is that answer.
        """
        if isinstance(method, Gibbs) and self.earlier and not method.has_improved():
            has_answer = self.earlier.snapshot.messages is not None
            if has_answer or method.has_moved():
                return self.earlier
        return Iterate(method.name, method.snapshot())

    def better(self, method: Method, statistics: RunStatistics) -> Iterate | None:
        """Return the earlier answer, a kept iterate or the start, if the last is worse."""
        own = self._better_own(method, statistics)
        if self.earlier is None:
            return own
        if isinstance(method, Gibbs):
            return own and self.earlier
        comparison = self.comparison(method, statistics)
        is_fixed_point = self._is_at_fixed_point(statistics)
        is_worse = comparison.later_is_far_worse if is_fixed_point else comparison.later_is_worse
        return self.earlier if is_worse else own

    def best(self, method: Method, statistics: RunStatistics) -> Iterate:
        """Return the best of all."""
        return self.better(method, statistics) or self.last(method)

    def comparison(self, method: Method, statistics: RunStatistics) -> Comparison:
        """Return that of the earlier answer with the method's best. It is made once for a step."""
        assert self.earlier
        if self._comparison is None:
            later = self._better_own(method, statistics) or self.last(method)
            self._comparison = compare(self._problem, self.earlier.snapshot, later.snapshot)
        return self._comparison

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {**_to_arrays("kept", self.kept), **_to_arrays("earlier", self.earlier)}

    def restore(self, saved: Saved) -> None:
        """Take back what `to_arrays` stored."""
        self.kept = _from_arrays("kept", saved, self._problem)
        self.earlier = _from_arrays("earlier", saved, self._problem)

    def _is_at_fixed_point(self, statistics: RunStatistics) -> bool:
        return statistics.is_poor or statistics.residual <= self._problem.tol

    def _better_own(self, method: Method, statistics: RunStatistics) -> Iterate | None:
        """Return what `better` would if no method had come before."""
        has_kept = self.kept is not None
        if statistics.is_poor or last_is_best(statistics, method.is_steady, has_kept):
            return None
        return self.kept or Iterate(method.name, Snapshot(self._start_in_full()))

    def _to_beat(self, method: Method, statistics: RunStatistics) -> Iterate:
        """Return a copy of the best answer, or the start if that beats an unsettled one."""
        name, snapshot = self.best(method, statistics)
        start = Snapshot(self._start_in_full())
        if snapshot.messages is None:
            return Iterate(name, start)
        is_settled = self._is_at_fixed_point(statistics)
        if not is_settled and compare(self._problem, start, snapshot).later_is_worse:
            return Iterate(name, start)
        return Iterate(name, snapshot.copy())

    def _start_in_full(self) -> State:
        """Return the state of the run's start, with a vector in the place of each scalar."""
        m, n = self._problem.A.shape
        dtype = self._problem.layout.dtype
        state = self._start.state
        x_var = np.full(n, state.x_var, float)
        return State(x=np.full(n, state.x, dtype), x_var=x_var, s=np.full(m, state.s, dtype))


def _to_arrays(name: str, iterate: Iterate | None) -> Record:
    if iterate is None:
        return {f"{name}_by": ""}
    return {f"{name}_by": iterate.method, name: snapshot_to_arrays(iterate.snapshot)}


def _from_arrays(name: str, saved: Saved, problem: Problem) -> Iterate | None:
    method = str(saved[f"{name}_by"])
    if not method:
        return None
    snapshot = snapshot_from_arrays(saved.under(name), problem)
    is_average = method == Gibbs.name and snapshot.messages is not None
    return Iterate(method, snapshot._replace(is_average=is_average))
