"""The choice of method, and of when to stop, from numbers alone."""

import functools
import itertools

import pytest

from fastgamp.methods.progress import Step
from fastgamp.solver.policy import (
    ProblemSummary,
    RouteStage,
    RunStatistics,
    choose,
    last_is_best,
    next_move,
    observed,
    verdict,
)

EPS = 2.0**-52
ALL = {"gamp", "bp", "vamp", "ep", "convex"}
SMALL, LARGE = ProblemSummary(ALL - {"convex"}, (600, 1000)), (20_000, 40_000)
OPERATOR = {"is_stored": False}


def courses(steps, is_automatic=True):
    after = functools.partial(observed, precision=EPS, is_automatic=is_automatic)
    return list(itertools.accumulate(steps, after, initial=RunStatistics()))[1:]


def first_where(condition, steps):
    return next((course.n_iter for course in courses(steps) if condition(course)), None)


@pytest.mark.parametrize(
    ("change", "methods"),
    [
        ({}, "gamp ep"),
        ({"runnable": ALL}, "convex"),
        ({"runnable": ALL, "stiffness": 30.0}, "gamp convex"),
        ({"runnable": ALL, "stiffness": 1e8}, "convex"),
        ({"runnable": ALL, "lasso_pull": 10}, "gamp convex"),
        ({"runnable": ALL, "rotate": True}, "vamp convex"),
        ({"runnable": ALL, "earlier": "vamp"}, "convex"),
        ({"runnable": {"gamp"}}, "gamp"),
        ({"rotate": False}, "gamp"),
        ({"rotate": False, "earlier": "ep"}, "gamp"),
        ({"rotate": False, "row_length": 20}, "gamp bp gamp"),
        ({"rotate": True}, "vamp ep"),
        ({"rotate": True, "is_table": True}, "vamp ep"),
        ({"earlier": "ep"}, "ep"),
        ({"shape": (600, 9), "is_table": True}, "ep"),
        ({"shape": (10**6, 50), "is_table": True}, "ep"),
        (OPERATOR, "gamp vamp ep"),
        ({"shape": LARGE, "is_sparse": True}, "gamp"),
        ({"shape": (1500, 2500)}, "gamp vamp ep"),
        ({"shape": (1500, 2500), "gaussian_noise": False, "learns": True}, "gamp ep"),
        ({"shape": LARGE}, "gamp vamp gamp"),
        ({"shape": LARGE, "rotate": True}, "vamp"),
        ({"shape": LARGE, "row_length": 20}, "gamp bp gamp"),
        ({"shape": LARGE, "row_length": 20, "earlier": "bp"}, "bp gamp"),
        ({"shape": LARGE, "gaussian_noise": False, "learns": True}, "gamp"),
    ],
)
def test_the_route(change, methods):
    assert [leg.method for leg in choose(SMALL._replace(**change))] == methods.split()


STILL, DAMPED = Step(1.0), Step(1.0, theta_x=0.5, next_theta=0.5)


@pytest.mark.parametrize(
    ("change", "steps", "expected"),
    [
        ({}, [Step(0.9**k) for k in range(200)], None),
        ({}, [Step(0.99**k) for k in range(200)], 27),
        ({}, [Step(1.0, variance=0.9**k) for k in range(200)], None),
        ({}, [Step(10 * EPS)] * 200, None),
        ({}, [Step(1.0, starts_over=k == 9) for k in range(200)], 37),
        ({}, [STILL, DAMPED], 2),
        ({"shape": LARGE}, [STILL] * 200, None),
        ({"shape": LARGE}, [DAMPED] + [STILL] * 200, 27),
        (OPERATOR, [STILL, DAMPED], 2),
        ({"shape": LARGE, "row_length": 20}, [STILL, DAMPED], 2),
        ({"shape": LARGE, "row_length": 200}, [DAMPED] * 200, 50),
        ({"shape": LARGE, "row_length": 20, "earlier": "bp"}, [DAMPED] * 300, None),
        ({"shape": (1500, 2500), "earlier": "vamp"}, [DAMPED] * 300, 200),
    ],
)
def test_when_a_run_switches(change, steps, expected):
    route = choose(SMALL._replace(**change))
    assert first_where(lambda c: next_move(c, route, True) == "switch", steps) == expected


def test_a_failure_brings_the_fallback_or_else_five_retries():
    failures, gamp, convex = courses([None] * 6), RouteStage("gamp"), RouteStage("convex")
    assert next_move(failures[0], (gamp, convex), True) == "switch"
    assert [next_move(c, (gamp,), True) for c in failures] == ["retry"] * 5 + ["give up"]
    assert next_move(failures[0], (convex,), False) == "give up"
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
    assert [last_is_best(damped[20], steady, True) for steady in (False, True)] == [False, True]
    drifting = courses([Step(1e-3), Step(1e-2)])[-1]
    assert [last_is_best(drifting, False, has_kept) for has_kept in (False, True)] == [True, False]
