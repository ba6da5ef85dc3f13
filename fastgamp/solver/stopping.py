"""A run's statistics, and what they call for: to step, switch, retry or stop.

Everything here is a function of numbers alone, so a resumed run decides as the first one would,
and the compiled loop of a batch decides as a single run does.
"""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

from fastgamp.common.records import Record, Saved
from fastgamp.kernels.jit import inline
from fastgamp.kernels.structs import struct
from fastgamp.methods.progress import AT_ROUNDING, Progress, Step
from fastgamp.solver.stages import RouteStage

# A run is slow if so many steps cut neither its residual nor its total variance by this factor. At
# that rate a residual of 1e-6 takes 200 steps, and the next method needs far fewer.
SLOW_STEPS = 25
SLOW_GAIN = 0.2
# It has stalled if the same holds for these. At that rate a residual of 1e-6 would take over twice
# the default max_iter.
STALLED_STEPS = 125
STALLED_GAIN = 0.7
# Towards a stall, a step that lowers the residual counts only so much, so that progress may be slow
# if it is steady.
FALLING_STEP_WEIGHT = 0.25
# A run that needs a smaller theta has a matrix with an uneven spectrum, where a rival does better.
UNEVEN_SPECTRUM_THETA = 0.8
# A rival is reviewed once in so many steps, and is gaining if its error has fallen by this factor.
REVIEW_STEPS = 20
REVIEW_GAIN = 0.995
# Each restart halves theta. At 1/32, a run that stayed stable would be too slow to matter.
MAX_RESTARTS = 5

# An iterate within this factor of the least residual counts as the best. Residuals are noisy, and
# of two similar iterates the later has had longer to settle.
RESIDUAL_SLACK = 2.0
# No run has so small a residual while it blows up, so such an iterate is better than the start.
BETTER_THAN_START = 0.1
# The fewest damped steps between two kept iterates. A copy at every step would slow a very sparse
# problem.
KEEP_EVERY = 10

Status = Literal["converged", "max_iter", "diverged", "stopped"]
Move = Literal["step", "switch", "retry", "give up"]

# The statuses from the best to the worst, and their places in that order
STATUSES: tuple[Status, ...] = ("converged", "max_iter", "stopped", "diverged")
CONVERGED, AT_LIMIT, STOPPED, DIVERGED = range(len(STATUSES))
RUNNING = -1

_NO_PROGRESS = Progress()


@struct
class RunStatistics(NamedTuple):
    """All that the decisions to switch and to stop may know of a run."""

    n_iter: int = 0
    residual: float = math.inf
    least_residual: float = math.inf  # under the current method
    slow_steps: Progress = _NO_PROGRESS  # counts the steps since a gain of SLOW_GAIN
    stalled_steps: Progress = _NO_PROGRESS  # and those since one of STALLED_GAIN
    next_theta: float = 1.0  # the next step's theta_s
    least_theta: float = 1.0  # the smallest theta_x so far
    steps_since_kept: int = 0  # only damped ones count
    should_keep: bool = False  # whether this iterate is to be kept as the best
    starts_over: bool = False  # whether the next step begins again, or begins another method
    has_blown_up: bool = False
    has_failed: bool = False  # whether the last try at a step gave no iterate
    n_failures: int = 0
    is_poor: bool = False  # whether the method has settled on a poor answer
    gives_way: bool = False  # whether the next step is another method's
    has_ended: bool = False  # whether the method is of no more use, and no other is left
    work: float = 0.0  # of the whole run, in the unit of `fastgamp.matrices.costs`
    earlier_work: float = 0.0  # before the current method began
    error_ratio: float = math.inf  # its last leave-one-out error over the earlier answer's
    is_gaining: bool = False  # whether that was below the one before

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {
            "n_iter": self.n_iter,
            "residual": self.residual,
            "least": self.least_residual,
            "pace": self.slow_steps.to_arrays(),
            "headway": self.stalled_steps.to_arrays(),
            "next_theta": self.next_theta,
            "lowest_theta": self.least_theta,
            "age": self.steps_since_kept,
            "is_kept": self.should_keep,
            "starts_over": self.starts_over,
            "has_blown_up": self.has_blown_up,
            "has_failed": self.has_failed,
            "failures": self.n_failures,
            "is_poor": self.is_poor,
            "gives_way": self.gives_way,
            "has_ended": self.has_ended,
            "work": self.work,
            "earlier_work": self.earlier_work,
            "error_ratio": self.error_ratio,
            "is_gaining": self.is_gaining,
        }

    @classmethod
    def from_arrays(cls, saved: Saved) -> "RunStatistics":
        """Return the statistics that `to_arrays` stored."""
        return cls(
            n_iter=saved.like("n_iter", 0),
            residual=saved.like("residual", 0.0),
            least_residual=saved.like("least", 0.0),
            slow_steps=Progress.from_arrays(saved.under("pace")),
            stalled_steps=Progress.from_arrays(saved.under("headway")),
            next_theta=saved.like("next_theta", 0.0),
            least_theta=saved.like("lowest_theta", 0.0),
            steps_since_kept=saved.like("age", 0),
            should_keep=saved.like("is_kept", False),
            starts_over=saved.like("starts_over", False),
            has_blown_up=saved.like("has_blown_up", False),
            has_failed=saved.like("has_failed", False),
            n_failures=saved.like("failures", 0),
            is_poor=saved.like("is_poor", False),
            gives_way=saved.like("gives_way", False),
            has_ended=saved.like("has_ended", False),
            work=saved.like("work", 0.0),
            earlier_work=saved.like("earlier_work", 0.0),
            error_ratio=saved.like("error_ratio", 0.0),
            is_gaining=saved.like("is_gaining", False),
        )


