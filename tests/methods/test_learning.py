"""Told nothing, the solver does as well as when told everything."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from benchmarks.hard_matrices import hard_problem
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal, sparse_recovery


def planted(prior, noise, storage="dense", a=1.0, b=1.0, snr_db=20):
    """A, x, the true models and the blank ones. A has the scale `a`, and x the scale `b`."""
    rng = np.random.default_rng(0)
    tall = prior in ("Gaussian", "Laplace") or noise == "Probit"
    m, n = (1600, 800) if tall else (800, 1600)
    A = a * normal(rng, (m, n))
    if storage == "csr":
        A = scipy.sparse.csr_array(A * (rng.random((m, n)) < 0.2))
    slab, active = normal(rng, n), rng.random(n) < 0.1
    x, told = {
        "Gaussian": (slab, {"var": b * b}),
        "Laplace": (rng.laplace(size=n), {"rate": 1 / b}),
        "BernoulliGaussian": (slab * active, {"rate": 0.1, "var": b * b}),
        "SparseNonNegative": (abs(slab) * active, {"rate": 0.1, "var": b * b}),
        "GaussianMixture": (
            slab * np.where(active, 1, 0.02),
            {"weights": [9, 1], "means": 0, "vars": [4e-4 * b * b, b * b]},
        ),
    }[prior]
    z = A @ (b * x)
    var = z.var() / 10 ** (snr_db / 10)
    y, known = z + np.sqrt(var) * normal(rng, m), {"var": var}
    if noise == "Outliers":
        y = np.where(rng.random(m) < 0.05, z + 3 * z.std() * normal(rng, m), y)
        known |= {"rate": 0.05, "outlier_var": 9 * z.var()}
    y = y > 0 if noise == "Probit" else y
    prior, noise = getattr(priors, prior), getattr(likelihoods, noise)
    return A, b * x, (prior(**told), noise(y, **known)), (prior(), noise(y))


def assert_learns(A, x, told, blank):
    known, learned = fg.solve(A, *told), fg.solve(A, *blank)
    if known.method == "convex":  # whose iterations are not GAMP's
        known = fg.solve(A, *told, method="gamp")
    estimate = learned.x
    if isinstance(blank[1], likelihoods.Probit):  # signs have no scale
        estimate = estimate * np.linalg.norm(known.x) / np.linalg.norm(estimate)
    assert 20 * np.log10(np.linalg.norm(estimate - x) / np.linalg.norm(known.x - x)) < 1
    assert learned.n_iter <= 3 * known.n_iter
    return learned


@pytest.mark.parametrize(
    ("noise", "storage"),
    [
        ("Gaussian", "dense"),
        ("Probit", "csr"),
        ("Outliers", "dense"),
        pytest.param("Gaussian", "csr", marks=pytest.mark.slow),
        pytest.param("Probit", "dense", marks=pytest.mark.slow),
        pytest.param("Outliers", "csr", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(
    "prior", ["Gaussian", "Laplace", "BernoulliGaussian", "SparseNonNegative", "GaussianMixture"]
)
def test_every_pair_of_models(prior, noise, storage):
    assert_learns(*planted(prior, noise, storage))


@pytest.mark.parametrize("storage", ["dense", "csr"])
@pytest.mark.parametrize(("a", "b"), [(1e-6, 1e-6), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)])
def test_at_any_scale(a, b, storage):
    A, x, told, blank = planted("BernoulliGaussian", "Gaussian", storage, a, b)
    result = assert_learns(A, x, told, blank)
    found = result.prior.rate, result.prior.var, result.likelihood.var
    np.testing.assert_allclose(found, [0.1, b * b, told[1].var], 0.25)


def test_with_probit_the_priors_scale_is_fixed():
    A, _, _, blank = planted("Gaussian", "Probit")
    assert fg.solve(A, *blank).prior.var * np.sum(A**2) / len(A) == pytest.approx(1)


@pytest.mark.parametrize("shape", [(1200, 400), (500, 600)])
def test_after_a_rotation(shape):
    rng, A = np.random.default_rng(0), fg.theory.geometric_matrix(*shape, 8, rng=0)
    x = normal(rng, shape[1]) * (rng.random(shape[1]) < 0.1)
    var = np.var(A @ x) / 100
    y = A @ x + np.sqrt(var) * normal(rng, shape[0])
    result = fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y), rotate=True)
    assert result.likelihood.var == pytest.approx(var, 0.2)
    assert result.prior.rate == pytest.approx(np.mean(x != 0), 0.2)


@pytest.mark.parametrize("family", ["kappa 10", "mean 1"])
def test_on_hard_matrices(family):
    problem = hard_problem(family, 0)
    blank = priors.BernoulliGaussian(), likelihoods.Gaussian(problem.likelihood.y)
    error = problem.error_db(fg.solve(problem.A, *blank).x)
    assert error < problem.error_db(problem.solve().x) + 1


def test_a_complex_mean_and_a_given_start():
    rng = np.random.default_rng(0)
    A = normal(rng, (300, 500), complex)
    x = (2 - 1j + 0.3 * normal(rng, 500, complex)) * (rng.random(500) < 0.2)
    prior = priors.BernoulliGaussian(rate=fg.Learn(0.4), mean=fg.Learn())
    noise = likelihoods.Gaussian(A @ x + normal(rng, 300, complex), var=fg.Learn(7))
    first = fg.solve(A, prior, noise, max_iter=1, tol=0)
    assert (first.prior.rate, first.likelihood.var) == pytest.approx((0.4, 7))
    result = fg.solve(A, prior, noise)
    found = result.prior.mean, result.prior.var, result.likelihood.var
    np.testing.assert_allclose(found, [2 - 1j, 0.09, 1], 0.25)
    assert fg.solve(A, prior, noise, init=result, tol=1e-5).n_iter <= 2
    assert pickle.loads(pickle.dumps(result)).prior.mean == result.prior.mean


def test_blocks_learn_apart_and_masked_rows_teach_nothing():
    rng = np.random.default_rng(0)
    A, x = normal(rng, (3000, 600)), normal(rng, 600) * np.repeat([0.2, 3], 300)
    observed = rng.random(3000) < 0.7
    noise = likelihoods.Masked(
        likelihoods.Gaussian((A @ x + normal(rng, 3000)) * observed), observed
    )
    result = fg.solve(A, priors.Blocks([(300, priors.Gaussian())] * 2), noise)
    found = [prior.var for _, prior in result.prior.blocks] + [result.likelihood.likelihood.var]
    np.testing.assert_allclose(found, [0.04, 9, 1], 0.2)


@pytest.mark.parametrize("signal", [0, 1])
def test_without_noise(signal):
    rng = np.random.default_rng(0)
    A, x = normal(rng, (200, 400)), signal * normal(rng, 400) * (rng.random(400) < 0.1)
    assert_close(fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(A @ x)).x, x, 1e-8)


def test_the_learned_models_can_be_given():
    A, _, noise = sparse_recovery()
    result = fg.solve(A, priors.GaussianMixture(), likelihoods.Gaussian(noise.y), tol=1e-9)
    assert_close(
        fg.solve(A, result.prior, result.likelihood, init=result, tol=1e-9).x, result.x, 1e-6
    )


@pytest.mark.parametrize("method", ["auto", "ep", "vamp"])
def test_exact_sites_do_not_end_a_run_before_it_has_learned(method):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((90, 12))
    y = A @ rng.standard_normal(12) + rng.standard_normal(90) / 10
    result = fg.solve(A, fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y), method=method)
    assert result.likelihood.var == pytest.approx(np.linalg.lstsq(A, y)[1][0] / 78, 0.05)


@pytest.mark.parametrize("prior", ["Laplace", "Gaussian"])
def test_a_mode_learns_the_true_parameters(prior):
    rng = np.random.default_rng(0)
    if prior == "Laplace":
        A, x = normal(rng, (600, 900)), rng.laplace(size=900)
        models = priors.Laplace(), likelihoods.Gaussian(A @ x + 15 * normal(rng, 600), var=225)
    else:
        A, x = normal(rng, (2000, 500)) / 10, normal(rng, 500)
        models = priors.Gaussian(), likelihoods.Logistic(A @ x + rng.logistic(size=2000) > 0)
    result = fg.solve(A, *models, mode="map")
    assert result.prior.moments()[1] == pytest.approx(np.mean(x**2), 0.25)
    assert_close(result.x, fg.solve(A, result.prior, result.likelihood, mode="map").x, 1e-4)
