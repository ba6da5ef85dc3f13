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
    lowest_theta: float = 1.0  # of x, so far
    is_poor: bool = False  # whether the method has settled on an answer that misses the data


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
    lowest = min(course.lowest_theta, step.theta_x)
    return Course(*progress, 0 if is_kept else age, is_kept, *trouble, lowest)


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


def last_is_best(course: Course, is_steady: bool, has_kept: bool) -> bool:
    """Whether the last iterate is as good an answer as any before it, or else as the start."""
    bar = max(tuning.SLACK * course.least, 0.0 if has_kept else tuning.BEATS_START)
    return not course.starts_over and (is_steady or course.residual <= bar)


Move = Literal["step", "switch", "retry", "give up"]


class Facts(NamedTuple):
    """What is known of a problem before its first step."""

    runnable: Collection[str]  # the methods whose needs are met
    shape: tuple[int, int]
    row_length: float | None = None  # the mean count of entries, if they come as a sparse array
    is_stored: bool = True  # whether its entries are in this process's memory
    is_sparse: bool = False
    is_table: bool = False  # whether it has an intercept, and other columns with large means
    gaussian_noise: bool = True
    learns: bool = False
    rotate: bool | None = None
    earlier: str | None = None  # the method of the result that it starts from
    lasso_pull: float | None = None  # the data's over the penalty's, in a lasso that suits GAMP
    stiffness: float | None = None  # the same for the curvatures of a ridge


class Leg(NamedTuple):
    """A method, and what makes the next take over, beside a failure."""

    method: str
    least_theta: float = 0.0  # more damping than this
    slow_theta: float = math.inf  # slowness, if x has ever had more damping than this
    least_steps: int = 0  # and no sooner than this
    must_fit: bool = False  # a poor answer
    strictness: float = 1.0  # a factor on its residuals


Route = tuple[Leg, ...]


def may_factorise(shape: tuple[int, int], rotate: bool | None) -> bool:
    """Whether a dense copy of A may be made and factorised."""
    is_small = math.prod(shape) <= tuning.COPY_BUDGET and min(shape) <= tuning.MAX_SHORTER_SIDE
    return is_small if rotate is None else rotate


def choose(facts: Facts) -> Route:
    """The route of ``method="auto"``."""
    if "convex" in facts.runnable:
        return *_trial(facts), Leg("convex")
    route = _fallbacks(facts)
    if facts.rotate:
        return Leg("vamp", must_fit=True), *(leg for leg in route if leg.method == "ep")
    names = [leg.method for leg in route]  # to go on from a result is to keep its fixed point
    return route[names.index(facts.earlier) :] if facts.earlier in names else route


def _trial(facts: Facts) -> Route:
    if facts.rotate:
        return (Leg("vamp"),)
    if facts.stiffness is not None and facts.stiffness <= tuning.MAX_STIFFNESS:
        return (Leg("gamp", least_theta=1.0, strictness=1 + facts.stiffness),)
    if facts.lasso_pull is None:
        return ()
    strictness = min(max(facts.lasso_pull / tuning.TRUSTED_PULL, 1.0), tuning.MAX_STRICTNESS)
    return (Leg("gamp", least_theta=tuning.HOPELESS_THETA, strictness=strictness),)


def _fallbacks(facts: Facts) -> Route:
    may_copy = "ep" in facts.runnable and may_factorise(facts.shape, facts.rotate)
    work = math.prod(facts.shape) * min(facts.shape) if may_copy else math.inf
    plain, damped = Leg("gamp", 1.0, must_fit=True), Leg("gamp", slow_theta=tuning.UNEVEN_THETA)
    if work <= tuning.EP_WORK and facts.is_stored:
        return (Leg("ep"),) if facts.is_table else (plain, Leg("ep"))
    # A long table needs EP as much as a short one, and its steps cost only a few dozen sweeps.
    is_narrow = facts.shape[1] < tuning.SHORT_SIDE and math.prod(facts.shape) <= tuning.TABLE_BUDGET
    if facts.is_table and is_narrow and "ep" in facts.runnable and facts.rotate is None:
        return (Leg("ep"),)

    has_ep = work <= tuning.LAST_EP_WORK
    second = Leg("bp", 0.0, math.inf if has_ep else 0.0, tuning.STEPS_BEFORE_EP, must_fit=True)
    last = Leg("ep" if has_ep else "gamp")
    if "bp" in facts.runnable and facts.row_length is not None:
        patient = damped._replace(least_steps=tuning.STEPS_BEFORE_BP)
        return plain if facts.row_length < tuning.SHORT_ROW else patient, second, last
    # VAMP's one variance is far from all those of a real sparse matrix. Nor can a run learn from
    # its average over the rows of another likelihood.
    may_pool = not facts.is_sparse and (facts.gaussian_noise or not facts.learns)
    if "vamp" in facts.runnable and may_pool and facts.rotate is not False:
        first = damped if facts.is_stored else damped._replace(least_theta=tuning.UNEVEN_THETA)
        return first, second._replace(method="vamp"), last
    return (damped, last) if has_ep else (last,)


def is_slow(course: Course) -> bool:
    return course.pace.waited > tuning.SLOW_STEPS


def next_move(course: Course, route: Route, can_retry: bool) -> Move:
    """What to do next, on the first leg of what is left of a `route`."""
    leg = route[0]
    lags = is_slow(course) and course.lowest_theta < leg.slow_theta
    is_hampered = course.next_theta < leg.least_theta or (lags and course.n_iter >= leg.least_steps)
    if route[1:] and (course.has_failed or course.is_poor or is_hampered):
        return "switch"
    if course.has_failed:
        return "retry" if can_retry and course.failures <= tuning.MAX_RESTARTS else "give up"
    return "step"
