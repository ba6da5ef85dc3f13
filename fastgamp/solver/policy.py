"""A run's statistics, and what they call for: which method, and when to stop."""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

from fastgamp.gaussian import cost
from fastgamp.gaussian.cost import may_factorise
from fastgamp.methods.progress import AT_ROUNDING, Progress, Step

# At this pace 1e-6 would take over twice the default max_iter.
STUCK_STEPS = 125
STUCK_GAIN = 0.7
# A step that lowers the residual counts less, so steady progress may be slow.
FALLING_STEP = 0.25
# Each halves theta; at 1/32 a run that held would be too slow to matter.
MAX_RESTARTS = 5
# At this pace 1e-6 takes 200 steps, and a fall-back far fewer.
SLOW_STEPS = 25
SLOW_GAIN = 0.2
# More damping than this shows an uneven spectrum, which VAMP mends.
UNEVEN_THETA = 0.8
# With fewer entries than this, GAMP's variances are a fifth or more too large.
SHORT_ROW = 64
# On long rows even slow GAMP gains as much a step as BP, until about here.
STEPS_BEFORE_BP = 50
# Which cost about as much as a few of its own.
STEPS_BEFORE_EP = 200
# And with more than this, GAMP loses to coordinate descent.
HOPELESS_THETA = 0.3
# The first keeps a lasso's imbalance below 1% of its rate.
TRUSTED_PULL = 3e3
MAX_STRICTNESS = 1e6
# GAMP's residuals must fall this much further, to bound a ridge's error.
MAX_STIFFNESS = 1e4
# The same for a table, of which a dense float64 one is not copied.
TABLE_BUDGET = 100_000_000
# Residuals are noisy, and of two similar ones the later has had longer to settle.
SLACK = 2.0
# A residual that no run has while it blows up.
BEATS_START = 0.1
# Copying at every step would slow a very sparse problem.
KEEP_EVERY = 10

Status = Literal["converged", "max_iter", "diverged", "stopped"]


class RunStatistics(NamedTuple):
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


def observed(
    course: RunStatistics, step: Step | None, precision: float, is_automatic: bool
) -> RunStatistics:
    """The course after `step`, or after a try that failed."""
    if step is None:
        return course._replace(starts_over=True, has_failed=True, failures=course.failures + 1)
    if not is_automatic:  # nothing will be made of its progress
        return RunStatistics(course.n_iter + 1, step.residual, has_blown_up=step.has_blown_up)
    residual, variance = step.residual, step.variance
    pace, headway = (Progress(),) * 2 if course.starts_over else (course.pace, course.headway)
    duration = 1.0 if residual > AT_ROUNDING * precision else 0.0
    patient = duration * FALLING_STEP if residual < course.residual else duration
    least, age = min(course.least, residual), course.age + step.is_damped
    is_kept = age >= KEEP_EVERY and residual <= SLACK * least
    pace = pace.after(residual, variance, duration, SLOW_GAIN)
    headway = headway.after(residual, variance, patient, STUCK_GAIN)
    progress = course.n_iter + 1, residual, least, pace, headway, step.next_theta
    trouble = step.starts_over, step.has_blown_up, False, course.failures
    lowest = min(course.lowest_theta, step.theta_x)
    return RunStatistics(*progress, 0 if is_kept else age, is_kept, *trouble, lowest)


def verdict(course: RunStatistics, tol: float, max_iter: int) -> Status | None:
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
    return "stopped" if tol and course.headway.waited > STUCK_STEPS else None


def worst(statuses: Collection[Status]) -> Status:
    """The status of several problems."""
    order: list[Status] = ["converged", "max_iter", "stopped", "diverged"]
    return max(statuses, key=order.index)


def last_is_best(course: RunStatistics, is_steady: bool, has_kept: bool) -> bool:
    """Whether the last iterate is as good an answer as any before it, or else as the start."""
    bar = max(SLACK * course.least, 0.0 if has_kept else BEATS_START)
    return not course.starts_over and (is_steady or course.residual <= bar)


Move = Literal["step", "switch", "retry", "give up"]


