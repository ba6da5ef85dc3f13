"""A batch's run: it takes each problem along the route, and collects their answers."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastgamp.kernels.structs import Structs
from fastgamp.methods.batch.base import BatchMethod, Iterates
from fastgamp.methods.batch.ep import BatchEp
from fastgamp.methods.batch.gamp import BatchGamp
from fastgamp.methods.batch.misfit import misfits_at_fixed_points
from fastgamp.methods.batch.problem import BatchProblem, BatchStart, begin
from fastgamp.methods.learning import Learning
from fastgamp.model.batch import EVERY
from fastgamp.solver import stopping
from fastgamp.solver.batch.figures import propagated_figures
from fastgamp.solver.batch.loop import Course, Loop, Terms
from fastgamp.solver.batch.posing import first_state
from fastgamp.solver.batch.record import Accounts, Answers
from fastgamp.solver.batch.result import BatchResult, accounts_and_cavities, batch_result
from fastgamp.solver.result import Result
from fastgamp.solver.runs import Stepper
from fastgamp.solver.several import Init
from fastgamp.solver.stopping import RUNNING, STATUSES, RunStatistics, Status

# Denoising and updating an entry takes about as long as so many multiply-adds.
_ENTRY_WORK = 120


def begin_run(
    problem: BatchProblem, route: tuple[str, ...], init: Init, max_iter: int, may_refine: bool
) -> "BatchRun":
    """Return the run from `init`. If it `may_refine`, better variances may replace GAMP's own.

    An earlier result also passes on what it learned and, if it is a batch's, each problem's
    damping, cavities and method.
    """
    earlier = (init.prior, init.likelihood) if isinstance(init, Result) else None
    start = begin(problem, first_state(init, problem), earlier)
    if not isinstance(init, BatchResult):
        return BatchRun(problem, route, start, max_iter, may_refine)
    accounts, cavities = accounts_and_cavities(init)
    start = start._replace(thetas=accounts.courses["theta"], cavities=cavities)
    run = BatchRun(problem, route, start, max_iter, may_refine)
    if len(route) > 1:  # the methods' fixed points differ, so each problem keeps to its own
        run.hand_over(np.flatnonzero(accounts.methods == "ep"))
    return run


class BatchRun(Stepper):
    """The run of all the problems, on a `route` of "gamp", "ep" or both.

    If it is for `only` some of them, the others count as stopped at their starts.
    """

    def __init__(
        self,
        problem: BatchProblem,
        route: tuple[str, ...],
        start: BatchStart,
        max_iter: int,
        may_refine: bool = False,
        only: np.ndarray | slice = EVERY,
    ) -> None:
        self.tol = problem.tol
        self.max_iter = max_iter
        self._may_refine = may_refine
        count = len(problem.A)
        self._problem = problem
        self._route = route
        self._start = start
        status = stopping.verdict_place(RunStatistics(), problem.tol, max_iter)
        self._courses = Structs(Course(status=stopping.STOPPED), count)
        self._courses[only] = Course(status=status)
        self._table = self._courses.array
        self._is_poor = np.zeros(count, bool)  # whether it has converged, but misfits its data
        self._logs = [np.empty((0, 4))]
        self._kept = Iterates.empty(problem)
        self._learnings: tuple[Learning, Learning] = start.likelihood, start.prior
        self._kept_learnings = [learning.copy() for learning in self._learnings]
        first = BatchGamp(problem, start) if route[0] == "gamp" else BatchEp(problem, start)
        self._loops = [self._loop(first)]

    @property
    def n_iter(self) -> int:
        return int(self._table["statistics"]["n_iter"].max())

    @property
    def method(self) -> str:
        return self._route[self._table["stage"][np.argmax(self._table["status"] == RUNNING)]]

    @property
    def residual(self) -> float:
        return float(self._table["statistics"]["residual"].max())

    @property
    def status(self) -> Status | None:
        places = self._table["status"]
        return None if places.min() == RUNNING else STATUSES[places.max()]

    def step(self) -> None:
        self._take_turns(is_single_step=True)

    def advance(self) -> None:
        self._take_turns(is_single_step=False)

    def outcome(self, is_last: bool) -> Callable[[], Result]:
        answers = self.answers(is_last)
        given = self._problem.likelihood, self._problem.prior
        better_figures = partial(propagated_figures, answers) if self._may_refine else None
        return partial(batch_result, answers, given, better_figures)

    def _take_turns(self, is_single_step: bool) -> None:
        table = self._table
        goes_on = table["status"] == RUNNING
        if not goes_on.any():
            goes_on = table["status"] != stopping.DIVERGED
        stages = table["stage"].copy()
        for stage, loop in enumerate(self._loops.copy()):
            problems = np.flatnonzero(goes_on & (stages == stage))
            if not len(problems):
                continue
            learns = self._problem.learns
            if learns:
                loop.method.learn(problems)
            self._logs += loop.run(problems, self.max_iter, is_single_step or learns)
            if learns:
                kept = problems[table["statistics"]["should_keep"][problems]]
                for learning, copy in zip(self._learnings, self._kept_learnings, strict=True):
                    copy.take(kept, learning)
            self._review(problems, has_successor=stage + 1 < len(self._route))

    def answers(self, is_last: bool) -> Answers:
        """Return each problem's answer so far. If this `is_last`, it takes the run's arrays."""
        problem = self._problem
        table = self._table.copy()
        count = len(table)
        iterates = self._loops[0].method.iterates
        if not is_last:
            iterates = Iterates(*map(np.copy, iterates))

        # A run with automatic damping that has missed its tolerance gives its best iterate.
        status = table["status"]
        has_missed = (status == stopping.DIVERGED) | (
            (status > stopping.CONVERGED) & (problem.tol > 0)
        )
        is_earlier = has_missed & ~table["last_is_best"] & (problem.damping is None)
        is_earlier &= table["statistics"]["n_iter"] > 0
        is_kept = is_earlier & table["has_kept"]
        has_messages = is_kept | (table["has_stepped"] & ~is_earlier)
        was_undone = (status == stopping.DIVERGED) & (problem.damping is not None)
        is_start = ~has_messages & ~was_undone

        def by_problem(planes: np.ndarray) -> np.ndarray:
            return planes.reshape(len(planes), count, -1)

        starts = self._start.rows, None, self._start.columns, None
        for planes, kept, start in zip(iterates, self._kept, starts, strict=True):
            by_problem(planes)[:, is_kept] = by_problem(kept)[:, is_kept]
            if start is None:  # without messages, the denoisers have no information
                by_problem(planes)[:, ~has_messages] = 0
            else:
                by_problem(planes)[:, is_start] = start[:, is_start]
        if problem.steps.rows is not None:  # as in `Side.message`
            iterates.row_inputs[:] *= problem.A.squares.rows.ravel() > 0
            iterates.column_inputs[:] *= problem.A.squares.columns.ravel() > 0

        models = []
        for learning, kept_learning in zip(self._learnings, self._kept_learnings, strict=True):
            final = learning.copy()
            final.take(np.flatnonzero(is_kept), kept_learning)
            with final.only(np.flatnonzero(is_start)) as theirs:
                theirs.reset()
            models.append(final.model)
        likelihood, prior = models
        logs = tuple(self._logs)
        accounts = Accounts(
            table, self._route, logs, has_messages, is_earlier, self._is_poor.copy()
        )
        return Answers(problem._replace(prior=prior, likelihood=likelihood), iterates, accounts)

    def _loop(self, method: BatchMethod) -> Loop:
        problem = self._problem
        has_successor = method.name != self._route[-1]
        terms = Terms(problem.tol, problem.A.eps, problem.damping is None, has_successor)
        work = _step_work(problem, method.name)
        return Loop(problem, method, self._courses, self._kept, terms, work)

    def _review(self, problems: np.ndarray, has_successor: bool) -> None:
        """Test the answers of those that have converged, and hand on those that give way."""
        table = self._table
        self._is_poor[problems] = False
        converged = problems[table["status"][problems] == stopping.CONVERGED]
        if len(converged):
            problem = self._problem
            iterates = self._loops[0].method.iterates
            likelihood = self._start.likelihood.model
            misfits = misfits_at_fixed_points(problem, likelihood, iterates, converged)
            self._is_poor[converged] = misfits.is_poor(problem.prior, problem.likelihood)
        if not has_successor:
            return
        statistics = table["statistics"]
        has_time = statistics["n_iter"][problems] < self.max_iter
        gives_way = statistics["gives_way"][problems] | (self._is_poor[problems] & has_time)
        self.hand_over(problems[gives_way])

    def hand_over(self, problems: np.ndarray) -> None:
        """Have EP start afresh on some problems."""
        if not len(problems):
            return
        if len(self._loops) == 1:
            iterates = self._loops[0].method.iterates
            self._loops.append(self._loop(BatchEp(self._problem, self._start, iterates)))
        table = self._table
        earlier = table[problems]
        status = stopping.verdict_place(RunStatistics(), self.tol, self.max_iter)
        self._courses[problems] = Course(status=status, stage=1, last_is_best=True)
        table["statistics"]["n_iter"][problems] = earlier["statistics"]["n_iter"]
        for name in ("has_stepped", "is_damped", "theta"):
            table[name][problems] = earlier[name]
        self._is_poor[problems] = False


def _step_work(problem: BatchProblem, method: str) -> int:
    """Return about how many multiply-adds a step of one problem takes."""
    _, m, n = problem.A.shape
    order, length = sorted((m, n))
    factorising = order**2 * (order + length) if method == "ep" else 0
    return problem.layout.parts**2 * (4 * m * n + factorising) + _ENTRY_WORK * (m + n)
