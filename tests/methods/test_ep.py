"""Expectation propagation and VAMP, against exact answers and the textbook's VAMP."""

import itertools

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from benchmarks import hard_matrices as hard
from benchmarks import recovery
from fastgamp import likelihoods, priors
from fastgamp.gaussian import cost
from tests.support import paper
from tests.support.catalogue import LIKELIHOODS
from tests.support.problems import assert_close, normal

SPIKE = priors.BernoulliGaussian(rate=0.1, var=1)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(50, 20), (20, 50)])
def test_gaussian_models_are_solved_exactly(shape, dtype, form):
    rng, (m, n) = np.random.default_rng(0), shape
    A, y = np.cumsum(normal(rng, shape, dtype), axis=1), normal(rng, m, dtype)
    var, noise, seen = np.geomspace(1e-12, 10, n), np.linspace(0.1, 1, m), np.arange(m) != 3
    masked = likelihoods.Masked(likelihoods.Gaussian(y, var=noise), seen)
    result = fg.solve(form(A), priors.Gaussian(var=var), masked, method="ep", tol=1e-9)
    weighted = A.conj().T * (seen / noise)
    covariance = np.linalg.inv(weighted @ A + np.diag(1 / var))
    assert_close(result.x, covariance @ weighted @ y, 1e-8)
    np.testing.assert_allclose(result.x_var, covariance.diagonal().real, 1e-6)
    np.testing.assert_allclose(result.z_var, (A @ covariance @ A.conj().T).diagonal().real, 1e-6)


@pytest.mark.filterwarnings("ignore:.*are correlated")
def test_inclusion_probabilities_on_correlated_columns():
    rng, n = np.random.default_rng(0), 9
    A = normal(rng, (30, n)) + 0.7 * normal(rng, (30, 1))
    y = A[:, 1] - A[:, 5] / 2 + normal(rng, 30)
    supports, weights = np.array(list(itertools.product([0, 1], repeat=n))), []
    for support in supports:
        K = np.eye(30) + (A * support) @ A.T
        fit = np.linalg.slogdet(K)[1] + y @ np.linalg.solve(K, y)
        weights.append(np.exp(-fit / 2) / 9 ** support.sum())
    result = fg.solve(A, SPIKE, likelihoods.Gaussian(y, var=1), method="ep")
    exact = np.average(supports, axis=0, weights=weights)
    np.testing.assert_allclose(result.inclusion_prob(), exact, atol=0.05)


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_too_few_measurements_leave_it_unsure(seed):
    problem = hard.hard_problem("kappa 4", seed, 30, 200)
    result = problem.solve(method="ep", max_iter=60)
    assert result.x_var.sum() > 0.25 * np.sum((result.x - problem.x) ** 2)


SMOOTH = "Probit", "Logistic", "Interval", "Interval censored", "Poisson", "Outliers"


@pytest.mark.parametrize("prior", [priors.Uniform(), priors.Gaussian(var=100)], ids=repr)
@pytest.mark.parametrize("name", [*SMOOTH, "Interval noiseless", "Laplace noise"])
def test_a_table_in_raw_units_converges_near_the_truth(name, prior):
    rng, x = np.random.default_rng(0), np.array([0.8, 0.3, -0.4, -2e-4])
    A = np.c_[np.ones(300), rng.uniform(1, 8, (300, 2)), rng.normal(2000, 300, 300)]
    result = fg.solve(A, prior, LIKELIHOODS[name].model(A @ x, rng))
    assert (result.method, result.converged) == ("ep", True)
    assert np.all(abs(result.x - x) < 4 * np.sqrt(result.x_var))
    assert np.all(result.x_var * A.var(axis=0) < 1)


def test_correlated_channels_have_far_fewer_errors_than_by_gamp():
    assert 4 * recovery.symbol_errors(20) < recovery.symbol_errors(20, "gamp", max_iter=200)


