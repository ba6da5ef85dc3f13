"""A run's statistics, and what they call for: which method, and when to stop."""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

from fastgamp.control import tuning

Status = Literal["converged", "max_iter", "diverged", "stopped"]


class Step(NamedTuple):
    """A method's report of one finite step."""

    residual: float  # the relative change that an undamped step makes, which `tol` bounds
    variance: float = 1.0  # of x, in total
    theta_s: float = 1.0
    theta_x: float = 1.0
    next_theta: float = 1.0  # the next step's theta_s
    is_damped: bool = False  # whether the method has found that it needs damping
    starts_over: bool = False  # whether it will drop this iterate, and go back to its start
    has_blown_up: bool = False
    has_no_optimum: bool = False  # whether it has shown that


class Progress(NamedTuple):
    """How long a run has gone without getting anywhere.

    The residual alone won't do: in sparse recovery it stays high while the variances fall.
    """

    waited: float = 0.0
    residual: float = math.inf
    variance: float = math.inf

    def after(self, residual: float, variance: float, duration: float, gain: float) -> "Progress":
        """One step on. It adds `duration` to the wait, unless either mark is cut by `gain`."""
        waited, last_residual, last_variance = self
        waited += duration
        if residual < gain * last_residual:
            last_residual, waited = residual, 0.0
        if variance < gain * last_variance:
            last_variance, waited = variance, 0.0
        return Progress(waited, last_residual, last_variance)


class Course(NamedTuple):
    """All that the choice of method, and of when to stop, may know of a run."""

    n_iter: int = 0
    residual: float = math.inf
    least: float = math.inf  # of all residuals
    pace: Progress = Progress()  # shows that the method is slow
    headway: Progress = Progress()  # shows that it is stuck
    next_theta: float = 1.0
    age: int = 0  # damped steps since an iterate was kept
    is_kept: bool = False  # whether this one should be
    starts_over: bool = False
    has_blown_up: bool = False
    has_failed: bool = False  # whether the last try at a step came to nothing
    failures: int = 0


def observed(course: Course, step: Step | None, precision: float, is_automatic: bool) -> Course:
    """The course after `step`, or after a try that failed."""
    if step is None:
        return course._replace(starts_over=True, has_failed=True, failures=course.failures + 1)
    if not is_automatic:  # nothing will be made of its progress
        return Course(course.n_iter + 1, step.residual, has_blown_up=step.has_blown_up)
    residual, variance = step.residual, step.variance
    pace, headway = (Progress(),) * 2 if course.starts_over else (course.pace, course.headway)
    duration = 1.0 if residual > tuning.AT_ROUNDING * precision else 0.0
    patient = duration * tuning.FALLING_STEP if residual < course.residual else duration
    least, age = min(course.least, residual), course.age + step.is_damped
    is_kept = age >= tuning.KEEP_EVERY and residual <= tuning.SLACK * least
    pace = pace.after(residual, variance, duration, tuning.SLOW_GAIN)
    headway = headway.after(residual, variance, patient, tuning.STUCK_GAIN)
    progress = course.n_iter + 1, residual, least, pace, headway, step.next_theta
    trouble = step.starts_over, step.has_blown_up, False, course.failures
    return Course(*progress, 0 if is_kept else age, is_kept, *trouble)


def verdict(course: Course, tol: float, max_iter: int) -> Status | None:
    """Why the run should end, if it should. With no `tol`, only a failure ends it early."""
    at_end = course.n_iter >= max_iter
    if course.has_failed:
        return "diverged"
    if tol and course.residual <= tol:
        return "converged"
    if course.has_blown_up and (tol or at_end):
        return "diverged"
    if at_end:
        return "max_iter"
    return "stopped" if tol and course.headway.waited > tuning.STUCK_STEPS else None


def worst(statuses: Collection[Status]) -> Status:
    """The status of several problems."""
    order: list[Status] = ["converged", "max_iter", "stopped", "diverged"]
    return max(statuses, key=order.index)


def last_is_best(course: Course, is_steady: bool) -> bool:
    """Whether the last iterate is as good an answer as any before it."""
    return not course.starts_over and (is_steady or course.residual <= tuning.SLACK * course.least)


Move = Literal["step", "switch", "retry", "give up"]


class Facts(NamedTuple):
    """What is known of a problem before its first step."""

    runnable: Collection[str]  # the methods whose needs are met
    shape: tuple[int, int]
    gaussian_noise: bool = True
    learns: bool = False
    rotate: bool | None = None
    was_rotated: bool = False  # whether it starts from a rotated run's result
    lasso_pull: float | None = None  # the data's over the penalty's, in a lasso that suits GAMP
    stiffness: float | None = None  # the same for the curvatures of a ridge


class Route(NamedTuple):
    """The method that starts, and the one that takes over if that is slow or fails."""

    first: str
    fallback: str | None = None
    only_if_uneven: bool = False  # whether slowness counts only under heavy damping
    least_theta: float = 0.0  # more damping than this is slowness already
    strictness: float = 1.0  # a factor on the first method's residuals


def choose(facts: Facts) -> Route:
    """The route of ``method="auto"``."""
    if "convex" in facts.runnable:
        if facts.rotate:
            return Route("vamp", "convex")
        if facts.stiffness is not None and facts.stiffness <= tuning.MAX_STIFFNESS:
            return Route("gamp", "convex", least_theta=1.0, strictness=1 + facts.stiffness)
        if facts.lasso_pull is None:
            return Route("convex")
        strictness = min(max(facts.lasso_pull / tuning.TRUSTED_PULL, 1.0), tuning.MAX_STRICTNESS)
        return Route("gamp", "convex", least_theta=tuning.HOPELESS_THETA, strictness=strictness)
    (m, n), may_rotate = facts.shape, "vamp" in facts.runnable and facts.rotate is None
    is_small = m * n <= tuning.COPY_BUDGET and min(m, n) <= tuning.MAX_SHORTER_SIDE
    # Rotating another likelihood averages its variances. Only an uneven spectrum repays that, and
    # learning from them goes astray on real data.
    may_rotate &= is_small and (facts.gaussian_noise or not facts.learns)
    if facts.rotate or (may_rotate and facts.was_rotated):  # which keeps that run's fixed point
        return Route("vamp")
    return Route("gamp", "vamp" if may_rotate else None, only_if_uneven=not facts.gaussian_noise)


def next_move(course: Course, route: Route, can_retry: bool) -> Move:
    """What to do next. A `route` loses its fall-back once that has taken over."""
    if course.has_failed:
        if route.fallback:
            return "switch"
        return "retry" if can_retry and course.failures <= tuning.MAX_RESTARTS else "give up"
    if route.fallback and course.next_theta < route.least_theta:
        return "switch"
    if route.fallback and course.pace.waited > tuning.SLOW_STEPS:
        is_uneven = course.next_theta < tuning.UNEVEN_THETA
        return "switch" if is_uneven or not route.only_if_uneven else "step"
    return "step"
