"""`fg.posterior` for sparse priors, against sums over all supports."""

import _thread
import signal
import threading

import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.matrices import ColumnMajorMatrix, column_major
from fastgamp.posteriors.sampling import collapsed, draws
from fastgamp.posteriors.sampling.gibbs import LearningChain
from fastgamp.posteriors.sampling.pieces import tabulate
from tests.support.problems import assert_close, normal
from tests.support.references import (
    LOG_LIKELIHOODS,
    NOISES,
    SPARSE,
    correlated,
    enumerated,
    reweighted,
    sampled,
    with_twins,
)

SPIKE_AND_SLAB = [(0.8, 0.0, 0.0), (0.2, 0.0, 1.0)]


@pytest.fixture(params=["collapsed", "gibbs"])
def sampler(request, monkeypatch):
    if request.param == "gibbs":
        monkeypatch.setattr(collapsed, "MAX_COLLAPSED", 0)


def assert_enumerated(posterior, A, y, pieces):
    chances, supports, mean, covariance = enumerated(A, y, 0.25, pieces)
    deviations = np.sqrt(covariance.diagonal().real)
    np.testing.assert_allclose(posterior.inclusion_prob(), chances @ supports, atol=0.03)
    assert np.all(abs(posterior.mean - mean) < 0.08 * deviations)
    np.testing.assert_allclose(np.sqrt(posterior.var), deviations, 0.12)
    assert_close(posterior.covariance(range(len(mean))), covariance, 0.1)
    z_var = (A @ covariance @ A.conj().T).diagonal().real
    assert_close(posterior.predict(A)[1], z_var, 0.1)
    return chances, supports


@pytest.mark.parametrize("seed", range(2))
def test_equal_columns_share_their_probability_and_a_set(sampler, seed):
    A, y = with_twins(seed)
    posterior = sampled(A, SPARSE, likelihoods.Gaussian(y, var=0.25))
    chances, supports = assert_enumerated(posterior, A, y, [SPIKE_AND_SLAB] * 8)
    sets = posterior.credible_sets(0.9)
    assert {0, 1} in map(set, sets)
    for members in sets:
        assert chances @ supports[:, members].any(axis=1) > 0.88
        for left_out in members:
            assert chances @ supports[:, members[members != left_out]].any(axis=1) < 0.92
    found, (low, high) = posterior.sample(3000), posterior.interval(0.9)
    assert np.mean((low <= found) & (found <= high), axis=0).min() > 0.88
    np.testing.assert_allclose(np.mean(found != 0, axis=0), chances @ supports, atol=0.04)


def test_leave_one_out_against_refitting():
    A, y = with_twins(0, n=5)
    p, _ = sampled(A, SPARSE, likelihoods.Gaussian(y, var=0.25)).leave_one_out()
    rests = (np.arange(40) != i for i in range(40))
    exact = [
        A[~rest] @ enumerated(A[rest], y[rest], 0.25, [SPIKE_AND_SLAB] * 5)[2] for rest in rests
    ]
    assert_close(y - p, y - np.ravel(exact), 0.03)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_messages_give_back_the_moments(dtype):
    A, y = with_twins(0, dtype=dtype)
    A[:, 3] = 0
    posterior = sampled(A, SPARSE, likelihoods.Gaussian(y, var=0.25))
    rows, columns = posterior.messages()
    x, x_var = columns.outputs()[0]
    z, z_var = rows.outputs()[1]
    assert np.all(abs(x - posterior.mean) < 0.01 * posterior.var**0.5)
    np.testing.assert_allclose(x_var[2:], posterior.var[2:], 0.01)
    assert_close(z, A @ posterior.mean, 0.01)
    assert_close(z_var, posterior.predict(A)[1], 1e-6)


def test_on_orthogonal_columns_the_cavities_and_the_slabs_have_closed_forms(sampler):
    A = 4 * np.linalg.qr(normal(np.random.default_rng(0), (30, 4)))[0]
    r = np.array([2.0, -0.3, 0.1, -0.02])
    prior = priors.BernoulliGaussian(rate=0.02, var=1)
    posterior = sampled(A, prior, likelihoods.Gaussian(A @ r, var=0.25))
    _, columns = posterior.messages()
    np.testing.assert_allclose(columns.cavity, 64, 0.01)
    np.testing.assert_allclose(columns.denoiser_input / columns.cavity, r, 0.01)
    low, high = posterior._interval_if_nonzero(0.025)
    exact_low, exact_high = stats.norm.interval(0.95, r * 64 / 65, 65**-0.5)
    np.testing.assert_allclose([low, high], [exact_low, exact_high], atol=0.06)


