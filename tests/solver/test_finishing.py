"""Sampling finishes what message passing cannot, and leaves a good answer as it is."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special, stats

import fastgamp as fg
from benchmarks import hard_matrices as hard
from fastgamp import likelihoods, priors
from tests.support.problems import STORAGES, assert_close, normal
from tests.support.references import (
    LOG_LIKELIHOODS,
    NOISES,
    SPARSE,
    correlated,
    enumerated,
    reweighted,
    with_twins,
)

LONG = {"method": "gibbs", "tol": 0, "max_iter": 150}


@pytest.mark.parametrize(
    ("dtype", "storage"), [(complex, "dense"), *((float, storage) for storage in STORAGES)]
)
def test_the_moments_are_those_of_all_supports(dtype, storage):
    A, y = with_twins(0, dtype=dtype)
    _, _, mean, covariance = enumerated(A, y, 0.25, [[(0.8, 0.0, 0.0), (0.2, 0.0, 1.0)]] * 8)
    var = covariance.diagonal().real
    problem = STORAGES[storage](A), SPARSE, likelihoods.Gaussian(y, var=0.25)

    result = fg.solve(*problem, method="gibbs")
    assert (result.method, result.status) == ("gibbs", "converged")
    assert np.sum(abs(result.x - mean) ** 2) < 0.1 * var.sum()
    assert result.n_sweeps > 16 * result.n_iter

    longer = fg.solve(*problem, **LONG)
    assert np.sum(abs(longer.x - mean) ** 2) < 0.01 * var.sum()
    assert_close(longer.state.x_var, var, 0.1)
    assert_close(longer.z, A @ longer.x, 1e-3)


def test_complex_symbols():
    rng = np.random.default_rng(0)
    A, values = correlated(rng, (4, 3), 0.5, complex), np.array([1, 1j, -1, -1j])
    y = A @ values[:3] + 1.5 * normal(rng, 4, complex)
    _, _, mean, _ = enumerated(A, y, 2.25, [[(0.25, value, 0.0) for value in values]] * 3)
    result = fg.solve(A, priors.Discrete(values), likelihoods.Gaussian(y, var=2.25), **LONG)
    np.testing.assert_allclose(result.x, mean, atol=0.04)


@pytest.mark.parametrize("name", ["probit", "poisson"])
def test_other_likelihoods_against_importance_sampling(name):
    rng = np.random.default_rng(1)
    A = correlated(rng, (30, 4), 0.8) / 2
    y = NOISES[name](np.zeros(30)).draw(A @ [1, 0, 0, -1], rng)
    draws = normal(rng, (200_000, 4)) * (rng.random((200_000, 4)) < 0.2)
    _, mean, var = reweighted(
        draws, LOG_LIKELIHOODS[name](y > 0 if name == "probit" else y, draws @ A.T).sum(axis=1)
    )
    result = fg.solve(A, SPARSE, NOISES[name](y), **LONG)
    assert np.sum((result.x - mean) ** 2) < 0.05 * var.sum()


def test_what_is_learned_is_near_the_best_evidence():
    """With orthonormal columns, the evidence is that of ``A^T y`` and of the rest of y."""
    rng = np.random.default_rng(0)
    A = np.linalg.qr(normal(rng, (300, 200)))[0]
    y = A @ (3 * normal(rng, 200) * (rng.random(200) < 0.2)) + 0.5 * normal(rng, 300)
    r = A.T @ y

    def cost(rate, var, noise):
        density = rate * stats.norm.pdf(r, 0, np.sqrt(var + noise))
        density += (1 - rate) * stats.norm.pdf(r, 0, np.sqrt(noise))
        return (100 * np.log(noise) + (y @ y - r @ r) / noise) / 2 - np.log(density).sum()

    best = optimize.minimize(lambda t: cost(special.expit(t[0]), *np.exp(t[1:])), [-1, 2, -1])
    result = fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y), method="gibbs")
    assert result.converged
    assert cost(result.prior.rate, result.prior.var, result.likelihood.var) < best.fun + 1


def short_rows(rng, m, n, length):
    columns = rng.integers(n, size=(m, length))
    entries = normal(rng, m * length), (np.repeat(np.arange(m), length), columns.ravel())
    return scipy.sparse.csr_array(entries, (m, n))


def planted(A, snr_db, rng, rate=0.1):
    """The true x, and the true models."""
    m, n = A.shape
    x = normal(rng, n) * (rng.random(n) < rate)
    var = np.var(A @ x) * 10 ** (-snr_db / 10)
    y = A @ x + np.sqrt(var) * normal(rng, m)
    return x, (priors.BernoulliGaussian(rate=rate, var=1), likelihoods.Gaussian(y, var=var))


def error_over_the_supports(A, x, noise_var, estimate):
    """The squared error in z, over that which least squares on the true support would have."""
    return np.sum((A @ (estimate - x)) ** 2) / (noise_var * np.count_nonzero(x))


@pytest.mark.parametrize("learns", [False, True])
def test_ten_entries_a_row(learns):
    rng = np.random.default_rng(0)
    A = short_rows(rng, 2000, 4000, 10)
    x, (prior, noise) = planted(A, 30, rng)
    models = (
        (priors.BernoulliGaussian(), likelihoods.Gaussian(noise.y)) if learns else (prior, noise)
    )
    result = fg.solve(A, *models)
    assert (result.method, result.status) == ("gibbs", "converged")
    assert "rotation" not in result.measures
    assert error_over_the_supports(A, x, noise.var, result.x) < 1.7
    assert result.likelihood.var == pytest.approx(noise.var, 0.15)
    assert 0.85 < result.misfit < 1.15

    for threads in (1, 3):
        again = fg.solve(A, *models, init=result, threads=threads, tol=0, max_iter=2)
        assert again.method == "gibbs"
        assert_close(again.z, result.z, 0.02)


def test_a_fixed_point_that_fits_repeated_rows_is_refuted():
    rng = np.random.default_rng(0)
    A = scipy.sparse.vstack([short_rows(rng, 1000, 2000, 10)] * 16, format="csr")
    x, models = planted(A, 5, rng, rate=0.03)
    passed = fg.solve(A, *models, method="bp", tol=1e-3)
    assert passed.converged
    assert passed.misfit < 1.2
    result = fg.solve(A, *models, tol=1e-3)
    assert (result.method, result.status) == ("gibbs", "converged")
    assert np.sum((result.x - x) ** 2) < 0.8 * np.sum((passed.x - x) ** 2)


@pytest.mark.parametrize("seed", range(2))
def test_effects_that_cancel(seed):
    rng = np.random.default_rng(seed)
    A = correlated(rng, (600, 200), 0.5)
    A[:, 150] = 0.99 * A[:, 40] + np.sqrt(1 - 0.99**2) * normal(rng, 600)
    y = 3 * (A[:, 40] - A[:, 150]) + normal(rng, 600)
    result = fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y))
    assert result.converged
    assert_close(result.x[[40, 150]], np.linalg.lstsq(A[:, [40, 150]], y)[0], 0.1)


@pytest.mark.parametrize("exact", [False, True])
def test_a_good_fixed_point_is_left_as_it_is(exact):
    problem = hard.hard_problem("kappa 10", 0, 150, 250)
    noise = likelihoods.Exact(problem.A @ problem.x) if exact else problem.likelihood
    result = fg.solve(problem.A, problem.prior, noise)
    assert (result.method, result.status) == ("ep", "converged")
    forced = fg.solve(problem.A, problem.prior, noise, method="ep")
    np.testing.assert_array_equal(result.x, forced.x)


def test_plain_gamp_is_not_tested():
    problem = hard.hard_problem("iid", 0, 300, 500)
    assert problem.solve().n_sweeps == problem.solve(method="gamp").n_sweeps


def test_chains_that_do_not_mix_leave_the_earlier_answer():
    problem, seen = hard.hard_problem("kappa 15", 0, 60, 100), []
    with pytest.warns(fg.ConvergenceWarning, match="GAMP stopped"):
        result = problem.solve(rotate=False, callback=seen.append)
    assert (result.method, result.status) == ("gamp", "stopped")
    # The chains took over after the last step that changed the answer.
    last_change = max(each.n_iter for each in seen if not np.array_equal(each.x, result.x))
    assert result.n_iter > last_change + 10
    assert any(np.array_equal(each.x, result.x) for each in seen[: last_change + 1])


def test_chains_that_do_not_mix_say_so():
    problem = hard.hard_problem("kappa 15", 0, 60, 100)
    with pytest.warns(fg.ConvergenceWarning, match="Gibbs sampling stopped .* chains"):
        assert problem.solve(method="gibbs").status == "stopped"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": priors.Laplace(rate=1)}, "a prior that is not convex"),
        ({"prior": lambda r, _: r}, "a separable prior with a density"),
        ({"likelihood": likelihoods.Magnitude([1, 2], var=1)}, "log-concave"),
        ({"damping": 1}, "damping='auto'"),
    ],
)
def test_what_it_needs(change, message):
    problem = {"A": np.eye(2), "prior": SPARSE, "likelihood": likelihoods.Gaussian([1, 2], var=1)}
    with pytest.raises(ValueError, match=f"method='gibbs' needs .*{message}"):
        fg.solve(**problem | change, method="gibbs")
