"""The chains average over what a solve has learned."""

import itertools

import numpy as np
import pytest
from scipy import sparse, special, stats

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.posteriors.sampling import collapsed
from fastgamp.posteriors.sampling.sets import credible_sets
from tests.support.problems import normal
from tests.support.references import correlated, reweighted, sampled

DRAWS = 400_000


@pytest.fixture(params=["collapsed", "single-site"])
def sweeps(request, monkeypatch):
    if request.param == "single-site":
        monkeypatch.setattr(collapsed, "MAX_COLLAPSED", 0)


def assert_moments(posterior, inclusion, mean, var):
    np.testing.assert_allclose(posterior.inclusion_prob(), inclusion, atol=0.03)
    assert np.all(abs(posterior.mean - mean) < 0.08 * var**0.5)
    np.testing.assert_allclose(posterior.var**0.5, var**0.5, 0.1)


def by_quadrature(A, y):
    """The inclusion, mean and variance of x, and the mean log noise, over all supports."""
    m, n = A.shape
    odds, log_snr, log_noise = np.ix_(
        np.arange(-14, 8, 0.7), np.arange(-9, 9, 0.7), np.r_[-3:3:50j]
    )
    rate, snr, noise = special.expit(odds), np.exp(log_snr), np.exp(log_noise)
    ratio = snr * m / (rate * np.sum(A**2))  # the slab's variance over the noise's
    log_hyperprior = np.log(rate * (1 - rate) / (rate + 0.01 / n) * snr / (1 + snr) ** 2)
    logs, rows = [], []
    for support in map(np.array, itertools.product([False, True], repeat=n)):
        values, vectors = np.linalg.eigh(A[:, support].T @ A[:, support])
        along = vectors.T @ A[:, support].T @ y
        gains = 1 / (values + 1 / ratio[..., None])
        energy = (y @ y - gains @ along**2) / noise + m * log_noise
        energy += np.log1p(ratio[..., None] * values).sum(axis=-1)
        log_joint = log_hyperprior + support.sum() * odds + n * np.log1p(-rate) - energy / 2
        chances = special.softmax(log_joint)[..., None]
        mean = (gains * along) @ vectors.T
        square = mean**2 + noise[..., None] * (gains @ vectors.T**2)
        row = np.zeros((4, n))
        row[0] = support
        row[1:3, support] = [np.sum(chances * each, axis=(0, 1, 2)) for each in (mean, square)]
        row[3] = np.sum(chances[..., 0] * log_noise)
        logs.append(special.logsumexp(log_joint))
        rows.append(row)
    inclusion, mean, square, mean_log_noise = np.tensordot(special.softmax(logs), rows, 1)
    return inclusion, mean, square - mean**2, mean_log_noise[0]


@pytest.mark.parametrize("effect", [0, 0.8])
def test_the_rate_the_slab_and_the_noise_against_quadrature(sweeps, effect):
    rng = np.random.default_rng(0)
    A = correlated(rng, (20, 6), 0.8)
    y = effect * (A[:, 1] + 0.5 * A[:, 4]) + normal(rng, 20)
    *moments, log_noise = by_quadrature(A, y)
    posterior = sampled(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y), effort=4)
    assert_moments(posterior, *moments)
    assert np.log(posterior.row_message.model.var) == pytest.approx(log_noise, abs=0.02)


def rates(rng, n):
    return ((100 * n + 1) ** rng.random((DRAWS, 1)) - 1) / (100 * n)


def squares(rng, A, rate=1.0, count=1):
    """Mean squares of a slab whose share in the variance of y is uniform, in unit noise."""
    share = rng.random((DRAWS, count))
    return share / (1 - share) * len(A) / (rate * np.sum(abs(A) ** 2))


def thinned(rng, rate, values):
    return values * (rng.random(values.shape) < rate)