def test_mixtures_beside_an_intercept_and_an_empty_column(sampler):
    A, y = with_twins(0, n=5)
    A, y = np.c_[A + 3, np.zeros(40), np.ones(40)], y + 10
    mixture = priors.GaussianMixture(rate=0.4, weights=[0.5, 0.5], means=[0, 1], vars=[0.1, 2])
    prior = priors.Blocks([(5, mixture), (1, SPARSE), (1, priors.Uniform())])
    pieces = [[(0.6, 0.0, 0.0), (0.2, 0.0, 0.1), (0.2, 1.0, 2.0)]] * 5
    posterior = sampled(
        scipy.sparse.csr_array(A), prior, likelihoods.Gaussian(y, var=0.25), effort=4
    )
    assert_enumerated(posterior, A, y, [*pieces, SPIKE_AND_SLAB, [(1.0, 0.0, 1e6)]])
    assert all(6 not in members for members in posterior.credible_sets())


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_complex_and_discrete_priors(storage):
    A, y = with_twins(0, n=5, dtype=complex)
    prior = priors.Blocks([(4, SPARSE), (1, priors.Discrete([-0.05, 0.05j]))])
    posterior = sampled(storage(A), prior, likelihoods.Gaussian(y, var=0.25))
    assert_enumerated(
        posterior, A, y, [SPIKE_AND_SLAB] * 4 + [[(0.5, -0.05, 0.0), (0.5, 0.05j, 0.0)]]
    )


def counts(rng):
    """Bytes, half of them 0, whose first two columns are nearly equal."""
    A = rng.binomial(2, 0.3, (40, 6)).astype(np.int8)
    A[2:, 1] = A[2:, 0]
    return A


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_a_complex_x_on_a_real_matrix_of_bytes(storage, monkeypatch):
    monkeypatch.setattr(column_major, "MAX_WIDENED", 0)
    rng = np.random.default_rng(0)
    A = counts(rng)
    y = 1j * A[:, 0] + 0.3 * A[:, 4] + 0.5 * normal(rng, 40, complex)
    posterior = sampled(storage(A), SPARSE, likelihoods.Gaussian(y, var=0.25), effort=4)
    assert_enumerated(posterior, A.astype(complex), y, [SPIKE_AND_SLAB] * 6)


@pytest.mark.parametrize("tried_share", [1.0, 0.2])
def test_a_centred_chain_that_skips_zeros_has_the_exact_posterior(tried_share, monkeypatch):
    monkeypatch.setattr(column_major, "MAX_WIDENED", 0)
    rng = np.random.default_rng(0)
    A = counts(rng)
    scales = rng.uniform(0.5, 2, 6)
    weights = rng.uniform(0.5, 2, 40)
    y = 5 + A[:, 0] - 0.3 * A[:, 4] + 0.5 * normal(rng, 40) / weights**0.5
    with_intercept = np.c_[A * scales, np.ones(40)] * weights[:, None] ** 0.5
    pieces = [[(0.6, 0.0, 0.0), (0.2, 0.0, 0.1), (0.2, 1.0, 2.0)]] * 6 + [[(1.0, 0.0, 1e6)]]
    chances, supports, mean, covariance = enumerated(with_intercept, y * weights**0.5, 0.25, pieces)
    inclusion = (chances @ supports)[:-1]
    deviations = np.sqrt(covariance.diagonal())[:-1]

    prior = priors.GaussianMixture(rate=0.4, weights=[0.5, 0.5], means=[0, 1], vars=[0.1, 2])
    table = tabulate(prior, np.ones(1), np.dtype(float))
    x, z = np.zeros(6), np.zeros(40)
    stored = ColumnMajorMatrix(scipy.sparse.csr_array(A))
    chain = LearningChain(stored, scales, True, x, table, groups=np.zeros(6, int))
    chain.set_sites(weights, weights * y)
    chain.columns.signs[::2] = -1
    path, surpluses = [], []
    for number in range(30_000):
        z, evidence = chain.sweep(number, z, 0.25, 0.4, tried_share)
        path.append(x.copy())
        surpluses.append(evidence.excess - evidence.deficit)

    np.testing.assert_allclose(np.mean(np.not_equal(path, 0), axis=0), inclusion, atol=0.03)
    assert np.all(abs(np.mean(path, axis=0) - mean[:-1]) < 0.08 * deviations)
    np.testing.assert_allclose(np.std(path, axis=0), deviations, 0.08)
    assert np.mean(surpluses) == pytest.approx(np.sum(inclusion - 0.4), abs=0.05)
    linear = A @ (scales * x)
    assert_close(z, linear + np.average(y - linear, weights=weights), 1e-9)
    assert evidence.nonzeros == np.count_nonzero(x)
    assert evidence.squared_norm == pytest.approx(x @ x)


