"""`fg.posterior` for log-concave models, and the check that decides whether it is needed."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from scipy import special, stats
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.gaussian import cost
from tests.support.problems import STORAGES, assert_close, normal, ridge_problem, sparse_recovery
from tests.support.references import LOG_LIKELIHOODS, NOISES, correlated, gaussian, reweighted


@pytest.fixture
def no_factorisation(monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)


def ratios(found, exact):
    return np.abs(np.sqrt(found / exact) - 1)


@pytest.mark.parametrize(
    ("storage", "dtype"), [("dense", float), ("csr", float), ("dense", complex)]
)
@pytest.mark.parametrize("shape", [(50, 20), (20, 50)])
def test_a_small_gaussian_problem_is_exact(storage, dtype, shape):
    rng, (m, n) = np.random.default_rng(0), shape
    A = correlated(rng, shape, 0.99, dtype) * np.exp(normal(rng, n))
    y, var, noise = normal(rng, m, dtype), rng.uniform(1, 2, n), rng.uniform(0.1, 0.2, m)
    mean, covariance, left_out = gaussian(A, y, 1 / var, noise)
    stored, rows = STORAGES[storage](A), normal(rng, (3, n), dtype)
    result = fg.solve(stored, priors.Gaussian(var=var), likelihoods.Gaussian(y, var=noise))
    np.testing.assert_allclose(result.x_var, covariance.diagonal().real, 1e-7)
    assert_close(np.array(result.leave_one_out()), left_out, 1e-6)

    posterior = pickle.loads(pickle.dumps(fg.posterior(stored, result)))
    assert posterior.method == "exact"
    assert_close(posterior.mean, mean, 1e-6)
    assert_close(posterior.covariance([3, -1, 0]), covariance[np.ix_([3, -1, 0], [3, -1, 0])], 1e-7)
    predicted = rows @ mean, (rows @ covariance @ rows.conj().T).diagonal().real
    assert_close(np.array(posterior.predict(STORAGES[storage](rows))), predicted, 1e-6)
    assert_close(np.array(posterior.interval(0.8)), result.credible_interval(0.8), 1e-8)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.sample(4000) - mean).T)
    assert np.abs(whitened @ whitened.conj().T / 4000 - np.eye(n)).max() < 0.1
    assert posterior.credible_sets() == []
    assert np.all(posterior.inclusion_prob() == 1)


@pytest.mark.parametrize("n", [6, 60])
def test_flat_fixed_and_masked_entries_are_exact_in_raw_units(n):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(40), rng.normal(2000, 5, 40), correlated(rng, (40, n - 2))]
    y, observed, var = normal(rng, 40), np.arange(40) > 2, np.r_[0, np.ones(n - 3)]
    prior = priors.Blocks([(2, priors.Uniform()), (n - 2, priors.Gaussian(var=var))])
    result = fg.solve(A, prior, likelihoods.Masked(likelihoods.Gaussian(y, var=1), observed))
    free = np.arange(n) != 2
    covariance = gaussian(A[observed][:, free], y[observed], np.arange(n - 1) > 1, 1)[1]
    for found in (result.x_var, fg.posterior(A, result).covariance(np.ones(n, bool)).diagonal()):
        np.testing.assert_allclose(found[free], covariance.diagonal(), 1e-3)
        assert found[2] < 1e-50
    unseen = A[:3, free]
    np.testing.assert_allclose(result.z_var[:3], (unseen @ covariance @ unseen.T).diagonal(), 1e-3)


def test_learned_gaussians_are_exact_and_gamp_keeps_its_own():
    rng = np.random.default_rng(0)
    A = correlated(rng, (80, 10), 0.6)
    y = A @ normal(rng, 10) + normal(rng, 80)
    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(y))
    exact = gaussian(A, y, 1 / result.prior.var, result.likelihood.var)[1].diagonal()
    np.testing.assert_allclose(result.x_var, exact, 1e-6)
    for options in ({"method": "gamp"}, {"stepsize": "scalar"}, {"damping": 0.5}):
        own = fg.solve(A, result.prior, result.likelihood, **options)
        assert np.mean(own.x_var / exact) < 0.7
        with pytest.warns(fg.AccuracyWarning, match=r"correlated.*fastgamp\.posterior") as heard:
            own.leave_one_out()
        assert heard[0].filename == __file__
        np.testing.assert_allclose(fg.posterior(A, own).var, exact, 1e-6)


@pytest.mark.parametrize("rotate", [None, False])
def test_exact_data_pin_x(rotate):
    rng = np.random.default_rng(0)
    A, x = correlated(rng, (60, 12)), normal(rng, 12)
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Exact(A @ x), rotate=rotate)
    posterior = fg.posterior(A, result)
    assert_close(np.array([posterior.mean, *posterior.interval()]), [x] * 3, 1e-10)
    assert_close(posterior.leave_one_out()[0], A @ x, 1e-10)


def test_a_posterior_that_is_not_proper_is_reported():
    A = normal(np.random.default_rng(0), (30, 3))
    noise = likelihoods.Gaussian(A[:, 0], var=1)
    twice, empty = np.c_[A, A[:, 0]], np.c_[A, np.zeros(30)]
    result = fg.solve(twice, priors.Uniform(), noise)
    with pytest.warns(fg.AccuracyWarning):
        result.credible_interval()
    with pytest.warns(fg.AccuracyWarning, match="all but free"):
        fg.posterior(twice, result)
    with pytest.raises(ValueError, match=r"x\[3\] has no posterior"):
        fg.posterior(empty, fg.solve(empty, priors.Uniform(), noise))


def one_hot(rng, m=3000):
    """Nested factors, whose few heavy columns are sums of light ones."""
    fine = rng.integers(0, 300, m)
    levels = fine % 3, 3 + fine % 30, 33 + fine, 333 + rng.integers(0, 200, m)
    return np.eye(533)[np.array(levels)].sum(axis=0)


@pytest.mark.parametrize("kind", ["one-hot", "operator", "complex"])
def test_probes_find_what_a_factorisation_would(kind, no_factorisation):
    rng, dtype = np.random.default_rng(0), complex if kind == "complex" else float
    A = one_hot(rng) if kind == "one-hot" else correlated(rng, (150, 200), 0.8, dtype) / 5
    given = {"one-hot": scipy.sparse.csr_array, "operator": aslinearoperator}.get(kind, np.asarray)(
        A
    )
    y = A @ normal(rng, A.shape[1], dtype) + normal(rng, len(A), dtype)
    mean, covariance, (p, p_var) = gaussian(A, y, 1, 1)
    result, exact = ridge_problem(given, y, 1).solve(rotate=False), covariance.diagonal().real
    assert ratios(result.x_var, exact).max() < 0.25

    posterior = fg.posterior(given, result)
    assert posterior.method == "probed"
    assert np.abs((posterior.mean - mean) / exact**0.5).max() < 0.01
    z_var = np.einsum("ij,ij->i", A @ covariance, A.conj()).real
    for found, expected in [(posterior.var, exact), (posterior.predict(A)[1], z_var)]:
        assert ratios(found, expected).max() < 0.3
        assert np.median(ratios(found, expected)) < 0.07
    assert np.median(ratios(posterior.leave_one_out()[1], p_var)) < 0.1
    assert_close(y - posterior.leave_one_out()[0], y - p, 2 / 96**0.5)
    np.testing.assert_allclose(posterior.predict(A[:5])[1], z_var[:5], 1e-3)
    assert_close(posterior.covariance(range(5)), covariance[:5, :5], 0.01)
    assert np.median(ratios(posterior.sample(100).var(axis=0), exact)) < 0.07
    rough = ridge_problem(given, y, 1).solve(method="gamp", tol=0, max_iter=2)
    assert np.abs((fg.posterior(given, rough, effort=0.01).mean - mean) / exact**0.5).max() < 0.05
    np.testing.assert_array_equal(fg.posterior(given, result).var, posterior.var)
    assert np.any(fg.posterior(given, result, seed=1).var != posterior.var)


@pytest.mark.parametrize(
    ("noise", "prior", "law"),
    [
        ("probit", priors.Gaussian(var=0.25), stats.norm(0, 0.5)),
        ("poisson", priors.Gaussian(var=0.25), stats.norm(0, 0.5)),
        ("gaussian", priors.Laplace(rate=3), stats.laplace(0, 1 / 3)),
        ("gaussian", priors.Uniform(low=0, high=1), stats.uniform()),
    ],
)
def test_log_concave_models_against_importance_sampling(noise, prior, law, request):
    rng = np.random.default_rng(1)
    A, draws = correlated(rng, (25, 4), 0.9), law.rvs((200_000, 4), random_state=rng)
    y = NOISES[noise](np.ones(25)).draw(A @ draws[0], rng) * 1.0
    weights, mean, var = reweighted(draws, LOG_LIKELIHOODS[noise](y, draws @ A.T).sum(axis=1))
    result = fg.solve(A, prior, NOISES[noise](y), method="gamp")
    posterior = fg.posterior(A, result)
    assert posterior.method == "ep"
    assert np.abs((posterior.mean - mean) / var**0.5).max() < 0.06
    assert ratios(posterior.var, var).max() < 0.06
    low, high = posterior.interval(0.9)
    np.testing.assert_allclose(weights @ ((low < draws) & (draws < high)), 0.9, atol=0.025)
    found = posterior.sample(500)
    assert np.all(np.isfinite(law.logpdf(found)))
    assert (
        np.abs(
            np.corrcoef(found.T) - np.cov(draws.T, aweights=weights) / np.outer(var, var) ** 0.5
        ).max()
        < 0.15
    )

    request.getfixturevalue("no_factorisation")
    probed = fg.posterior(A, result, effort=4)
    assert probed.method == "probed"
    assert np.abs((probed.mean - mean) / var**0.5).max() < 0.1
    assert ratios(probed.var, var).max() < 0.12


def test_a_smooth_mode_gets_the_inverse_hessian_and_a_kink_the_mean():
    rng = np.random.default_rng(0)
    A = correlated(rng, (200, 5))
    noise = likelihoods.Logistic(A[:, 0] + rng.logistic(size=200) > 0)
    result = fg.solve(A, priors.Uniform(), noise, mode="map")
    chance, posterior = special.expit(A @ result.x), fg.posterior(A, result)
    assert posterior.method == "exact"
    assert_close(posterior.mean, result.x, 1e-5)
    hessian = A.T * chance * (1 - chance) @ A
    np.testing.assert_allclose(posterior.var, np.linalg.inv(hessian).diagonal(), 1e-4)

    models = priors.Laplace(rate=20), likelihoods.Gaussian(A[:, 0], var=1)
    lasso = fg.solve(A, *models, mode="map")
    assert not lasso.x_var.all()
    assert_close(fg.posterior(A, lasso).var, fg.solve(A, *models, method="ep").x_var, 1e-2)


@pytest.mark.parametrize("noise", NOISES)
def test_intervals_hold_draws_from_the_prior(noise):
    rng, inside = np.random.default_rng(0), []
    A = correlated(rng, (100, 40), 0.9) / 6
    for _ in range(60):
        x = normal(rng, 40)
        y = NOISES[noise](np.ones(100)).draw(A @ x, rng)
        low, high = fg.posterior(
            A, fg.solve(A, priors.Gaussian(var=1), NOISES[noise](y), tol=1e-3)
        ).interval()
        inside.append((low < x) & (x < high))
    assert 0.93 < np.mean(inside) < 0.97


def short_rows(rng, shape):
    return scipy.sparse.csr_array(normal(rng, shape) * (rng.random(shape) < 0.1))


@pytest.mark.parametrize(
    "draw",
    [
        normal,
        short_rows,
        lambda rng, shape: normal(rng, shape, complex),
        lambda rng, shape: 1.0 * (rng.random(shape) < 0.3),
        lambda rng, shape: normal(rng, shape) * np.exp(normal(rng, shape[1]) / 2),
        lambda rng, shape: aslinearoperator(normal(rng, shape)),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_independent_entries_raise_no_warning_and_cost_nothing_more(draw, seed):
    rng = np.random.default_rng(seed)
    A = draw(rng, (300, 400))
    y = A @ (normal(rng, 400, A.dtype) * (rng.random(400) < 0.1)) + normal(rng, 300, A.dtype) / 2
    result = fg.solve(
        A, priors.BernoulliGaussian(rate=0.1, var=1), likelihoods.Gaussian(y, var=0.25)
    )
    posterior = fg.posterior(A, result)
    assert posterior.method == "gamp"
    for own in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(posterior.inclusion_prob(), own.inclusion_prob())
    np.testing.assert_array_equal(posterior.interval(), result.credible_interval())
    np.testing.assert_array_equal(posterior.leave_one_out(), result.leave_one_out())
    sure = np.flatnonzero(result.inclusion_prob() >= 0.95)
    assert sorted(np.concatenate(posterior.credible_sets())) == list(sure)


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
@pytest.mark.parametrize(("shape", "blur"), [((1500, 300), 0), ((1500, 300), 0.1), ((600, 500), 0)])
def test_a_column_that_is_a_sum_of_others_gets_its_whole_variance(shape, blur, dtype):
    rng = np.random.default_rng(0)
    A = normal(rng, shape, dtype).astype(dtype)
    A[:, 0] = blur * A[:, 0] + A[:, 1:6].sum(axis=1) / 5**0.5
    y = A @ normal(rng, shape[1], dtype) + normal(rng, shape[0], dtype)
    posterior = fg.posterior(A, ridge_problem(A, y, 1).solve(method="gamp"))
    B = A.astype(complex)
    exact = np.linalg.inv(B.conj().T @ B + np.eye(shape[1])).diagonal().real
    np.testing.assert_allclose(posterior.var, exact, rtol=0.01)


def test_more_effort_forgoes_the_results_own_figures():
    rng = np.random.default_rng(0)
    A, y = normal(rng, (150, 300)), 17 * normal(rng, 150)
    posterior = fg.posterior(A, ridge_problem(A, y, 1).solve(method="gamp"), effort=2)
    np.testing.assert_allclose(posterior.var, np.linalg.inv(A.T @ A + np.eye(300)).diagonal())


def test_the_data_tie_the_entries_together_on_any_matrix():
    rng = np.random.default_rng(0)
    A, y = normal(rng, (150, 300)), 17 * normal(rng, 150)
    posterior = fg.posterior(A, ridge_problem(A, y, 1).solve(method="gamp"))
    assert posterior.method == "gamp"
    assert posterior.predict(A)[1].max() < 1
    assert np.std(posterior.sample(20) @ A.T - y) < 1.1


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("flaw", ["correlated", "alike"])
def test_a_result_warns_of_its_matrix(storage, flaw):
    rng = np.random.default_rng(0)
    A = correlated(rng, (300, 400), 0.7 if flaw == "correlated" else 0)
    A[:, 300] = A[:, 7] + 0.3 * normal(rng, 300)
    y = A @ (normal(rng, 400) * (np.arange(400) < 20)) + A[:, 7] + normal(rng, 300)
    A, prior = STORAGES[storage](A), priors.BernoulliGaussian(rate=0.05, var=1)
    result = fg.solve(A, prior, likelihoods.Gaussian(y, var=1), method="gamp", tol=1e-3)
    for report in ("inclusion_prob", "credible_interval", "debiased", "leave_one_out"):
        with pytest.warns(fg.AccuracyWarning, match=flaw):
            getattr(result, report)()


def test_a_result_warns_of_its_run():
    A, *models = sparse_recovery()
    with pytest.warns(fg.AccuracyWarning, match="not converged"):
        fg.solve(A, *models, tol=0, max_iter=3).inclusion_prob()
    fg.solve(A, *models, tol=0, max_iter=60).inclusion_prob()
    pickled = pickle.loads(pickle.dumps(fg.solve(A, *models, tol=0, max_iter=60)))
    np.testing.assert_allclose(
        pickled.inclusion_prob(), fg.solve(A, *models).inclusion_prob(), atol=1e-5
    )
    orthogonal = np.linalg.qr(normal(np.random.default_rng(0), (200, 200)))[0]
    with pytest.warns(fg.AccuracyWarning, match="orthogonal"):
        ridge_problem(orthogonal, np.ones(200), 0.1).solve(method="gamp").credible_interval()


def test_a_prior_without_a_density_is_not_trusted_on_correlated_columns():
    rng = np.random.default_rng(0)
    A, y = stats.zscore(correlated(rng, (60, 20), 0.8)), normal(rng, 60)
    result = fg.solve(
        A, lambda r, var: (r / (1 + var), var / (1 + var)), likelihoods.Gaussian(y, var=1)
    )
    with pytest.warns(fg.AccuracyWarning, match="no density"):
        posterior = fg.posterior(A, result)
    assert_close(posterior.mean, gaussian(A, y, 1, 1)[0], 0.01)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_a_posterior_notices_that_its_matrix_has_been_changed(form):
    rng = np.random.default_rng(0)
    A = normal(rng, (300, 100))
    posterior = fg.posterior(form(A), ridge_problem(A, normal(rng, 300), 1).solve(method="gamp"))
    A[:, 3] *= -1
    for call in (lambda: posterior.covariance([2, 3]), lambda: posterior.sample(1)):
        with pytest.raises(ValueError, match="A has been changed"):
            call()


def test_bad_arguments_are_named():
    rng = np.random.default_rng(0)
    A, y = correlated(rng, (30, 5)), normal(rng, (30, 2))
    result = ridge_problem(A, A @ np.ones(5), 1).solve()
    posterior = fg.posterior(A, result)
    for call, error, text in [
        (lambda: fg.posterior(A[1:], result), ValueError, r"of a \(30, 5\) matrix"),
        (lambda: fg.posterior(2 * A, result), ValueError, "not the matrix that was solved"),
        (lambda: fg.posterior(A, result.x), TypeError, "a Result"),
        (lambda: fg.posterior(A, result, seed=-1), ValueError, "seed"),
        (lambda: fg.posterior(A, result, effort=0), ValueError, "effort"),
        (lambda: fg.posterior(A, ridge_problem(A, y, 1).solve()), ValueError, "result.problems"),
        (lambda: posterior.interval(95), ValueError, "level"),
        (lambda: posterior.covariance([5]), ValueError, "from -5 to 4"),
        (lambda: posterior.covariance([0.5]), TypeError, "integers"),
        (lambda: posterior.predict(np.ones(4)), ValueError, "4 columns"),
        (lambda: posterior.predict([np.nan] * 5), ValueError, "finite"),
        (lambda: posterior.sample(0), ValueError, "count"),
    ]:
        with pytest.raises(error, match=text):
            call()