@inline
def after_step(
    before: RunStatistics, step: Step, work: float, eps: float, is_automatic: bool
) -> RunStatistics:
    """Return the statistics after a step that took this `work`.

    The matrix's products have the relative error `eps`. Only a run whose damping `is_automatic`
    acts on its progress, so no other records it.
    """
    residual = step.residual
    if not is_automatic:
        return RunStatistics(before.n_iter + 1, residual, has_blown_up=step.has_blown_up)

    slow_steps = _NO_PROGRESS if before.starts_over else before.slow_steps
    stalled_steps = _NO_PROGRESS if before.starts_over else before.stalled_steps
    # At rounding error no other method could do better, so a step without progress does not count.
    slow_weight = step.duration if residual > AT_ROUNDING * eps else 0.0
    stall_weight = slow_weight * FALLING_STEP_WEIGHT if residual < before.residual else slow_weight

    least_residual = min(before.least_residual, residual)
    steps_since_kept = before.steps_since_kept + 1 if step.is_damped else before.steps_since_kept
    should_keep = steps_since_kept >= KEEP_EVERY and residual <= RESIDUAL_SLACK * least_residual
    if should_keep:
        steps_since_kept = 0
    return RunStatistics(
        n_iter=before.n_iter + 1,
        residual=residual,
        least_residual=least_residual,
        slow_steps=slow_steps.after(residual, step.variance, slow_weight, SLOW_GAIN),
        stalled_steps=stalled_steps.after(residual, step.variance, stall_weight, STALLED_GAIN),
        next_theta=step.next_theta,
        least_theta=min(before.least_theta, step.theta_x),
        steps_since_kept=steps_since_kept,
        should_keep=should_keep,
        starts_over=step.starts_over,
        has_blown_up=step.has_blown_up,
        n_failures=before.n_failures,
        work=before.work + work,
        earlier_work=before.earlier_work,
        error_ratio=before.error_ratio,
        is_gaining=before.is_gaining,
    )


@inline
def after_failure(before: RunStatistics) -> RunStatistics:
    """Return the statistics after a try at a step that gave no finite iterate."""
    return before._replace(starts_over=True, has_failed=True, n_failures=before.n_failures + 1)


def after_switch(before: RunStatistics) -> RunStatistics:
    """Return the statistics for a new method, of whose iterates the old residuals say nothing."""
    return before._replace(
        residual=math.inf,
        least_residual=math.inf,
        stalled_steps=_NO_PROGRESS,
        steps_since_kept=0,
        starts_over=True,
        is_poor=False,
        gives_way=False,
        earlier_work=before.work,
        error_ratio=math.inf,
        is_gaining=False,
    )


def after_review(before: RunStatistics, error_ratio: float) -> RunStatistics:
    """Return the statistics once a rival's iterate has been compared with the earlier answer."""
    is_gaining = error_ratio < REVIEW_GAIN * before.error_ratio
    return before._replace(error_ratio=error_ratio, is_gaining=is_gaining)