@pytest.mark.parametrize("noise", LOG_LIKELIHOODS)
def test_bounds_and_likelihoods_against_importance_sampling(noise):
    rng, count = np.random.default_rng(2), 300_000
    A, x = (
        correlated(rng, (30, 4), 0.9) / 2,
        normal(rng, (count, 4)) * (rng.random((count, 4)) < 0.2),
    )
    prior = SPARSE
    if noise == "gaussian":
        rest = (1, priors.Laplace(rate=3)), (1, priors.Uniform(low=-0.2, high=0.1))
        prior = priors.Blocks([(2, priors.SparseNonNegative(rate=0.2, var=1)), *rest])
        x = np.c_[abs(x[:, :2]), rng.laplace(0, 1 / 3, count), rng.uniform(-0.2, 0.1, count)]
    y = NOISES[noise](np.ones(30)).draw(1.2 * A[:, 1], rng) * 1.0
    weights, mean, var = reweighted(x, LOG_LIKELIHOODS[noise](y, x @ A.T).sum(axis=1))
    posterior = sampled(A, prior, NOISES[noise](y))
    np.testing.assert_allclose(posterior.inclusion_prob(), weights @ (x != 0), atol=0.05)
    assert np.all(abs(posterior.mean - mean) < 0.12 * var**0.5)
    np.testing.assert_allclose(posterior.var**0.5, var**0.5, 0.12)


@pytest.mark.parametrize(
    "bounds", [(-1, 3), (0.5, np.inf), (-np.inf, -30), (2, 2.1), (-0.2, 0.3), (3, 4)]
)
@pytest.mark.filterwarnings("ignore:overflow")  # the generator's sums wrap around
def test_a_cut_gaussian(bounds):
    generator = np.array([1], np.uint64)
    law = stats.truncnorm(*bounds, loc=1, scale=2)
    piece = 1.0, 4.0, *(1.0 + 2 * np.array(bounds))
    values = [draws.draw_cut(generator, *piece) for _ in range(2000)]
    assert stats.kstest(values, law.cdf).pvalue > 1e-3
    log_mass = stats.norm.logpdf(law.mean(), 1, 2) - law.logpdf(law.mean())
    np.testing.assert_allclose(draws.measure_cut(*piece), [log_mass, law.mean(), law.var()], 1e-6)


def test_a_seed_repeats_the_chains_on_any_threads(sampler, capsys):
    A, y = with_twins(0)
    problem = A, SPARSE, likelihoods.Gaussian(y, var=0.25)
    first = sampled(*problem, threads=1)
    assert not capsys.readouterr().err
    again = sampled(*problem, threads=2, progress=True)
    assert "sweeps: 100%" in capsys.readouterr().err
    np.testing.assert_allclose(again.mean, first.mean, 1e-9)
    np.testing.assert_allclose(again.sample(5), first.sample(5), 1e-6)
    assert np.all(sampled(*problem, seed=1).mean != first.mean)


@pytest.mark.parametrize("steps", [0, 12, 2000])
@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
def test_a_run_that_blows_up_is_start_enough(steps):
    A, y = with_twins(0)
    A += 2
    result = fg.solve(A, SPARSE, likelihoods.Gaussian(y, var=0.25), damping=1, max_iter=steps)
    assert not steps or abs(result.x).max() > 1e3
    assert_enumerated(fg.posterior(A, result), A, y, [SPIKE_AND_SLAB] * 8)


def test_no_signal_gives_no_set(sampler):
    A, y = with_twins(0)
    prior = priors.BernoulliGaussian(rate=1e-9, var=1)
    posterior = sampled(scipy.sparse.csr_array(A), prior, likelihoods.Gaussian(0 * y, var=1))
    assert posterior.credible_sets() == []
    assert not np.any([*posterior.interval(), posterior.sample(2)[0]])
    assert 0 < posterior.inclusion_prob().max() < 1e-9
    assert np.abs([*posterior.predict(A), *posterior.leave_one_out()]).max() < 1e-9


def test_chains_that_disagree_warn():
    """Either the first three columns are in, or the last three, and no pair can tell."""
    rng = np.random.default_rng(0)
    A = normal(rng, (40, 6))
    A[:, 5] = A[:, :3].sum(axis=1) - A[:, 3:5].sum(axis=1)
    noise = likelihoods.Gaussian(A[:, :3].sum(axis=1), var=1e-4)
    with pytest.warns(fg.AccuracyWarning, match="chains disagree on 6 of the 6"):
        sampled(A, priors.Discrete([0, 1]), noise, effort=0.01)


def test_sampling_can_be_interrupted():
    A, y = with_twins(0)
    problem = A, SPARSE, likelihoods.Gaussian(y, var=0.25)
    sampled(*problem)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            sampled(*problem, effort=3000)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)


def test_fine_mapping_on_real_genotypes(data):
    with np.load(data / "mice_bmi.npz") as file:
        A = stats.zscore(file["X"][:600, 3000:3300].astype(float))
    rng, hits = np.random.default_rng(0), []
    for _ in range(4):
        causal = rng.choice(300, 2, replace=False)
        y = A[:, causal] @ rng.choice([-0.4, 0.4], 2) + normal(rng, 600)
        prior = priors.BernoulliGaussian(rate=2 / 300, var=0.16)
        sets = sampled(A, prior, likelihoods.Gaussian(y, var=1)).credible_sets()
        hits += [np.isin(causal, members).any() for members in sets]
    assert sum(hits) >= max(6, len(hits) - 1)
