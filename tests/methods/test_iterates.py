"""Numeric damping is the paper's algorithm, iterate for iterate."""

import itertools

import numpy as np
import pytest

import fastgamp as fg
from fastgamp.kernels import parallel
from fastgamp.matrices import dense, sparse
from tests.support import paper
from tests.support.problems import STORAGES, assert_close, normal, sparse_recovery

pytestmark = [pytest.mark.usefixtures("small_chunks"), pytest.mark.parametrize("storage", STORAGES)]


def assert_same_iterates(solver, iterates, tolerance=1e-10):
    for expected in itertools.islice(iterates, 8):
        solver.step()
        result = solver.result()
        assert_close(result.state.x, expected.x, tolerance)
        assert_close(result.state.s, expected.s, tolerance)
        assert_close(result.state.x_var, expected.tau_x, tolerance)
        assert_close(result.x, expected.g_x, tolerance)
        assert_close(result.x_var, expected.tau_x, tolerance)


def transcription(problem, **options):
    prior, likelihood = problem.prior, problem.likelihood
    g_x = paper.bernoulli_gaussian(prior.rate, prior.mean, prior.var)
    g_s = paper.gaussian_noise(likelihood.y, likelihood.var)
    A = problem.A.astype(np.result_type(problem.A, float))
    mean = prior.rate * prior.mean
    variance = prior.rate * (prior.var + np.abs(prior.mean) ** 2) - np.abs(mean) ** 2
    return paper.gamp(A, g_x, g_s, mean, variance, **options)


def solver_for(problem, storage, **options):
    return fg.Solver(STORAGES[storage](problem.A), problem.prior, problem.likelihood, **options)


@pytest.mark.parametrize("chunks", [1, 2, 3])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128, np.complex64])
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
def test_every_path(storage, stepsize, dtype, chunks, monkeypatch):
    counts = []

    def counted(task, bounds, *rest):
        counts.append(np.count_nonzero(np.diff(bounds)))
        return parallel.over_chunks(task, bounds, *rest)

    for module in (dense, sparse):
        monkeypatch.setattr(module, "over_chunks", counted)
    problem = sparse_recovery(811, 1031, dtype)
    solver = solver_for(problem, storage, stepsize=stepsize, damping=(0.9, 0.7), threads=chunks)
    iterates = transcription(problem, theta_s=0.9, theta_x=0.7, scalar=stepsize == "scalar")
    assert_same_iterates(solver, iterates, 1e-10 if np.finfo(dtype).bits == 64 else 1e-4)
    assert set(counts) == {chunks}
    result = solver.result()
    assert result.x.dtype == result.z.dtype == dtype
    assert result.x_var.dtype == result.z_var.dtype == np.finfo(dtype).dtype


@pytest.mark.parametrize("per_entry", [False, True])
def test_fixed_steps(storage, per_entry):
    problem, rng = sparse_recovery(), np.random.default_rng(1)
    nu_p = rng.uniform(0.05, 0.1, 83) if per_entry else 0.1
    tau_r = rng.uniform(0.02, 0.04, 131) if per_entry else 0.03
    steps = fg.FixedSteps(nu_p=nu_p, tau_r=tau_r)
    solver = solver_for(problem, storage, stepsize=steps, damping=0.8, threads=2)
    iterates = transcription(problem, theta_s=0.8, theta_x=0.8, fixed=(nu_p, tau_r))
    assert_same_iterates(solver, iterates)


def test_parameters_per_entry(storage):
    problem, rng = sparse_recovery(301, 277), np.random.default_rng(2)
    rate, mean, var = rng.uniform(0.1, 0.4, (3, 277))
    problem = problem._replace(
        prior=fg.priors.BernoulliGaussian(rate=rate, mean=mean, var=var),
        likelihood=fg.likelihoods.Gaussian(problem.likelihood.y, var=rng.uniform(0.1, 1, 301)),
    )
    assert_same_iterates(solver_for(problem, storage, damping=1, threads=3), transcription(problem))


def test_real_matrix_with_complex_measurements(storage):
    problem = sparse_recovery()
    y = problem.likelihood.y + 1j * normal(np.random.default_rng(3), 83)
    problem = problem._replace(likelihood=fg.likelihoods.Gaussian(y, var=1))
    assert_same_iterates(solver_for(problem, storage, damping=1, threads=2), transcription(problem))


def test_max_sum(storage):
    problem = sparse_recovery()._replace(prior=fg.priors.Laplace(rate=3))
    g_s = paper.gaussian_noise(problem.likelihood.y, problem.likelihood.var)
    iterates = paper.gamp(problem.A, paper.soft_threshold(3), g_s, 0, 2 / 9, 0.6, 0.6)
    assert_same_iterates(solver_for(problem, storage, mode="map", damping=0.6), iterates)


def test_scalar_steps_count_empty_lines(storage):
    problem = sparse_recovery()
    problem.A[5] = problem.A[:, 7] = 0
    result = problem.solve(
        STORAGES[storage](problem.A), stepsize="scalar", damping=0.8, max_iter=6, tol=0
    )
    *_, expected = itertools.islice(
        transcription(problem, theta_s=0.8, theta_x=0.8, scalar=True), 6
    )
    assert_close(result.state.x, expected.x, 1e-10)
    assert (result.x[7], result.x_var[7]) == pytest.approx((0, 0.15))


@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
def test_warm_start_continues_the_run(storage, stepsize):
    problem = sparse_recovery()
    options = {"A": STORAGES[storage](problem.A), "stepsize": stepsize, "damping": 0.7, "tol": 0}
    first = problem.solve(max_iter=3, **options)
    resumed = problem.solve(max_iter=4, init=first, **options)
    assert_close(resumed.x, problem.solve(max_iter=7, **options).x, 1e-13)