def after_stage(before: RunStatistics, has_successor: bool) -> RunStatistics:
    """Return the statistics for an iterate that ends its stage, and the run if that is the last."""
    if not has_successor:
        return before._replace(has_ended=True)
    residual = math.inf if before.is_poor else before.residual  # so as not to pass for converged
    return before._replace(gives_way=True, residual=residual, stalled_steps=_NO_PROGRESS)


def is_slow(statistics: RunStatistics) -> bool:
    """Return True if the run has lately gained too little for its method to be worth keeping."""
    return statistics.slow_steps.waited > SLOW_STEPS


@inline
def has_stalled(statistics: RunStatistics) -> bool:
    """Return True if the run has long gained so little that its method will not converge."""
    return statistics.stalled_steps.waited > STALLED_STEPS


def is_overdue(statistics: RunStatistics, stage: RouteStage) -> bool:
    """Return True if a method is slow and, as a rival, has used up its budget and stopped gaining.

    The budget is at least the work of all the methods before it.
    """
    if not (stage.ends_if_slow and is_slow(statistics)):
        return False
    budget = max(stage.budget, statistics.earlier_work)
    is_spent = statistics.work - statistics.earlier_work >= budget
    return not stage.is_rival or (is_spent and not statistics.is_gaining)


def should_give_way(statistics: RunStatistics, stage: RouteStage, successor: RouteStage) -> bool:
    """Return True if a method that has neither converged nor stalled has had its turn.

    A successor that costs next to nothing takes over at the first sign of trouble. A dearer one
    waits until the run has spent a share of its price, so that neither wastes much more than the
    other takes. Nor does it take over from GAMP on a matrix that suits that, however slow it is.
    """
    if not successor.wait:
        return statistics.next_theta < stage.min_theta or is_overdue(statistics, stage)
    if stage.method == "gamp":
        if statistics.least_theta >= UNEVEN_SPECTRUM_THETA or not stage.ends_if_slow:
            return False
        if statistics.work >= 2 * successor.wait:  # then damped GAMP need not even be slow
            return True
    return statistics.work >= successor.wait and is_overdue(statistics, stage)


@inline
def may_retry(statistics: RunStatistics) -> bool:
    """Return True if a method whose step has failed is worth another start, with more damping."""
    return statistics.n_failures <= MAX_RESTARTS


def next_move(statistics: RunStatistics, has_successor: bool, can_retry: bool) -> Move:
    """Return what to do next."""
    if has_successor and (statistics.gives_way or statistics.has_failed):
        return "switch"
    if statistics.has_failed:
        return "retry" if can_retry and may_retry(statistics) else "give up"
    return "step"


def verdict(statistics: RunStatistics, tol: float, max_iter: int) -> Status | None:
    """Return why the run should end, or None. If `tol` is 0, only a failure ends it early."""
    place = verdict_place(statistics, tol, max_iter)
    return None if place == RUNNING else STATUSES[place]


@inline
def verdict_place(statistics: RunStatistics, tol: float, max_iter: int) -> int:
    """Return the place of the `verdict` in `STATUSES`, or `RUNNING`."""
    is_at_limit = statistics.n_iter >= max_iter
    if statistics.has_failed:
        return DIVERGED
    if tol and statistics.has_ended:
        return STOPPED
    if tol and statistics.residual <= tol:
        return CONVERGED
    if statistics.has_blown_up and (tol or is_at_limit):
        return DIVERGED
    if is_at_limit:
        return AT_LIMIT
    if tol and has_stalled(statistics):
        return STOPPED
    return RUNNING


def worst_status(statuses: Collection[Status]) -> Status:
    """Return the status that stands for several problems."""
    return max(statuses, key=STATUSES.index)


@inline
def last_is_best(statistics: RunStatistics, is_steady: bool, has_kept: bool) -> bool:
    """Return True if the last iterate is as good as the kept one or, without one, as the start.

    A method `is_steady` if none of its steps leads away from the answer.
    """
    if statistics.starts_over:
        return False
    if is_steady or statistics.residual <= RESIDUAL_SLACK * statistics.least_residual:
        return True
    return not has_kept and statistics.residual <= BETTER_THAN_START
