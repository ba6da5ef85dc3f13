"""The reported uncertainty against sampling, refitting and planted truths."""

import numpy as np
import pytest
from scipy import special, stats

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.catalogue import PRIORS
from tests.support.problems import assert_close, normal, sparse_recovery

M, N, TRIALS, STEPS = 5000, 10_000, 8, 15


@pytest.fixture(scope="module")
def large():
    A = np.random.default_rng(0).standard_normal((M, N), np.float32)
    return A, fg.prepare(A)


def draw(A, seed, binary=False):
    rng = np.random.default_rng(seed)
    x = normal(rng, N) * (rng.permutation(N) < N // 10)
    x *= np.sqrt(N / 10) / np.linalg.norm(x)
    y = A @ x.astype(np.float32) + 10**0.5 * normal(rng, M)
    noise = likelihoods.Probit(y > 0, var=10) if binary else likelihoods.Gaussian(y, var=10)
    return x, priors.BernoulliGaussian(rate=0.1, var=1), noise


@pytest.mark.parametrize("binary", [False, True])
def test_state_evolution_predicts_the_mean_error(large, binary):
    errors = np.zeros(STEPS)
    for seed in range(TRIALS):
        x, *models = draw(large[0], seed + 1, binary)
        solver = fg.Solver(large[1], *models, damping=1)
        for step in range(STEPS):
            solver.step()
            errors[step] += np.mean((solver.result().x - x) ** 2) / TRIALS
    predicted = fg.theory.state_evolution(*models, (M, N), n_iter=STEPS)
    assert predicted[0] == pytest.approx(0.1)
    assert np.abs(10 * np.log10(errors / predicted[1:])).max() < 0.5


@pytest.mark.parametrize("is_complex", [False, True])
def test_state_evolution_of_gaussians_has_a_closed_form(is_complex):
    expected = [2.0]
    for _ in range(2):
        expected.append(1 / (1 / 2 + 30 * 0.5 / (0.3 + 20 * 0.5 * expected[-1])))
    prior = priors.Blocks([(5, priors.Gaussian(var=2)), (15, priors.Gaussian(var=np.full(15, 2)))])
    options = {"entry_var": 0.5, "n_iter": 2, "is_complex": is_complex}
    for noise in (
        likelihoods.Gaussian([0], var=0.3),
        lambda z, rng: likelihoods.Gaussian(z, var=0.3),
    ):
        assert_close(fg.theory.state_evolution(prior, noise, (30, 20), **options), expected, 1e-12)


def test_state_evolution_samples_a_prior_as_its_definition_does():
    entry, noise = PRIORS["SparseNonNegative"], likelihoods.Gaussian([0], var=1)
    signal = entry.draw(np.random.default_rng(0), 400_000)
    own, given = (
        fg.theory.state_evolution(entry.model, noise, (50, 100), n_iter=4, signal=x)
        for x in (None, signal)
    )
    np.testing.assert_allclose(own, given, 0.05)


@pytest.mark.parametrize("binary", [False, True])
def test_intervals_cover(large, binary):
    covered, debiased = [], []
    for seed in (1, 2, 3):
        x, *models = draw(large[0], seed, binary)
        result = fg.solve(large[1], *models, tol=1e-3)
        low, high = result.credible_interval(0.95, nonzero=True)
        covered += list(((low <= x) & (x <= high))[x != 0])
        r, error = result.debiased()
        debiased += list(abs(r - x) < 1.96 * error)
    assert 0.93 <= np.mean(covered) <= 0.97
    assert 0.94 <= np.mean(debiased) <= 0.96


def test_the_debiased_lasso_covers(large):
    x, _, noise = draw(large[0], 1)
    unit_noise = likelihoods.Gaussian(noise.y, var=1)
    result = fg.solve(large[1], priors.Laplace(rate=400), unit_noise, mode="map", tol=1e-3)
    r, error = result.debiased()
    assert 0.94 <= np.mean(abs(r - x) < 1.96 * error) <= 0.96
    with pytest.raises(ValueError, match="mode='mmse'"):
        result.credible_interval()


@pytest.mark.parametrize("name", sorted(set(PRIORS) - {"Custom prior"}))
def test_intervals_are_quantiles_of_the_posterior(name):
    entry, rng = PRIORS[name], np.random.default_rng(0)
    A = normal(rng, (40, 6)) / 3
    noise = likelihoods.Gaussian(A @ entry.draw(rng, 6) + normal(rng, 40), var=1)
    result = fg.solve(A, entry.model, noise, method="gamp")
    grid = np.arange(-8000, 8001) / 1000
    mass = np.exp([entry.log_density(x + 5e-4) for x in grid]) / 1000
    for place, weight in (entry.atoms or {}).items():
        mass[grid == place] += weight
    posterior = mass * stats.norm.pdf(grid, *(column[:, None] for column in result.debiased()))
    cdf = np.cumsum(posterior, axis=1) / posterior.sum(axis=1, keepdims=True)
    expected = [grid[np.argmax(cdf >= level, axis=1)] for level in (0.1, 0.9)]
    np.testing.assert_allclose(result.credible_interval(0.8), expected, atol=2e-3)
    at_zero = (cdf[:, 8000] - cdf[:, 7999]) * (0 in (entry.atoms or {}))
    np.testing.assert_allclose(result.inclusion_prob(), 1 - at_zero, atol=1e-3)


def test_an_entry_that_is_surely_zero_has_the_interval_zero():
    result = sparse_recovery().solve()
    sure = result.inclusion_prob() < 0.02
    assert sure.any()
    assert not np.any(np.array(result.credible_interval())[:, sure])


def test_complex_intervals_and_empty_columns():
    rng = np.random.default_rng(0)
    A = normal(rng, (30, 10), complex) * (np.arange(10) > 0)
    result = fg.solve(A, priors.Gaussian(var=2), likelihoods.Gaussian(normal(rng, 30), var=1))
    reach = (1 + 1j) * stats.norm.ppf(0.975) * np.sqrt(result.x_var / 2)
    assert_close(np.array(result.credible_interval()), [result.x - reach, result.x + reach], 1e-10)
    assert [part[0] for part in result.debiased()] == [0, np.inf]


def test_leave_one_out_against_refitting():
    A, prior, noise = sparse_recovery(400, 500, density=1, noise_var=2)
    result, y, refitted = fg.solve(A, prior, noise), noise.y, []
    A = fg.prepare(A)
    for i in range(400):
        rest = likelihoods.Masked(noise, np.arange(400) != i)
        refitted.append(fg.solve(A, prior, rest, tol=1e-3, init=result).z[i])
    errors = [np.mean((y - p) ** 2) for p in (result.leave_one_out()[0], refitted)]
    assert errors[0] == pytest.approx(errors[1], 0.05)


def gibbs(A, y, rate, noise_var, rng, chains=200, sweeps=150, burn=50):
    """Posterior means and inclusion probabilities under a spike and a standard normal slab."""
    n = A.shape[1]
    x, residual, found = np.zeros((n, chains)), np.tile(y, (chains, 1)), np.zeros((2, n))
    for sweep in range(sweeps):
        for j, column in enumerate(A.T):
            var = 1 / (1 + column @ column / noise_var)
            mean = var * (residual @ column + x[j] * (column @ column)) / noise_var
            active = special.expit(special.logit(rate) + np.log(var) / 2 + mean**2 / var / 2)
            new = (rng.random(chains) < active) * rng.normal(mean, var**0.5)
            residual -= np.outer(new - x[j], column)
            x[j] = new
            found[:, j] += (sweep >= burn) * np.mean([active * mean, active], axis=1)
    return found / (sweeps - burn)


def test_against_a_gibbs_sampler():
    A, prior, noise = sparse_recovery(120, 150, density=1, noise_var=4)
    result = fg.solve(A, prior, noise)
    means, inclusion = gibbs(A, noise.y, 0.15, 4, np.random.default_rng(0))
    assert_close(result.x, means, 0.05)
    assert np.abs(result.inclusion_prob() - inclusion).mean() < 0.01
    assert np.abs(result.inclusion_prob() - inclusion).max() < 0.1