def blocks_with_bounds(rng, A):
    prior = priors.Blocks(
        [(3, priors.SparseNonNegative()), (2, priors.Laplace()), (1, priors.Gaussian())]
    )
    rate = rates(rng, 3)
    halves = abs(normal(rng, (DRAWS, 3))) * squares(rng, A[:, :3], rate) ** 0.5
    laplace = rng.laplace(size=(DRAWS, 2)) * (squares(rng, A[:, 3:5]) / 2) ** 0.5
    gaussian = normal(rng, (DRAWS, 1)) * squares(rng, A[:, 5:]) ** 0.5
    return prior, np.c_[thinned(rng, rate, halves), laplace, gaussian]


def mixture(rng, A):
    prior = priors.GaussianMixture(rate=fg.Learn(), components=2)
    rate = rates(rng, 6)
    is_first = rng.random((DRAWS, 6)) < rng.random((DRAWS, 1))
    means = rng.standard_cauchy((DRAWS, 2)) * np.sqrt(len(A) / (rate * np.sum(A**2)))
    variances = squares(rng, A, rate, 2)
    mean, var = (np.where(is_first, each[:, :1], each[:, 1:]) for each in (means, variances))
    return prior, thinned(rng, rate, mean + var**0.5 * normal(rng, (DRAWS, 6)))


def complex_mean(rng, A):
    rate = np.linspace(0.2, 0.7, 6)
    prior = priors.BernoulliGaussian(rate=rate, mean=fg.Learn(), var=0.1)
    cauchy = normal(rng, (DRAWS, 1), complex) * 2**0.5 / abs(normal(rng, (DRAWS, 1)))
    mean = cauchy * np.sqrt(len(A) / np.sum(rate * abs(A) ** 2))
    return prior, thinned(rng, rate, mean + 0.1**0.5 * normal(rng, (DRAWS, 6), complex))


@pytest.mark.parametrize("family", [blocks_with_bounds, mixture, complex_mean])
def test_other_priors_against_draws_from_the_hyperprior(family):
    rng = np.random.default_rng(1)
    dtype = complex if family is complex_mean else float
    A = correlated(rng, (8, 6), 0.7, dtype)
    y = 0.9 * A[:, 1] - 0.4 * A[:, 4] + normal(rng, 8, dtype)
    prior, x = family(rng, A)
    energy = np.sum(abs(y - x @ A.T) ** 2, axis=1)
    weights, mean, _ = reweighted(x, -energy if dtype is complex else -energy / 2)
    posterior = sampled(A, prior, likelihoods.Gaussian(y, var=1), effort=4)
    assert_moments(posterior, weights @ (x != 0), mean, weights @ abs(x - mean) ** 2)


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(200, 3), (200, 80), (40, 300)])
@pytest.mark.parametrize("noise", ["gaussian", "probit"])
def test_noise_gives_no_discovery(shape, noise):
    rng = np.random.default_rng(2)
    A = correlated(rng, shape, 0.95)
    y = normal(rng, len(A))
    likelihood = likelihoods.Gaussian(y) if noise == "gaussian" else likelihoods.Probit(y > 0)
    result = fg.solve(A, priors.BernoulliGaussian(), likelihood, max_iter=60)
    posterior = fg.posterior(A, result, effort=1.1)
    assert posterior.credible_sets() == []
    assert posterior.inclusion_prob().max() < 0.4


def test_the_cavities_of_noise_are_those_of_each_column_alone():
    rng = np.random.default_rng(3)
    A = normal(rng, (1000, 40))
    y = normal(rng, 1000)
    columns = sampled(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y)).column_message
    precision = np.sum(A**2, axis=0) / np.mean(y**2)
    np.testing.assert_allclose(columns.cavity, precision, 0.03)
    z_scores = y @ A / np.mean(y**2) / precision**0.5
    np.testing.assert_allclose(columns.denoiser_input / columns.cavity**0.5, z_scores, atol=0.1)


