"""Which methods "auto" runs, and that the manual's table says so."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import fastgamp as fg
from fastgamp.matrices.dense import DenseMatrix
from fastgamp.solver.driver import plan_run
from fastgamp.solver.problem import pose
from fastgamp.solver.routes import ROUTES, ProblemSummary, choose_route, ep_cost, matching_row

ALL = {"gamp", "bp", "vamp", "ep", "convex"}
SMALL = ProblemSummary(ALL - {"convex"}, ep_is_quick=True, ep_is_affordable=True)
MEDIUM = {"ep_is_quick": False}
LARGE = {"ep_is_quick": False, "ep_is_affordable": False}
LEARNS_FROM_LABELS = {"has_gaussian_noise": False, "learns": True}
SAMPLES = {"runnable": ALL - {"convex"} | {"gibbs"}}
LEARNS_RIDGE = {"runnable": {"gamp", "bp", "vamp", "ep", "evidence"}, "learns": True}

# A change to the small problem, the row that it then takes, and the methods that run.
CASES = [
    ({}, "small", "gamp ep"),
    ({"runnable": ALL}, "convex", "convex"),
    ({"runnable": ALL, "curvature_ratio": 30.0}, "ridge", "gamp convex"),
    ({"runnable": ALL, "curvature_ratio": 1e8}, "convex", "convex"),
    ({"runnable": ALL, "gradient_ratio": 10}, "lasso", "gamp convex"),
    ({"runnable": ALL, "rotate": True}, "rotated convex", "vamp convex"),
    ({"runnable": ALL, "earlier_method": "vamp"}, "convex", "convex"),
    ({"runnable": {"gamp", "vamp", "proximal"}}, "proximal", "gamp vamp proximal"),
    ({"runnable": {"gamp", "proximal"}}, "proximal, sparse", "gamp proximal"),
    (
        {"runnable": {"gamp", "vamp", "proximal"}, "rotate": True},
        "rotated proximal",
        "vamp proximal",
    ),
    ({"runnable": {"gamp"}}, "other, large", "gamp"),
    (LARGE | {"rotate": False}, "other, large", "gamp"),
    (LARGE | {"rotate": False, "earlier_method": "ep"}, "other, large", "gamp"),
    (LARGE | {"rotate": False, "row_length": 20}, "short rows, large", "gamp bp gamp"),
    (LEARNS_RIDGE, "learned", "gamp evidence"),
    (LEARNS_RIDGE | LARGE | {"row_length": 20}, "learned", "gamp evidence"),
    (LEARNS_RIDGE | {"is_table": True}, "learned, direct", "evidence"),
    (LEARNS_RIDGE | LEARNS_FROM_LABELS | {"seeks_mode": True}, "learned, direct", "evidence"),
    ({"rotate": True}, "rotated", "vamp ep"),
    ({"rotate": True, "is_table": True}, "rotated", "vamp ep"),
    ({"rotate": True, "earlier_method": "ep"}, "rotated", "vamp ep"),
    (LARGE | {"rotate": True}, "rotated, large", "vamp"),
    ({"earlier_method": "ep"}, "small", "ep"),
    ({"is_table": True}, "table", "ep"),
    (MEDIUM | {"is_table": True}, "dense", "gamp vamp ep"),
    ({"is_stored": False}, "operator", "gamp vamp ep"),
    (LARGE | {"is_stored": False}, "operator, large", "gamp vamp gamp"),
    (LARGE | {"is_sparse": True}, "other, large", "gamp"),
    (MEDIUM, "dense", "gamp vamp ep"),
    (MEDIUM | LEARNS_FROM_LABELS, "other", "gamp ep"),
    (LARGE, "dense, large", "gamp vamp gamp"),
    (LARGE | LEARNS_FROM_LABELS, "other, large", "gamp"),
    (MEDIUM | {"row_length": 20}, "short rows", "gamp bp ep"),
    (LARGE | {"row_length": 20}, "short rows, large", "gamp bp gamp"),
    (LARGE | {"row_length": 20, "earlier_method": "bp"}, "short rows, large", "bp gamp"),
    (SAMPLES | MEDIUM | {"row_length": 20}, "short rows", "gamp bp gibbs ep"),
    (SAMPLES | LARGE | {"row_length": 64}, "long rows, large", "gamp bp gibbs gamp"),
    (SAMPLES | {"earlier_method": "gibbs"}, "small", "gibbs"),
    (
        SAMPLES | LARGE | {"is_stored": False, "earlier_method": "gibbs"},
        "operator, large",
        "gamp vamp gamp",
    ),
    (MEDIUM | {"row_length": 64}, "long rows", "gamp bp ep"),
    (LARGE | {"row_length": 64}, "long rows, large", "gamp bp gamp"),
]


@pytest.mark.parametrize(("change", "row", "methods"), CASES)
def test_the_route(change, row, methods):
    summary = SMALL._replace(**change)
    assert matching_row(summary).name == row
    assert [stage.method for stage in choose_route(summary)] == methods.split()


def test_every_row_is_taken_by_some_problem():
    assert {row for _, row, _ in CASES} == {row.name for row in ROUTES}


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        ({"curvature_ratio": 30.0}, 31),
        ({"gradient_ratio": 10.0}, 1),
        ({"gradient_ratio": 3e5}, 100),
        ({"gradient_ratio": 1e20}, 1e6),
    ],
)
def test_gamps_tolerance_is_tightened_where_the_data_outweigh_a_convex_prior(change, factor):
    route = choose_route(SMALL._replace(runnable=ALL, **change))
    assert [stage.residual_factor for stage in route] == [factor, 1]


@pytest.mark.parametrize(
    ("shape", "rotate", "is_table", "expected"),
    [
        ((1000, 1000), None, False, (True, True)),
        ((1100, 1100), None, False, (False, True)),
        ((2700, 2700), None, False, (False, True)),
        ((2900, 2900), None, False, (False, False)),
        ((10, 10), False, True, (False, False)),
        ((10**6, 100), None, False, (False, True)),
        ((10**7, 100), None, False, (False, False)),
        ((10**7, 100), None, True, (True, True)),
        ((10**7, 200), None, True, (False, False)),
    ],
)
def test_where_ep_is_quick_and_affordable(shape, rotate, is_table, expected):
    A = DenseMatrix(np.broadcast_to(0.0, shape), threads=1)  # whose entries are never read
    assert ep_cost(A, rotate, is_table) == expected


@pytest.mark.parametrize(
    ("m", "expected"), [(300, (True, True)), (1000, (False, True)), (3000, (False, False))]
)
def test_ep_is_dearer_beside_the_sweeps_of_a_sparse_matrix(m, expected):
    A = scipy.sparse.random(m, 2 * m, density=5 / m, random_state=np.random.default_rng(0))
    assert ep_cost(fg.prepare(A), rotate=None, is_table=False) == expected


IID = np.random.default_rng(0).standard_normal((150, 120))
SPIKE = fg.priors.BernoulliGaussian(rate=0.1, var=1)


@pytest.mark.parametrize(
    ("A", "prior", "methods"),
    [
        (IID, SPIKE, "gamp ep"),
        (IID + 3, SPIKE, "gamp ep"),
        (np.c_[IID + 3, np.ones(150)], SPIKE, "ep"),
        (scipy.sparse.linalg.aslinearoperator(IID), SPIKE, "gamp vamp ep"),
        (IID, fg.priors.Gaussian(var=1), "gamp convex"),
        (IID, fg.priors.Gaussian(var=1e3), "convex"),
        (IID + 3, fg.priors.Gaussian(var=1), "convex"),
        (IID * 2.0 ** np.linspace(-9, 0, 120), fg.priors.Gaussian(var=1), "convex"),
    ],
)
def test_a_problem_is_summarised_as_it_is(A, prior, methods):
    problem = pose(A, prior, fg.likelihoods.Gaussian(np.ones(150), var=1), "mmse")
    plan = plan_run(problem, "auto", earlier_method=None, is_warm=False)
    assert [stage.method for stage in plan.route] == methods.split()


def in_words(stage):
    events = []
    if stage.min_theta:
        events.append("damped" if stage.min_theta == 1 else rf"$\theta_s < {stage.min_theta}$")
    if stage.ends_if_slow:
        events.append("slow")
        if stage.slow_theta < math.inf:
            events[-1] += rf" after $\theta_x < {stage.slow_theta}$"
        if stage.min_steps:
            events[-1] += f" from iteration {stage.min_steps}"
    if stage.ends_if_poor:
        events.append("poor")
    if stage.ends_if_short:
        events.append("short")
    if stage.method == "gibbs":
        events.append("stalled or poor")
    method = f'`"{stage.method}"`'
    return f"{method} until {' or '.join(events)}" if events else method


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[2] / "docs/methods.md").read_text(encoding="utf-8")
    table = text.split("| route | problem | methods |\n")[1].split("\n\n")[0]
    cells = [line.strip("| ").split(" | ") for line in table.splitlines()[1:]]
    documented = [(name, methods) for name, _, methods in cells]
    assert documented == [(row.name, "; ".join(map(in_words, row.stages))) for row in ROUTES]


def test_no_event_ends_a_last_stage():
    assert all("until" not in in_words(row.stages[-1]) for row in ROUTES)
