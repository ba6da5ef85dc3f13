"""The chooser takes the cheapest system that fits, and its choice changes no model."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp.gaussian import (
    CholeskySystem,
    IterativeSystem,
    Request,
    SpectralSystem,
    can_factorise,
    choose,
    choose_by_trial,
    cost,
)
from fastgamp.matrices import Products
from tests.support.problems import assert_close, normal, ridge, ridge_problem


def dense(m, n):
    return fg.prepare(normal(np.random.default_rng(0), (m, n)))


def sparse(m, n, density):
    rng = np.random.default_rng(0)
    count = int(m * n * density)
    places = rng.integers(m, size=count), rng.integers(n, size=count)
    return fg.prepare(scipy.sparse.coo_array((normal(rng, count), places), (m, n)))


def test_a_factorisation_takes_over_once_iterating_has_cost_as_much():
    A = dense(1200, 1000)
    kinds = [choose(A, Request(steps=steps)) for steps in range(0, 1000, 10)]
    switch = kinds.index(CholeskySystem)
    assert switch > 0
    assert kinds == [IterativeSystem] * switch + [CholeskySystem] * (100 - switch)
    spent = IterativeSystem.cost(A, Request(steps=10 * switch)).work
    assert spent == pytest.approx(CholeskySystem.cost(A, Request()).work, rel=0.1)


@pytest.mark.parametrize("shape", [(20_000, 30), (30, 20_000)])
def test_a_short_side_is_factorised_at_once(shape):
    assert choose(dense(*shape), Request()) is CholeskySystem


def test_sparsity_counts():
    probed = Request(marginals=True, error=0.07)
    assert choose(dense(2500, 2500), probed) is CholeskySystem
    assert choose(sparse(2500, 2500, 0.002), probed) is IterativeSystem
    assert choose(sparse(2500, 2500, 0.002), Request(marginals=True)) is CholeskySystem


def test_many_ridges_repay_a_spectrum():
    A = dense(1200, 1000)
    request = Request(profiles=(np.ones(1200), np.ones(1000)))
    assert choose(A, request) is IterativeSystem
    assert choose(A, request._replace(updates=50)) is SpectralSystem
    assert choose(A, request, factorise=True) is SpectralSystem
    assert choose(A, request._replace(updates=50), factorise=False) is IterativeSystem


def test_nothing_exceeds_the_budget_of_memory(monkeypatch):
    A = dense(300, 200)
    assert can_factorise(A)
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 8 * 200**2)
    assert not can_factorise(A)
    assert choose(A, Request(steps=10**6), factorise=True) is IterativeSystem
    with pytest.raises(ValueError, match="budget of memory"):
        ridge_problem(A, np.ones(300), 1).solve(method="ep")


def test_a_trial_finds_the_system_that_iterating_cannot_afford():
    A, request = sparse(2000, 2000, 0.002), Request(marginals=True, error=0.07)
    easy = choose_by_trial(Products(A), request, np.ones(2000), np.full(2000, 10.0))
    stiff = choose_by_trial(Products(A), request, np.ones(2000), np.full(2000, 1e-6))
    assert (easy, stiff) == (IterativeSystem, CholeskySystem)


@pytest.mark.parametrize("method", ["convex", "vamp"])
@pytest.mark.parametrize("budget", [0, 1e9])
def test_both_sides_of_the_choice_give_one_answer(budget, method, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", budget)
    rng = np.random.default_rng(0)
    A, y = normal(rng, (60, 90)) + normal(rng, (60, 1)), normal(rng, 60)
    result = ridge_problem(A, y, 1).solve(method=method, tol=1e-10)
    assert_close(result.x, ridge(A, y, 1), 1e-7)


def test_bp_writes_an_operator_out_only_within_the_budget(monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 1000)
    with pytest.raises(ValueError, match="method='bp' needs a matrix whose entries fit"):
        ridge_problem(aslinearoperator(np.eye(30)), np.ones(30), 1).solve(method="bp")