@pytest.mark.parametrize("effect", [0.04, 0.3])
def test_a_dense_x_is_fitted_and_its_intervals_hold(effect):
    rng = np.random.default_rng(4)
    A = correlated(rng, (400, 300), 0.5)
    x = effect * normal(rng, 300)
    y = A @ x + normal(rng, 400)
    posterior = sampled(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y))
    best = np.linalg.solve(A.T @ A + np.eye(300) / effect**2, A.T @ y)
    assert np.sum((posterior.mean - x) ** 2) < 1.1 * np.sum((best - x) ** 2)
    low, high = posterior.interval()
    assert np.mean((low <= x) & (x <= high)) > 0.9


def test_the_noise_of_each_block_of_rows_is_learned_again():
    rng = np.random.default_rng(5)
    A = correlated(rng, (600, 10), 0.5)
    y = A[:, 0] + np.repeat([0.1, 2.0], 300) * normal(rng, 600)
    halves = [(300, likelihoods.Gaussian(half)) for half in np.split(y, 2)]
    posterior = sampled(A, priors.BernoulliGaussian(), likelihoods.Blocks(halves))
    variances = [model.var for _, model in posterior.row_message.model.blocks]
    np.testing.assert_allclose(variances, np.var((y - A[:, 0]).reshape(2, -1), axis=1), 0.1)
    weights = np.repeat(1 / np.array(variances), 300)
    assert posterior.var[0] == pytest.approx(1 / (weights @ A[:, 0] ** 2), rel=0.3)
    assert stats.norm.sf(abs(posterior.mean[0] - 1) / posterior.var[0] ** 0.5) > 1e-3


def test_a_seed_repeats_the_chains_on_any_threads():
    rng = np.random.default_rng(6)
    A = correlated(rng, (30, 8), 0.9)
    problem = A, priors.BernoulliGaussian(), likelihoods.Gaussian(A[:, 0] + normal(rng, 30))
    result = fg.solve(*problem, method="gamp", tol=0, max_iter=3, threads=1)
    first, again = (fg.posterior(A, result, threads=threads) for threads in (1, 2))
    np.testing.assert_allclose(again.mean, first.mean, 1e-6)


def test_masked_rows_and_a_block_of_empty_columns_change_nothing():
    rng = np.random.default_rng(0)
    A = correlated(rng, (20, 6), 0.8)
    y = A[:, 1] + normal(rng, 20)
    inclusion, mean, var, _ = by_quadrature(A, y)
    padded = np.pad(np.r_[A, A], [(0, 0), (0, 3)])
    prior = priors.Blocks([(6, priors.BernoulliGaussian()), (3, priors.BernoulliGaussian())])
    noise = likelihoods.Masked(likelihoods.Gaussian(np.r_[y, 50 + y]), np.arange(40) < 20)
    posterior = sampled(padded, prior, noise, effort=2)
    np.testing.assert_allclose(posterior.inclusion_prob()[:6], inclusion, atol=0.03)
    assert np.all(abs(posterior.mean[:6] - mean) < 0.08 * var**0.5)
    assert np.all(posterior.var[6:] < 100)


def test_dense_draws_make_no_set_where_the_sparse_ones_have_no_effect():
    rng = np.random.default_rng(7)
    A = fg.prepare(np.repeat(normal(rng, (200, 2)), 20, axis=1))  # two groups of copies
    is_nonzero = rng.random((2000, 40)) < 0.5
    is_nonzero[:60] = np.eye(40)[rng.integers(20, size=60)]  # one effect, in the first group
    arguments = A, sparse.csr_array(1.0 * is_nonzero), is_nonzero.mean(axis=0), 0.95, 0.1
    assert {members[0] // 20 for members in credible_sets(*arguments, False)} == {0, 1}
    (members,) = credible_sets(*arguments, True)
    assert members.max() < 20
    assert is_nonzero[:60, members].any(axis=1).mean() > 0.8
