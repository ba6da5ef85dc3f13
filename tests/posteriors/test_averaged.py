"""A learned Gaussian prior's posterior carries the uncertainty of what was learned."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal
from tests.support.references import correlated, gaussian


@pytest.mark.parametrize("dtype", [float, complex])
def test_least_squares_with_learned_noise_has_students_intervals(dtype):
    rng = np.random.default_rng(0)
    A = correlated(rng, (11, 4), 0.8, dtype)
    y = A @ normal(rng, 4, dtype) + normal(rng, 11, dtype)
    parts = 2 if dtype is complex else 1
    x, (squares,), *_ = np.linalg.lstsq(A, y)
    errors = np.sqrt(np.linalg.inv(A.conj().T @ A).diagonal().real * squares / 7 / parts)
    posterior = fg.posterior(A, fg.solve(A, priors.Gaussian(var=1e9), likelihoods.Gaussian(y)))
    _, high = posterior.interval(0.95)
    assert_close(posterior.mean, x, 1e-6)
    np.testing.assert_allclose((high - x).real / errors, stats.t.ppf(0.975, 7 * parts), 0.05)


@pytest.mark.parametrize("signal", [0, 0.3])
def test_against_quadrature_over_the_priors_variance(signal):
    rng = np.random.default_rng(0)
    A = correlated(rng, (60, 15), 0.5)
    y = signal * A @ normal(rng, 15) + normal(rng, 60)
    values, vectors = np.linalg.eigh(A @ A.T)
    weights, means, covariances = [], [], []
    for var in np.geomspace(1e-6, 10, 200):
        total = var * values + 1
        jeffreys = np.linalg.norm(var * values / total)
        weights.append(jeffreys * np.exp(-np.sum(np.log(total) + (vectors.T @ y) ** 2 / total) / 2))
        mean, covariance, _ = gaussian(A, y, 1 / var, 1)
        means.append(mean)
        covariances.append(covariance + np.outer(mean, mean))
    mean = np.average(means, 0, weights)
    covariance = np.average(covariances, 0, weights) - np.outer(mean, mean)

    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(y, var=1))
    posterior = pickle.loads(pickle.dumps(fg.posterior(A, result)))
    deviations = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(np.sqrt(posterior.var), deviations, 0.15)
    assert np.abs((posterior.mean - mean) / deviations).max() < 0.2
    assert_close(posterior.covariance(range(15)), covariance, 0.3)
    assert_close(
        posterior.predict(A)[1], (A @ posterior.covariance(range(15)) @ A.T).diagonal(), 1e-8
    )
    assert_close(posterior.sample(4000).var(axis=0), posterior.var, 0.1)


def test_a_run_that_never_left_its_start_has_learned_nothing():
    rng = np.random.default_rng(0)
    A = correlated(rng, (100, 20))
    models = priors.Gaussian(), likelihoods.Gaussian(A[:, 0] + 5 * normal(rng, 100))
    expected = fg.posterior(A, fg.solve(A, *models))
    found = fg.posterior(A, fg.solve(A, *models, max_iter=0, tol=0))
    assert_close(found.var, expected.var, 0.01)
