"""Nearly dependent columns are found at any size, and the chains mix over them."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from scipy import special

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.posteriors.sampling import collapsed
from fastgamp.posteriors.sampling.search import with_joint_effects
from fastgamp.posteriors.sampling.state import Target
from tests.support.problems import assert_close, normal

RARE = priors.BernoulliGaussian(rate=0.01, var=4)


@pytest.fixture
def single_site(monkeypatch):
    monkeypatch.setattr(collapsed, "MAX_COLLAPSED", 0)


def posterior_of(A, prior, likelihood):
    result = fg.solve(A, prior, likelihood, method="gamp", tol=0, max_iter=20)
    return fg.posterior(A, result, effort=1.01)


def opposed(rng, shape, terms=1, density=1.0, dtype=float):
    """Column 0 is nearly the sum of the last `terms`, and y shows only their difference."""
    m, n = shape
    A = normal(rng, shape, dtype) * (rng.random(shape) < density) / density**0.5
    members = np.r_[0, n - terms : n]
    A[:, 0] = A[:, -terms:].sum(axis=1) / terms**0.5 + 0.1 * A[:, 0]
    y = 6 * A[:, 0] - 6 * A[:, -terms:].sum(axis=1) / terms**0.5 + normal(rng, m, dtype)
    stored = A if density == 1 else scipy.sparse.csr_array(A)
    return stored, y, members, np.linalg.lstsq(A[:, members], y)[0]


@pytest.mark.parametrize(
    ("options", "work"),
    [
        ({"terms": 4}, None),
        ({"density": 0.1}, None),
        ({}, 1e6),  # which leaves the pair to the projections
        ({"dtype": complex}, 1e6),
    ],
)
def test_the_search_gives_the_least_squares_of_effects_that_cancel(options, work):
    A, y, members, exact = opposed(np.random.default_rng(0), (500, 800), **options)
    rows = fg.prepare(A), Target(RARE, np.ones(500), y)
    x = with_joint_effects(*rows, np.zeros(800, y.dtype), work)
    np.testing.assert_array_equal(np.flatnonzero(x), members)
    assert_close(x[members], exact, 1e-6)
    assert with_joint_effects(*rows, x, work) is x


@pytest.mark.parametrize("options", [{}, {"terms": 4}, {"density": 0.1}])
@pytest.mark.parametrize("learns", [False, True])
def test_single_site_chains_find_effects_that_cancel(single_site, options, learns):
    A, y, members, exact = opposed(np.random.default_rng(1), (400, 100), **options)
    models = RARE, likelihoods.Gaussian(y, var=1)
    if learns:
        models = priors.BernoulliGaussian(), likelihoods.Gaussian(y)
    posterior = posterior_of(A, *models)
    assert posterior.inclusion_prob()[members].min() > 0.99
    assert_close(posterior.mean[members], exact, 0.2)


def test_collapsed_chains_find_them_too():
    A, y, members, exact = opposed(np.random.default_rng(1), (400, 100), terms=4)
    posterior = posterior_of(A, RARE, likelihoods.Gaussian(y, var=1))
    assert_close(posterior.mean[members], exact, 0.2)


def given_the_rest(A, y, count, rate):
    """The inclusion and the variance of the first `count` entries, if the rest are in."""
    logs, rows = [], []
    for mask in itertools.product([False, True], repeat=count):
        is_in = np.r_[mask, np.ones(A.shape[1] - count, bool)]
        covariance = np.linalg.inv(A[:, is_in].T @ A[:, is_in] + np.eye(is_in.sum()))
        mean = covariance @ (y @ A[:, is_in])
        row = np.zeros((3, len(is_in)))
        row[:, is_in] = np.ones(len(mean)), mean, mean**2 + covariance.diagonal()
        rows.append(row[:, :count])
        log_evidence = (np.linalg.slogdet(covariance)[1] + y @ A[:, is_in] @ mean) / 2
        logs.append(sum(mask) * special.logit(rate) + log_evidence)
    inclusion, mean, square = np.tensordot(special.softmax(logs), rows, 1)
    return inclusion, square - mean**2


@pytest.mark.parametrize("kind", ["sum", "rare twins"])
def test_single_site_chains_mix_over_dependent_columns(single_site, kind):
    rng = np.random.default_rng(2)
    A = normal(rng, (600, 100))
    x = rng.choice([-1.0, 0, 1], 100, p=[0.1, 0.8, 0.1])
    if kind == "sum":
        A[:, 0] = A[:, 1:5].sum(axis=1) / 2
        x[:5] = 1, -1, 1, -1.5, 2
    else:
        A[:, :2] = 8 * (np.arange(600) < 10)[:, None]
        x[:5] = 1, 0, 1, 1, 1
    y = A @ x + normal(rng, 600)
    inclusion, var = given_the_rest(A[:, (x != 0) | (np.arange(100) < 5)], y, 5, 0.2)
    prior = priors.BernoulliGaussian(rate=0.2, var=1)
    posterior = posterior_of(A, prior, likelihoods.Gaussian(y, var=1))
    np.testing.assert_allclose(posterior.inclusion_prob()[:5], inclusion, atol=0.05)
    np.testing.assert_allclose(posterior.var[:5] ** 0.5, var**0.5, 0.1)


def test_a_dense_prior_that_was_learned_without_them_does_not_hide_them(single_site):
    A, y, members, exact = opposed(np.random.default_rng(3), (400, 3000))
    prior = priors.BernoulliGaussian(rate=fg.Learn(0.3))
    result = fg.solve(A, prior, likelihoods.Gaussian(y), method="gamp", tol=0, max_iter=20)
    assert result.prior.rate > 0.03
    posterior = fg.posterior(A, result, effort=0.25)
    assert posterior.inclusion_prob()[members].min() > 0.99
    assert_close(posterior.mean[members], exact, 0.2)
