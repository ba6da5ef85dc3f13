"""The compiled loop over a batch's problems, which steps each and decides when it has ended.

A thread gives one problem a *turn* of many steps, while its matrix is in that core's cache. Threads
take the next few problems as they come free, since one may need fifty times the steps of another.
The problems are independent and their turns are of a fixed length, so the results do not depend on
which thread took which.
"""

import math
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastgamp.kernels import signals
from fastgamp.kernels.calls import call
from fastgamp.kernels.jit import borrowing
from fastgamp.kernels.parallel import CALL_WORK, chunk_count, over_chunks
from fastgamp.kernels.structs import Structs, struct
from fastgamp.kernels.task import Task
from fastgamp.matrices.entries import slices
from fastgamp.methods.batch.base import BatchMethod, Iterates, Report, copy_problem
from fastgamp.methods.batch.problem import BatchProblem
from fastgamp.solver import stopping
from fastgamp.solver.stopping import RUNNING, RunStatistics

# All of a problem's work is in the cache, so one call may do this much and still let Ctrl-C in.
_CALL_WORK = 100 * CALL_WORK
# A turn has at most so many steps, and a thread logs at most so many in one call.
_LONGEST_TURN = 256
_LOGGED_STEPS = 1 << 16
# A thread takes up to so many problems at once, so that few of its cache lines are another's.
_CLAIM = 8

# The columns of the log
PROBLEM, RESIDUAL, THETA_S, THETA_X = range(4)


@struct
@dataclass
class Course:
    """How one problem's run has gone."""

    statistics: RunStatistics = field(default_factory=RunStatistics)
    status: int = RUNNING  # or a place in `STATUSES`
    stage: int = 0  # the place in the route of the method that it has reached
    has_stepped: bool = False  # whether its iterates are those of a step that did not fail
    has_kept: bool = False
    last_is_best: bool = False
    is_damped: bool = False
    has_restarted: bool = False
    theta: float = 1.0  # the last step's damping, as `History.damping` has it


class Terms(NamedTuple):
    """When a problem leaves a method."""

    tol: float
    eps: float
    is_automatic: bool
    has_successor: bool


class _Queue(NamedTuple):
    """The problems of one call, and the terms of their turns."""

    problems: np.ndarray
    taken: np.ndarray  # its one word counts those that threads have taken
    claim: int  # how many a thread takes at once
    turn: int  # the most steps that each gets
    max_iter: int


class Loop:
    """Steps one method on any of a batch's problems, whose good iterates it copies to `kept`."""

    def __init__(
        self,
        problem: BatchProblem,
        method: BatchMethod,
        courses: Structs[Course],
        kept: Iterates,
        terms: Terms,
        step_work: int,
    ) -> None:
        self.method = method
        self._threads = problem.threads
        self._step_work = step_work
        self._capacity = max(1, min(_CALL_WORK // step_work, _LOGGED_STEPS))
        _, m, n = problem.A.shape
        tasks = method.load, method.step, method.settle
        self._arguments = courses, method.reports, tasks, (method.iterates, kept, m, n), terms

    def run(self, problems: np.ndarray, max_iter: int, is_single_step: bool) -> list[np.ndarray]:
        """Give the `problems` a turn each, and return logs with a row for each step.

        Unless the turns are single steps, the call may end before all have had theirs.
        """
        if not is_single_step:
            return self._call(problems, max_iter, max(1, min(_LONGEST_TURN, self._capacity // 4)))
        groups = (problems[some] for some in slices(len(problems), self._capacity))
        return [np.concatenate(self._call(group, max_iter, turn=1)) for group in groups]

    def _call(self, problems: np.ndarray, max_iter: int, turn: int) -> list[np.ndarray]:
        count = len(problems)
        chunks = min(chunk_count(count * turn * self._step_work, self._threads), count)
        claim = max(1, min(_CLAIM, count // (8 * chunks)))
        queue = _Queue(problems, np.zeros(1, np.int64), claim, turn, min(max_iter, sys.maxsize))
        logs = np.empty((chunks, min(count * turn, self._capacity), 4))
        lengths = np.zeros(chunks, np.int64)
        task = Task(_take_turns, queue, *self._arguments, logs, lengths)
        over_chunks(task, list(range(chunks + 1)), self._threads)()
        return [log[:length] for log, length in zip(logs, lengths, strict=True)]


@borrowing
def _take_turns(
    chunk: int,
    _start: int,
    _stop: int,
    queue: _Queue,
    courses: Structs[Course],
    reports: Structs[Report],
    tasks: tuple[int, int, int],
    iterates: tuple[Iterates, Iterates, int, int],
    terms: Terms,
    logs: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Take problems from the `queue` until it is empty, or the log has no room for a turn."""
    load, step, settle = tasks
    log = logs[chunk]
    problems, taken, claim, turn, max_iter = queue
    logged = place = claimed_end = 0
    while logged + turn <= len(log):
        while place == claimed_end:
            first = signals.peek(taken, 0)
            if signals.change(taken, 0, first, first + claim):
                place, claimed_end = first, first + claim
        if place >= len(problems):
            break
        problem = problems[place]
        place += 1
        course = courses[problem]
        report = reports[problem]

        call(load, chunk, problem, problem + 1)
        for _ in range(turn):
            call(step, chunk, problem, problem + 1)
            _review(course, report, terms, max_iter)
            if not report.has_failed:
                log[logged, PROBLEM] = problem
                log[logged, RESIDUAL] = report.step.residual
                log[logged, THETA_S] = report.step.theta_s
                log[logged, THETA_X] = report.step.theta_x
                logged += 1
                if course.statistics.should_keep:
                    call(settle, chunk, problem, problem + 1)
                    _keep(iterates, problem)
            if course.status != RUNNING or course.statistics.gives_way:
                break
        call(settle, chunk, problem, problem + 1)
    lengths[chunk] = logged


@borrowing
def _review(course: Course, report: Report, terms: Terms, max_iter: int) -> None:
    """Take note of a try at a step, as `Driver.advance` does."""
    has_successor = terms.has_successor
    course.has_stepped = not report.has_failed
    if report.has_failed:
        statistics = stopping.after_failure(course.statistics)
        gives_way = has_successor
        may_retry = terms.is_automatic and stopping.may_retry(statistics)
        course.has_restarted |= may_retry and not has_successor
        course.status = RUNNING if has_successor or may_retry else stopping.DIVERGED
    else:
        step = report.step
        statistics = stopping.after_step(
            course.statistics, step, 1.0, terms.eps, terms.is_automatic
        )
        course.has_kept |= statistics.should_keep
        course.is_damped |= step.is_damped
        course.theta = math.sqrt(step.theta_s * step.theta_x)
        course.status = stopping.verdict_place(statistics, terms.tol, max_iter)
        # GAMP that needs much damping may well converge, but far from the posterior mean.
        is_unsuited = statistics.least_theta < stopping.UNEVEN_SPECTRUM_THETA
        is_in_trouble = is_unsuited or stopping.has_stalled(statistics)
        gives_way = has_successor and statistics.n_iter < max_iter and is_in_trouble
    if gives_way:
        course.status = RUNNING
    course.statistics = statistics._replace(gives_way=gives_way)
    course.last_is_best = stopping.last_is_best(statistics, False, course.has_kept)


@borrowing
def _keep(iterates: tuple[Iterates, Iterates, int, int], problem: int) -> None:
    last, kept, m, n = iterates
    for k in range(len(last)):
        copy_problem(last[k], kept[k], problem, m if k < 2 else n)