def test_vamp_has_the_textbooks_fixed_point(monkeypatch):
    problem = hard.hard_problem("kappa 10", 0, 150, 200)
    A, noise = problem.A / np.linalg.norm(problem.A, axis=0), 1e-4
    y = A @ problem.x + 0.01 * normal(np.random.default_rng(1), 150)
    g_x, mean, var = paper.bernoulli_gaussian(0.1, 0, 1), np.zeros(200), 0.1
    for _ in range(100):
        covariance = np.linalg.inv(A.T @ A / noise + np.eye(200) / var)
        linear, own = covariance @ (A.T @ y / noise + mean / var), np.trace(covariance) / 200
        r_var = 1 / (1 / own - 1 / var)
        r = r_var * (linear / own - mean / var)
        x, slopes = g_x(r, r_var)
        slope = slopes.mean()
        mean += 0.7 * ((x - slope * r) / (1 - slope) - mean)
        var += 0.7 * (r_var * slope / (1 - slope) - var)
    models = SPIKE, likelihoods.Gaussian(y, var=noise)
    result = fg.solve(A, *models, method="vamp", tol=1e-10)
    assert_close(result.x, x, 1e-7)
    assert_close(result.x_var, r_var * slopes, 1e-6)
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)
    without_memory = fg.solve(aslinearoperator(A), *models)
    for found in (
        fg.solve(A, *models, method="vamp", rotate=False),
        without_memory,
    ):
        assert (found.method, "rotation" in found.measures) == ("vamp", False)
        assert np.sum((found.x - x) ** 2) < 0.01 * result.x_var.sum()
        assert found.state.x_var.sum() == pytest.approx(result.state.x_var.sum(), rel=0.01)


@pytest.mark.parametrize("shape", [(600, 900), (900, 600)])
def test_an_estimated_spectrum_gives_a_ridges_total_variance(shape):
    A = fg.theory.geometric_matrix(*shape, 10, rng=0)
    A /= np.linalg.norm(A, axis=0)
    models = priors.Gaussian(var=1), likelihoods.Gaussian(np.ones(len(A)), var=1e-3)
    result = fg.solve(aslinearoperator(A), *models, method="vamp", tol=1e-3)
    exact = np.sum(1 / np.linalg.eigvalsh(A.T @ A / 1e-3 + np.eye(shape[1])))
    assert result.x_var.sum() == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(("snr_db", "given"), [(10, {}), (40, {}), (40, {"var": fg.Learn()})])
def test_the_noise_is_learned_beside_entries_of_all_sizes(snr_db, given):
    rng, A = np.random.default_rng(0), recovery.uneven_dct(512, 1024, spread=3)
    z = A @ (rng.lognormal(0, 1.7, 1024) * normal(rng, 1024) * (rng.random(1024) < 0.2))
    var = z.var() / 10 ** (snr_db / 10)
    y = z + var**0.5 * normal(rng, 512)
    result = fg.solve(
        A, priors.BernoulliGaussian(), likelihoods.Gaussian(y, **given), method="vamp"
    )
    assert 1 / 3 < result.likelihood.var / var < 3


@pytest.mark.parametrize("method", ["bp", "vamp", "ep"])
@pytest.mark.parametrize("name", SMOOTH)
def test_on_an_iid_matrix_each_method_agrees_with_gamp(name, method):
    rng = np.random.default_rng(0)
    A = normal(rng, (200, 60)) / 8
    models = priors.Laplace(rate=2), LIKELIHOODS[name].model(A @ rng.laplace(0, 0.5, 60), rng)
    found, expected = (fg.solve(A, *models, method=own, tol=1e-4) for own in (method, "gamp"))
    assert np.sum((found.x - expected.x) ** 2) < 0.1 * expected.x_var.sum()
    assert found.x_var.sum() == pytest.approx(expected.x_var.sum(), rel=0.3)


@pytest.mark.parametrize("method", ["bp", "vamp", "ep"])
@pytest.mark.parametrize("A", [np.zeros((3, 2)), np.eye(3, 2)], ids=["zero", "diagonal"])
@pytest.mark.parametrize("y", [0, 1])
def test_empty_lines_and_no_signal(y, A, method):
    result = fg.solve(A, SPIKE, likelihoods.Gaussian(np.full(3, y), var=1), method=method)
    expected = SPIKE.denoise([y, y], 1) if A.any() else ([0, 0], [0.1, 0.1])
    np.testing.assert_allclose([result.x, result.x_var], expected, atol=1e-6)
