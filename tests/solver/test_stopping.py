"""When a run switches, retries and stops, from numbers alone."""

import itertools

import numpy as np
import pytest

from fastgamp.common.records import Saved, flattened
from fastgamp.methods.progress import Progress, Step
from fastgamp.solver.routes import ProblemSummary, RouteStage, choose_route
from fastgamp.solver.stopping import (
    RunStatistics,
    after_failure,
    after_step,
    last_is_best,
    next_move,
    verdict,
)

EPS = 2.0**-52
SMALL = ProblemSummary({"gamp", "bp", "vamp", "ep"}, ep_is_quick=True, ep_is_affordable=True)
MEDIUM = {"ep_is_quick": False}
LARGE = {"ep_is_quick": False, "ep_is_affordable": False}
OPERATOR = {"is_stored": False}


def statistics_after_each(steps, is_automatic=True):
    def after(before, step):
        return (
            after_failure(before) if step is None else after_step(before, step, EPS, is_automatic)
        )

    return list(itertools.accumulate(steps, after, initial=RunStatistics()))[1:]


def first_where(condition, steps):
    return next((run.n_iter for run in statistics_after_each(steps) if condition(run)), None)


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
        (LARGE, [STILL] * 200, None),
        (LARGE, [DAMPED] + [STILL] * 200, 27),
        (OPERATOR, [STILL, DAMPED], 2),
        (LARGE | {"row_length": 20}, [STILL, DAMPED], 2),
        (LARGE | {"row_length": 200}, [DAMPED] * 200, 50),
        (LARGE | {"row_length": 20, "earlier_method": "bp"}, [DAMPED] * 300, None),
        (MEDIUM | {"earlier_method": "vamp"}, [DAMPED] * 300, 200),
    ],
)
def test_when_a_run_switches(change, steps, expected):
    route = choose_route(SMALL._replace(**change))
    assert first_where(lambda c: next_move(c, route, True) == "switch", steps) == expected


def test_a_failure_brings_the_fallback_or_else_five_retries():
    failures, gamp, convex = (
        statistics_after_each([None] * 6),
        RouteStage("gamp"),
        RouteStage("convex"),
    )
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
    ends = ((c.n_iter, verdict(c, tol, 1000)) for c in statistics_after_each(steps, is_automatic))
    assert next(end for end in ends if end[1]) == expected


def test_only_good_iterates_of_a_damped_run_are_kept():
    residuals = [1.0] * 15 + [5.0] * 10 + [1.5]
    damped = statistics_after_each([Step(residual, is_damped=True) for residual in residuals])
    assert [run.n_iter for run in damped if run.should_keep] == [10, 26]
    assert not any(run.should_keep for run in statistics_after_each(map(Step, residuals)))
    assert [last_is_best(damped[20], steady, True) for steady in (False, True)] == [False, True]
    drifting = statistics_after_each([Step(1e-3), Step(1e-2)])[-1]
    assert [last_is_best(drifting, False, has_kept) for has_kept in (False, True)] == [True, False]


def test_each_statistic_is_stored_under_its_name_and_read_back():
    slow, stalled = Progress(1.0, 2.0, 3.0), Progress(4.0, 5.0, 6.0)
    numbers = RunStatistics(7, 0.5, 0.25, slow, stalled, 0.9, 0.8, steps_since_kept=3, n_failures=2)
    stored = {"n_iter": 7, "residual": 0.5, "least": 0.25, "next_theta": 0.9, "lowest_theta": 0.8}
    stored |= {"age": 3, "failures": 2, "pace.waited": 1.0, "headway.waited": 4.0}
    flags = {name: name for name in ("starts_over", "has_blown_up", "has_failed", "is_poor")}
    for field, name in (flags | {"should_keep": "is_kept"}).items():
        statistics = numbers._replace(**{field: True})
        arrays = dict(flattened(statistics.to_arrays()))
        assert {key: arrays[key] for key in stored} == stored
        assert [key for key in arrays if arrays[key].dtype == np.bool_ and arrays[key]] == [name]
        assert RunStatistics.from_arrays(Saved(arrays)) == statistics
