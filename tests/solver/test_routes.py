"""Which methods "auto" runs, and that the manual's table says so."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import fastgamp as fg
from fastgamp.solver.driver import plan_run
from fastgamp.solver.problem import pose
from fastgamp.solver.rivals import RIVALS, Prices
from fastgamp.solver.routes import ROUTES, ProblemSummary, choose_route, matching_row

ALL = {"gamp", "bp", "vamp", "ep", "convex", "proximal"}
SMALL = {"runnable": {"gamp"}, "prices": {"vamp": 1e6, "ep": 2e6, "gibbs": 1e8}}
LARGE = {"prices": {"vamp": 1e9, "ep": 1e10, "gibbs": 2e9}}
LEARNS_RIDGE = {"runnable": {"gamp", "evidence"}}
ROUGH = {"runnable": ALL, "has_smooth_likelihood": False}

# A change to the small problem, the row that it then takes, and the methods that may run.
CASES = [
    ({}, "general", "gamp ep vamp gibbs"),
    (LARGE, "general", "gamp vamp gibbs ep"),
    ({"prices": {"bp": 3e9, "gibbs": 1e9}}, "general", "gamp gibbs bp"),
    (
        {"prices": {"ep": 2e8, "gibbs": 1e8}, "has_gaussian_noise": False},
        "general",
        "gamp ep gibbs",
    ),
    (LARGE | {"has_gaussian_noise": False}, "general", "gamp vamp gibbs ep"),
    ({"prices": {}}, "general", "gamp"),
    ({"is_stored": False}, "general", "gamp vamp ep gibbs"),
    ({"rotate": True}, "general", "vamp ep gibbs"),
    ({"rotate": True, "earlier_method": "ep"}, "general", "vamp ep gibbs"),
    (LARGE | {"earlier_method": "ep"}, "general", "ep gibbs"),
    (LARGE | {"earlier_method": "gibbs"}, "general", "gibbs ep"),
    ({"prices": {}, "earlier_method": "ep"}, "general", "gamp"),
    ({"is_table": True}, "table", "ep vamp gibbs"),
    (LARGE | {"is_table": True}, "general", "gamp vamp gibbs ep"),
    ({"lacks_phase": True, "prices": {"ep": 1}}, "magnitudes", "gamp gamp gamp gamp gamp ep"),
    ({"runnable": ALL}, "convex", "convex"),
    ({"runnable": ALL, "curvature_ratio": 30.0}, "ridge", "gamp convex"),
    ({"runnable": ALL, "curvature_ratio": 1e8}, "convex", "convex"),
    ({"runnable": ALL, "gradient_ratio": 10}, "lasso", "gamp convex"),
    ({"runnable": ALL, "rotate": True}, "convex", "vamp convex"),
    ({"runnable": ALL, "earlier_method": "vamp"}, "convex", "convex"),
    (ROUGH, "convex", "convex"),
    (ROUGH | {"is_stored": False}, "imaging", "proximal convex"),
    ({"runnable": {"gamp", "proximal"}}, "proximal", "gamp vamp proximal"),
    ({"runnable": {"gamp", "proximal"}, "prices": {}}, "proximal", "gamp proximal"),
    ({"runnable": {"gamp", "proximal"}, "rotate": True}, "proximal", "vamp proximal"),
    (LEARNS_RIDGE, "learned", "gamp evidence"),
    (LEARNS_RIDGE | {"is_table": True}, "learned, direct", "evidence"),
    (LEARNS_RIDGE | {"rotate": True}, "learned, direct", "evidence"),
    (
        LEARNS_RIDGE | {"has_gaussian_noise": False, "seeks_mode": True},
        "learned, direct",
        "evidence",
    ),
]


def summary_of(prices, **facts):
    summary = ProblemSummary(**facts)
    terms = Prices(prices, 5e4, summary.is_stored, summary.has_gaussian_noise)
    return summary._replace(rivals=terms.stages())


@pytest.mark.parametrize(("change", "row", "methods"), CASES)
def test_the_route(change, row, methods):
    summary = summary_of(**SMALL | change)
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
    route = choose_route(ProblemSummary(ALL, **change))
    assert [stage.residual_factor for stage in route] == [factor, 1]


IID = np.random.default_rng(0).standard_normal((150, 120))
SPIKE = fg.priors.BernoulliGaussian(rate=0.1, var=1)


@pytest.mark.parametrize(
    ("A", "prior", "methods"),
    [
        (IID, SPIKE, "gamp ep vamp"),
        (IID + 3, SPIKE, "gamp ep vamp"),
        (scipy.sparse.csr_array(IID * (IID > 1.5)), SPIKE, "gamp ep bp"),
        (np.c_[IID + 3, np.ones(150)], SPIKE, "ep vamp"),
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


def in_words(row):
    words = []
    for stage in row.stages:
        if stage.attempt:
            words.append("restarts")
        elif stage in RIVALS and set(RIVALS) <= set(row.stages):
            words.append("the rivals")
        else:
            words.append(f'`"{stage.method}"`')
    return "; ".join(dict.fromkeys(words))


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[2] / "docs/methods.md").read_text(encoding="utf-8")
    table = text.split("| route | problem | methods |\n")[1].split("\n\n")[0]
    cells = [line.strip("| ").split(" | ") for line in table.splitlines()[1:]]
    documented = [(name, methods) for name, _, methods in cells]
    assert documented == [(row.name, in_words(row)) for row in ROUTES]