class ProblemSummary(NamedTuple):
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


class RouteStage(NamedTuple):
    """A method, and what makes the next take over, beside a failure."""

    method: str
    least_theta: float = 0.0  # more damping than this
    slow_theta: float = math.inf  # slowness, if x has ever had more damping than this
    least_steps: int = 0  # and no sooner than this
    must_fit: bool = False  # a poor answer
    strictness: float = 1.0  # a factor on its residuals


Route = tuple[RouteStage, ...]


def choose(facts: ProblemSummary) -> Route:
    """The route of ``method="auto"``."""
    if "convex" in facts.runnable:
        return *_trial(facts), RouteStage("convex")
    route = _fallbacks(facts)
    if facts.rotate:
        return RouteStage("vamp", must_fit=True), *(leg for leg in route if leg.method == "ep")
    names = [leg.method for leg in route]  # to go on from a result is to keep its fixed point
    return route[names.index(facts.earlier) :] if facts.earlier in names else route


def _trial(facts: ProblemSummary) -> Route:
    if facts.rotate:
        return (RouteStage("vamp"),)
    if facts.stiffness is not None and facts.stiffness <= MAX_STIFFNESS:
        return (RouteStage("gamp", least_theta=1.0, strictness=1 + facts.stiffness),)
    if facts.lasso_pull is None:
        return ()
    strictness = min(max(facts.lasso_pull / TRUSTED_PULL, 1.0), MAX_STRICTNESS)
    return (RouteStage("gamp", least_theta=HOPELESS_THETA, strictness=strictness),)


def _fallbacks(facts: ProblemSummary) -> Route:
    may_copy = "ep" in facts.runnable and may_factorise(facts.shape, facts.rotate)
    work = math.prod(facts.shape) * min(facts.shape) if may_copy else math.inf
    plain, damped = (
        RouteStage("gamp", 1.0, must_fit=True),
        RouteStage("gamp", slow_theta=UNEVEN_THETA),
    )
    if work <= cost.EP_WORK and facts.is_stored:
        return (RouteStage("ep"),) if facts.is_table else (plain, RouteStage("ep"))
    # A long table needs EP as much as a short one, and its steps cost only a few dozen sweeps.
    is_narrow = facts.shape[1] < cost.SHORT_SIDE and math.prod(facts.shape) <= TABLE_BUDGET
    if facts.is_table and is_narrow and "ep" in facts.runnable and facts.rotate is None:
        return (RouteStage("ep"),)

    has_ep = work <= cost.LAST_EP_WORK
    second = RouteStage("bp", 0.0, math.inf if has_ep else 0.0, STEPS_BEFORE_EP, must_fit=True)
    last = RouteStage("ep" if has_ep else "gamp")
    if "bp" in facts.runnable and facts.row_length is not None:
        patient = damped._replace(least_steps=STEPS_BEFORE_BP)
        return plain if facts.row_length < SHORT_ROW else patient, second, last
    # VAMP's one variance is far from all those of a real sparse matrix. Nor can a run learn from
    # its average over the rows of another likelihood.
    may_pool = not facts.is_sparse and (facts.gaussian_noise or not facts.learns)
    if "vamp" in facts.runnable and may_pool and facts.rotate is not False:
        first = damped if facts.is_stored else damped._replace(least_theta=UNEVEN_THETA)
        return first, second._replace(method="vamp"), last
    return (damped, last) if has_ep else (last,)


def is_slow(course: RunStatistics) -> bool:
    return course.pace.waited > SLOW_STEPS


def next_move(course: RunStatistics, route: Route, can_retry: bool) -> Move:
    """What to do next, on the first leg of what is left of a `route`."""
    leg = route[0]
    lags = is_slow(course) and course.lowest_theta < leg.slow_theta
    is_hampered = course.next_theta < leg.least_theta or (lags and course.n_iter >= leg.least_steps)
    if route[1:] and (course.has_failed or course.is_poor or is_hampered):
        return "switch"
    if course.has_failed:
        return "retry" if can_retry and course.failures <= MAX_RESTARTS else "give up"
    return "step"
