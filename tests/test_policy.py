"""The choice of method, and of when to stop, from numbers alone."""

import functools
import itertools

import pytest

from fastgamp.control.policy import (
    Course,
    Facts,
    Route,
    Step,
    choose,
    last_is_best,
    next_move,
    observed,
    verdict,
)

EPS = 2.0**-52
ALL = {"gamp", "vamp", "convex"}
SMALL = Facts({"gamp", "vamp"}, (600, 1000))


def courses(steps, is_automatic=True):
    after = functools.partial(observed, precision=EPS, is_automatic=is_automatic)
    return list(itertools.accumulate(steps, after, initial=Course()))[1:]


def first_where(condition, steps):
    return next((course.n_iter for course in courses(steps) if condition(course)), None)


@pytest.mark.parametrize(
    ("change", "first", "fallback"),
    [
        ({}, "gamp", "vamp"),
        ({"runnable": ALL}, "convex", None),
        ({"runnable": ALL, "stiffness": 30.0}, "gamp", "convex"),
        ({"runnable": ALL, "stiffness": 1e8}, "convex", None),
        ({"runnable": ALL, "lasso_pull": 10}, "gamp", "convex"),
        ({"runnable": ALL, "rotate": True}, "vamp", "convex"),
        ({"runnable": ALL, "was_rotated": True}, "convex", None),
        ({"runnable": {"gamp"}}, "gamp", None),
        ({"rotate": False}, "gamp", None),
        ({"rotate": False, "was_rotated": True}, "gamp", None),
        ({"was_rotated": True}, "vamp", None),
        ({"shape": (3001, 3001)}, "gamp", None),
        ({"shape": (100, 10**6)}, "gamp", None),
        ({"shape": (100, 10**6), "rotate": True}, "vamp", None),
        ({"learns": True}, "gamp", "vamp"),
        ({"gaussian_noise": False}, "gamp", "vamp"),
        ({"gaussian_noise": False, "learns": True}, "gamp", None),
    ],
)
def test_the_route(change, first, fallback):
    assert choose(SMALL._replace(**change))[:2] == (first, fallback)


@pytest.mark.parametrize(
    ("steps", "only_if_uneven", "expected"),
    [
        ([Step(0.9**k) for k in range(200)], False, None),
        ([Step(0.99**k) for k in range(200)], False, 27),
        ([Step(1.0, variance=0.9**k) for k in range(200)], False, None),
        ([Step(10 * EPS)] * 200, False, None),
        ([Step(1.0, next_theta=0.9)] * 200, True, None),
        ([Step(1.0, next_theta=0.5)] * 200, True, 27),
        ([Step(1.0, starts_over=k == 9) for k in range(200)], False, 37),
    ],
)
def test_a_slow_run_switches(steps, only_if_uneven, expected):
    route = Route("gamp", "vamp", only_if_uneven)
    assert first_where(lambda c: next_move(c, route, True) == "switch", steps) == expected


def test_a_failure_brings_the_fallback_or_else_five_retries():
    failures = courses([None] * 6)
    assert next_move(failures[0], Route("gamp", "convex"), True) == "switch"
    assert [next_move(c, Route("gamp"), True) for c in failures] == ["retry"] * 5 + ["give up"]
    assert next_move(failures[0], Route("convex"), False) == "give up"
    assert verdict(failures[0], 0, 100) == "diverged"


@pytest.mark.parametrize(
    ("steps", "tol", "is_automatic", "expected"),
    [
        ([Step(0.5**k) for k in range(1000)], 1e-3, True, (11, "converged")),
        ([Step(0.5**k) for k in range(1000)], 0, True, (1000, "max_iter")),
        ([Step(1.0)] * 1000, 1e-3, True, (127, "stopped")),
        ([Step(1.0)] * 1000, 1e-3, False, (1000, "max_iter")),
        ([Step(0.9999**k) for k in range(1000)], 1e-3, True, (502, "stopped")),
        ([Step(1.0, has_blown_up=k > 4) for k in range(1000)], 1e-3, False, (6, "diverged")),
        ([Step(1.0, has_blown_up=k > 4) for k in range(1000)], 0, False, (1000, "diverged")),
    ],
)
def test_when_a_run_ends(steps, tol, is_automatic, expected):
    ends = ((c.n_iter, verdict(c, tol, 1000)) for c in courses(steps, is_automatic))
    assert next(end for end in ends if end[1]) == expected


def test_only_good_iterates_of_a_damped_run_are_kept():
    residuals = [1.0] * 15 + [5.0] * 10 + [1.5]
    damped = courses([Step(residual, is_damped=True) for residual in residuals])
    assert [course.n_iter for course in damped if course.is_kept] == [10, 26]
    assert not any(course.is_kept for course in courses(map(Step, residuals)))
    assert [last_is_best(damped[20], is_steady) for is_steady in (False, True)] == [False, True]
