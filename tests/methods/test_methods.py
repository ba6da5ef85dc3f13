"""Forcing a method, counting its sweeps, and the routes of wrapped models."""

from collections import Counter

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.methods.gamp.algorithm import algorithm_1, algorithm_2
from tests.support import paper
from tests.support.problems import (
    STORAGES,
    assert_close,
    normal,
    ridge,
    ridge_problem,
    sparse_recovery,
)
from tests.support.scenarios import SCENARIOS

RNG = np.random.default_rng(0)
IID, Y = normal(RNG, (90, 40)), normal(RNG, 90)
WALK = np.cumsum(IID, axis=1)
STEPS = fg.FixedSteps(nu_p=1, tau_r=1e-3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("stepsize", "algorithm"), [("vector", algorithm_1), ("scalar", algorithm_2)]
)
def test_the_fused_iteration_is_the_listed_algorithm(stepsize, algorithm, dtype):
    problem = sparse_recovery(dtype=dtype)
    g_x = paper.bernoulli_gaussian(0.15, 0, 1)
    g_s = paper.gaussian_noise(problem.likelihood.y, np.full(83, 0.05))
    tau_x = np.full(131, 0.15) if stepsize == "vector" else 0.15
    listed = algorithm(problem.A, g_x, g_s, 0.8, 0.6, np.zeros(131), tau_x)
    solver = fg.Solver(*problem, stepsize=stepsize, damping=(0.8, 0.6))
    for _ in range(10):
        solver.step()
        state, (x, tau_x, s) = solver.result().state, next(listed)
        assert_close(state.x, x, 1e-10)
        assert_close(state.s, s, 1e-10)
        assert_close(state.x_var if stepsize == "vector" else state.x_var.mean(), tau_x, 1e-10)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("method", ["gamp", "bp", "vamp", "ep", "convex", "pdhg"])
def test_each_method_solves_a_ridge_and_resumes(method, storage, tmp_path):
    problem, path = ridge_problem(STORAGES[storage](IID), Y, 9), tmp_path / "run.npz"
    result = problem.solve(method=method, mode="map", tol=1e-10)
    assert (result.method, result.status) == (method, "converged")
    assert result.n_sweeps > result.n_iter
    assert_close(result.x, ridge(IID, Y, 9), 1e-8)
    options = {"method": method, "mode": "map", "tol": 1e-10, "checkpoint": path}
    problem.solve(callback=lambda _: True, checkpoint_every=1, **options)
    resumed = problem.solve(**options)
    np.testing.assert_array_equal(resumed.x, result.x)


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize(("name", "method"), [("newton", "convex"), ("rotation", "ep")])
def test_auto_switches_where_forced_gamp_does_not(name, method):
    assert SCENARIOS[name].solve().method == method
    forced = SCENARIOS[name].solve(method="gamp", max_iter=100)
    assert forced.method == "gamp"
    assert name not in forced.measures


def test_the_answer_is_credited_to_the_method_that_gave_it():
    results = []
    SCENARIOS["rotation"].solve(callback=results.append, tol=0, max_iter=80)
    found = {(result.method, "rotation" in result.measures) for result in results}
    assert found == {("gamp", False), ("ep", True)}


def test_pdhg_by_either_door():
    models = priors.Laplace(rate=5), likelihoods.Gaussian(Y, var=1)
    first, second = fg.pdhg(IID, *models), fg.solve(IID, *models, mode="map", method="pdhg")
    assert (first.method, first.n_sweeps) == ("pdhg", second.n_sweeps)
    np.testing.assert_array_equal(first.x, second.x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "newton"}, "method must be 'auto' or 'gamp' or 'bp' or 'vamp' or 'ep' or"),
        ({"method": int}, "method must be"),
        ({"method": "vamp", "damping": 1}, "method='vamp' needs damping='auto'"),
        ({"method": "ep", "rotate": False}, "rotate=False cannot be had with method='ep'"),
        ({"method": "bp", "prior": lambda r, _: r}, "method='bp' needs a separable prior"),
        ({"method": "gamp", "rotate": True}, "rotate=True cannot be had with method='gamp'"),
        ({"method": "convex", "stepsize": STEPS}, "needs stepsizes other than FixedSteps"),
        ({"method": "convex", "prior": priors.Laplace(rate=1)}, "needs mode='map', unless both"),
        (
            {"method": "convex", "prior": priors.Gaussian()},
            "needs models with nothing left to learn",
        ),
        ({"method": "convex", "prior": priors.Discrete([0, 1])}, "needs a convex prior, and mode"),
        ({"method": "pdhg"}, "method='pdhg' needs mode='map'$"),
        ({"method": "pdhg", "mode": "map", "stepsize": STEPS, "damping": 0.5}, "needs no damping"),
    ],
)
def test_a_forced_method_says_what_is_missing(change, message):
    with pytest.raises(ValueError, match=message):
        fg.solve(**ridge_problem(IID, Y, 1)._asdict() | change)


