"""Which method starts, which takes over, and when."""

from collections.abc import Collection
from typing import Literal, NamedTuple

from fastgamp.control import tuning
from fastgamp.control.course import Course

Move = Literal["step", "switch", "retry", "give up"]


class Facts(NamedTuple):
    """What is known of a problem before its first step."""

    runnable: Collection[str]  # the methods whose needs are met
    shape: tuple[int, int]
    gaussian_noise: bool = True
    learns: bool = False
    rotate: bool | None = None
    was_rotated: bool = False  # whether it starts from a rotated run's result


class Route(NamedTuple):
    """The method that starts, and the one that takes over if that is slow or fails."""

    first: str
    fallback: str | None = None
    only_if_uneven: bool = False  # whether slowness counts only under heavy damping


def choose(facts: Facts) -> Route:
    """The route of ``method="auto"``."""
    if "convex" in facts.runnable:
        return Route("vamp" if facts.rotate else "gamp", "convex")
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
    if route.fallback and course.pace.waited > tuning.SLOW_STEPS:
        is_uneven = course.next_theta < tuning.UNEVEN_THETA
        return "switch" if is_uneven or not route.only_if_uneven else "step"
    return "step"
