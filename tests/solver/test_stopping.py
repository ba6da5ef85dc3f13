"""When a run switches, retries and stops, from numbers alone."""

import itertools

import numpy as np
import pytest

from fastgamp.common.records import Saved, flattened
from fastgamp.methods.progress import Progress, Step
from fastgamp.solver.rivals import BP, VAMP
from fastgamp.solver.routes import CONVEX, GAMP, LASSO_GAMP, PHASE_GAMP
from fastgamp.solver.stopping import (
    RunStatistics,
    after_failure,
    after_review,
    after_step,
    is_overdue,
    last_is_best,
    next_move,
    should_give_way,
    verdict,
)

EPS = 2.0**-52


def statistics_after_each(steps, is_automatic=True):
    def after(before, step):
        if step is None:
            return after_failure(before)
        return after_step(before, step, 1.0, EPS, is_automatic)  # so work counts the steps

    return list(itertools.accumulate(steps, after, initial=RunStatistics()))[1:]


def first_where(condition, steps):
    return next((run.n_iter for run in statistics_after_each(steps) if condition(run)), None)


STILL, DAMPED = Step(1.0), Step(1.0, theta_x=0.5, next_theta=0.5)


BRISK = [DAMPED._replace(residual=0.9**k) for k in range(200)]


@pytest.mark.parametrize(
    ("stage", "successor", "steps", "expected"),
    [
        (GAMP, CONVEX, [Step(0.9**k) for k in range(200)], None),
        (GAMP, CONVEX, [Step(0.99**k) for k in range(200)], 27),
        (GAMP, CONVEX, [Step(1.0, variance=0.9**k) for k in range(200)], None),
        (GAMP, CONVEX, [Step(10 * EPS)] * 200, None),
        (GAMP, CONVEX, [Step(1.0, starts_over=k == 9) for k in range(200)], 37),
        (GAMP, CONVEX, [STILL, DAMPED], 2),
        (LASSO_GAMP, CONVEX, BRISK, None),
        (GAMP, VAMP._replace(wait=60), [STILL] * 200, None),
        (GAMP, VAMP._replace(wait=20), [DAMPED] + [STILL] * 200, 27),
        (GAMP, VAMP._replace(wait=60), [DAMPED] * 200, 60),
        (GAMP, VAMP._replace(wait=60), BRISK, 120),
        (PHASE_GAMP, VAMP._replace(wait=60), [DAMPED] * 200, None),
        (BP._replace(budget=90), VAMP._replace(wait=60), [DAMPED] * 200, 90),
        (BP._replace(budget=90), VAMP._replace(wait=60), BRISK, None),
    ],
)
def test_when_a_method_gives_way(stage, successor, steps, expected):
    assert first_where(lambda run: should_give_way(run, stage, successor), steps) == expected


def test_a_rival_may_do_the_work_of_those_before_it_and_more_while_it_gains():
    slow = statistics_after_each([STILL] * 100)[-1]
    rival = VAMP._replace(budget=10)
    assert is_overdue(slow._replace(earlier_work=50), rival)
    assert not is_overdue(slow._replace(earlier_work=51), rival)
    assert not is_overdue(after_review(after_review(slow, 1.0), 0.9), rival)
    assert is_overdue(after_review(after_review(slow, 1.0), 1.0), rival)


def test_a_failure_brings_the_next_stage_or_else_five_retries():
    failures = statistics_after_each([None] * 6)
    assert next_move(failures[0], has_successor=True, can_retry=True) == "switch"
    assert [next_move(c, False, True) for c in failures] == ["retry"] * 5 + ["give up"]
    assert next_move(failures[0], has_successor=False, can_retry=False) == "give up"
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
    flags |= {name: name for name in ("gives_way", "has_ended", "is_gaining")}
    for field, name in (flags | {"should_keep": "is_kept"}).items():
        statistics = numbers._replace(**{field: True})
        arrays = dict(flattened(statistics.to_arrays()))
        assert {key: arrays[key] for key in stored} == stored
        assert [key for key in arrays if arrays[key].dtype == np.bool_ and arrays[key]] == [name]
        assert RunStatistics.from_arrays(Saved(arrays)) == statistics
