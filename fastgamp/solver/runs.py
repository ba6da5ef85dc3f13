"""The runs of one or more problems, which Python steps together, and their checkpoint."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from fastgamp.common.records import Record, Saved
from fastgamp.matrices import SharedSweep, Team
from fastgamp.solver.checkpoint import Checkpoint
from fastgamp.solver.result import Result
from fastgamp.solver.run import Run
from fastgamp.solver.stopping import Status, verdict, worst_status

# It makes one result of the runs' own, and of the count of sweeps that their sharing has spared.
Join = Callable[[list[Result], int], Result]

_UNGUARDED = nullcontext()


class Stepper(Protocol):
    """What a `Solver` steps. The properties are that class's own."""

    tol: float
    max_iter: int

    @property
    def n_iter(self) -> int: ...

    @property
    def method(self) -> str: ...

    @property
    def residual(self) -> float: ...

    @property
    def status(self) -> Status | None: ...

    def step(self) -> None:
        """Step each problem that goes on or, if none does, each that has not diverged."""

    def advance(self) -> None:
        """Take a `step`, or several if that is faster, when nobody is to see those between."""
        self.step()

    def outcome(self, is_last: bool) -> Callable[[], Result]:
        """Return a function that makes the result so far, as `Run.outcome` does for one run."""

    def saving_on_interrupt(self) -> AbstractContextManager[None]:
        """Return a block in which Ctrl-C writes the checkpoint, if there is one."""
        return _UNGUARDED


class Runs(Stepper):
    """Some runs, from their starts or from where a `checkpoint` left them."""

    def __init__(
        self,
        runs: Sequence[Run],
        join: Join,
        shared_sweep: SharedSweep,
        team: Team,
        limits: tuple[float, int],
        checkpoint: Checkpoint | None = None,
        checkpoint_every: int = 1,
    ) -> None:
        self.tol, self.max_iter = limits
        self._runs = runs
        self._join = join
        self._shared_sweep = shared_sweep
        self._team = team
        self._checkpoint = checkpoint
        self._checkpoint_every = checkpoint_every
        self._is_between_steps = False  # until a first step has left a state worth saving
        with checkpoint.resuming() if checkpoint else nullcontext() as saved:
            self._start(saved)

    @property
    def n_iter(self) -> int:
        return max(run.statistics.n_iter for run in self._runs)

    @property
    def method(self) -> str:
        running = (run for run in self._runs if self._status_of(run) is None)
        return next(running, self._runs[0]).method

    @property
    def residual(self) -> float:
        return max([run.statistics.residual for run in self._runs])

    @property
    def status(self) -> Status | None:
        statuses: list[Status] = []
        for run in self._runs:
            status = self._status_of(run)
            if status is None:
                return None
            statuses.append(status)
        return worst_status(statuses)

    def step(self) -> None:
        steps = [run.step for run in self._runs if self._status_of(run) is None]
        if not steps:
            steps = [run.step for run in self._runs if self._status_of(run) != "diverged"]
        if not steps:
            return
        with self.saving_on_interrupt(), self._team.together():
            self._is_between_steps = False
            self._shared_sweep.step(steps)
            self._is_between_steps = True
            if self._team.size > 1 and self.status is not None:
                for run in self._runs:
                    run.measure_together(self._status_of(run), self.tol)
            if self._checkpoint is not None:
                is_due = self.status is not None or self.n_iter % self._checkpoint_every == 0
                self._checkpoint.offer(self._to_arrays, is_due)

    def outcome(self, is_last: bool) -> Callable[[], Result]:
        outcomes = [run.outcome(self._status_of(run), self.tol, is_last) for run in self._runs]
        # The function must not refer to `self`, which would keep the runs' buffers alive.
        join = self._join
        spared_sweeps = self._shared_sweep.spared
        return lambda: join([outcome() for outcome in outcomes], spared_sweeps)

    def saving_on_interrupt(self) -> AbstractContextManager[None]:
        if self._checkpoint is None:
            return _UNGUARDED
        return self._checkpoint.guarding(
            lambda: self._to_arrays() if self._is_between_steps else None
        )

    def _status_of(self, run: Run) -> Status | None:
        return verdict(run.statistics, self.tol, self.max_iter)

    def _to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        if len(self._runs) == 1:
            return self._runs[0].to_arrays()
        return {
            "problems": {str(c): run.to_arrays() for c, run in enumerate(self._runs)},
            "course": {"n_iter": self.n_iter},
            "spared": self._shared_sweep.spared,
        }

    def _start(self, saved: Saved | None) -> None:
        """Take each run to its start, or to where `_to_arrays` left off."""
        if saved is None or len(self._runs) == 1:
            for run in self._runs:
                run.start(saved)
            return
        for c, run in enumerate(self._runs):
            run.start(saved.under(f"problems.{c}"))
        self._shared_sweep.spared = saved.like("spared", 0)