def test_plain_gamp_takes_a_sweep_an_iteration_and_one_to_prepare():
    problem, options = ridge_problem(IID, Y, 1), {"method": "gamp", "max_iter": 7, "tol": 0}
    assert problem.solve(**options).n_sweeps == 8
    assert problem.solve(fg.prepare(IID), **options).n_sweeps == 7


@pytest.mark.parametrize("method", ["gamp", "vamp", "ep", "convex", "pdhg"])
def test_an_operators_sweeps_are_half_its_calls(method):
    calls = Counter()

    def counted(name, matrix):
        return lambda vector: (calls.update([name]), matrix @ vector)[1]

    A = LinearOperator(WALK.shape, counted("A", WALK), counted("AH", WALK.T), dtype=float)
    result = ridge_problem(A, Y, 1).solve(method=method, mode="map", max_iter=12, tol=0)
    assert result.n_sweeps > 12 + 16  # the probes for the norm count too
    # A product with zeros is counted, but spared.
    assert 0 <= result.n_sweeps - calls.total() / 2 <= 2 + 12 * (method in ("vamp", "ep", "convex"))


@pytest.mark.parametrize("wrapper", ["blocks", "masked"])
def test_wrapped_gaussians_take_the_route_of_plain_ones(wrapper):
    prior, likelihood = priors.Gaussian(var=1), likelihoods.Gaussian(Y, var=0.01)
    seen = np.arange(90) % 5 > 0 if wrapper == "masked" else np.ones(90, bool)
    if wrapper == "blocks":
        prior = priors.Blocks([(10, prior), (30, prior)])
    else:
        likelihood = likelihoods.Masked(likelihood, seen)
    result = fg.solve(WALK, prior, likelihood, tol=1e-10)
    assert result.method == "convex"
    assert_close(result.x, ridge(WALK[seen], Y[seen], 0.01), 1e-7)


def test_one_block_without_a_trait_takes_it_from_the_whole():
    prior = priors.Blocks([(39, priors.Gaussian(var=1)), (1, priors.Laplace(rate=1))])
    assert (prior.traits.convex, prior.traits.gaussian) == (True, False)
    with pytest.raises(ValueError, match="unless both models are Gaussian"):
        fg.solve(IID, prior, likelihoods.Gaussian(Y, var=1), method="convex")


@pytest.mark.parametrize("var", [0.1, fg.Learn(0.5)])
def test_rotating_masked_gaussian_noise_is_rotating_the_rows_that_remain(var):
    seen, prior = np.arange(90) % 5 > 0, priors.Gaussian(var=1)
    masked = likelihoods.Masked(likelihoods.Gaussian(Y, var=var), seen)
    found = fg.solve(IID, prior, masked, method="vamp", tol=1e-10)
    rest = likelihoods.Gaussian(Y[seen], var=var)
    expected = fg.solve(IID[seen], prior, rest, method="vamp", tol=1e-10)
    assert_close(found.x, expected.x, 1e-8)
    assert_close(found.x_var, expected.x_var, 1e-8)
    assert_close(found.z, IID @ found.x, 1e-8)
    assert_close(found.z_var[~seen], IID[~seen] ** 2 @ found.x_var, 1e-8)
