"""Priors on groups of entries, and on the modulus of a complex one."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.groups import STORAGES, assert_optimal, correlated
from tests.support.problems import assert_close, normal

LABELS = np.array([7, -2, 7, 7, 40, -2])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
def test_group_sparse_against_the_gaussians_own_densities(dtype, unit):
    rng, parts = np.random.default_rng(0), 1 + (dtype is complex)
    prior = priors.GroupSparse(groups=LABELS, rate=[0.5, 0.1, 1e-9], var=2 * unit**2)
    for size, spread in itertools.product([1e-3, 1, 6, 1e4], [1e-12, 1, 1e12]):
        r, r_var = size * normal(rng, 6, dtype), spread * rng.uniform(0.1, 10, 6)
        each = [
            stats.norm.logpdf([r.real, r.imag][:parts], scale=np.sqrt(var / parts)).sum(axis=0)
            for var in (r_var + 2, r_var)
        ]
        evidence = (LABELS[:, None] == LABELS) @ (each[0] - each[1]) + special.logit(prior.rate)
        active, mean = special.expit(evidence), 2 * r / (2 + r_var)
        var = active * (2 * r_var / (2 + r_var) + special.expit(-evidence) * abs(mean) ** 2)
        x, x_var = prior.denoise(unit * r, unit**2 * r_var)
        np.testing.assert_allclose([x / unit, x_var / unit**2], [active * mean, var], 1e-9)


def test_a_long_group_does_not_overflow():
    r, prior = np.r_[np.zeros(5000), np.ones(5000)], priors.GroupSparse
    x, _ = prior(groups=r, rate=0.5, var=1).denoise(r, 1e-30)
    np.testing.assert_allclose(x, r)


@pytest.mark.parametrize("dtype", [float, complex])
def test_group_lasso_denoiser(dtype):
    rng, parts = np.random.default_rng(0), 1 + (dtype is complex)
    prior = priors.GroupLasso(groups=LABELS, rate=1.5)
    for size, spread in itertools.product([1e-30, 0.3, 4, 1e30], [1e-4, 0.1, 0.7]):
        r, r_var = size * normal(rng, 6, dtype), size * spread * 10 ** rng.uniform(-3, 3, 6)
        x, x_var = prior.denoise(r, r_var, "map")
        assert_optimal(x, parts * (r - x) / r_var, LABELS, 1.5, 1e-7)
        slopes = 0
        for direction in (1, 1j)[:parts]:
            nudges = 1e-6 * size * direction * np.eye(6)
            moved = [
                prior.denoise(r + d, r_var, "map")[0] - prior.denoise(r - d, r_var, "map")[0]
                for d in nudges
            ]
            slopes += (np.diag(moved) / np.diag(2 * nudges)).real / parts
        np.testing.assert_allclose(x_var / r_var, slopes, 1e-4, 1e-8)


@pytest.mark.parametrize("l2", [0, 0.8])
def test_the_modulus_against_a_minimiser_and_quadrature(l2):
    prior = priors.ElasticNet(l1=1.5, l2=l2) if l2 else priors.Laplace(rate=1.5)
    for r, r_var in [(0.3 + 0.2j, 1), (-2 + 4j, 0.2), (0j, 2), (2j, 30), (1e-3j, 1e-5)]:

        def energy(x, r=r, r_var=r_var):
            return 1.5 * abs(x) + l2 / 2 * abs(x) ** 2 + abs(x - r) ** 2 / r_var

        options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-15}}
        best = optimize.minimize(lambda v: energy(complex(*v)), [1, 1], **options).x
        assert prior.denoise([r], r_var, "map")[0] == pytest.approx([complex(*best)], abs=1e-7)

        def moments(radius):
            x = radius * np.exp(2j * np.pi * np.arange(512) / 512)
            return radius * np.array([1 + 0 * x, x, abs(x) ** 2]) @ np.exp(-energy(x))

        mass, mean, square = integrate.quad_vec(moments, 0, abs(r) + 8 * r_var**0.5)[0]
        expected = mean / mass, square / mass - abs(mean / mass) ** 2
        np.testing.assert_allclose(np.ravel(prior.denoise([r], r_var)), expected, 1e-7, 1e-10)


@pytest.mark.parametrize(
    ("h", "precision", "expected"),
    [
        (0j, 0, (0, 1.5)),
        (0j, 1e30, (0, 1e-30)),
        (1e9j, 1, (1e9j - 1j, 1)),
        (1e30j, 1e30, (1j, 1e-30)),
    ],
)
def test_the_modulus_at_extremes(h, precision, expected):
    found = priors.Laplace(rate=2).evaluate("mmse", np.array([h]), precision)[0]
    np.testing.assert_allclose(np.ravel(found), expected, 1e-8)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_group_lasso_reaches_its_optimum(storage, dtype):
    rng = np.random.default_rng(0)
    A, y, labels = (
        correlated(rng, 70, 160, dtype),
        normal(rng, 70, dtype),
        rng.integers(40, size=160),
    )
    A[:, 3] = 0
    rate = 3 * np.sqrt(np.bincount(labels))[labels] * (labels > 0)
    prior, noise = priors.GroupLasso(groups=labels, rate=rate), likelihoods.Gaussian(y, var=1)
    x = fg.solve(STORAGES[storage](A), prior, noise, mode="map", tol=1e-9).x
    assert 0 < np.count_nonzero(x) < 159
    assert_optimal(x, (1 + (dtype is complex)) * A.conj().T @ (y - A @ x), labels, rate, 1e-7)


@pytest.mark.parametrize("method", ["auto", "gamp", "pdhg"])
def test_the_complex_elastic_net_with_a_free_entry(method):
    rng, l1 = np.random.default_rng(0), np.r_[0, np.full(59, 9.0)]
    A, y = normal(rng, (40, 60), complex), normal(rng, 40, complex)
    prior, noise = priors.ElasticNet(l1=l1, l2=l1 / 3), likelihoods.Gaussian(y, var=1)
    x = fg.solve(A, prior, noise, mode="map", method=method, tol=1e-9).x
    assert_optimal(x, 2 * A.conj().T @ (y - A @ x) - l1 / 3 * x, np.arange(60), l1, 1e-6)


@pytest.mark.parametrize("method", ["auto", "gamp", "ep"])
def test_groups_among_other_blocks_under_a_logistic_loss(method):
    rng, labels = np.random.default_rng(0), np.arange(24) % 6
    A = normal(rng, (200, 28))
    y = np.sign(A[:, [0, 6, 13, 24]].sum(axis=1) - A[:, 25] + rng.logistic(size=200))
    group = priors.GroupLasso(groups=labels[:12], rate=9)
    prior = priors.Blocks([(12, group), (12, group), (4, priors.Uniform(low=0))])
    x = fg.solve(A, prior, likelihoods.Logistic(y), mode="map", method=method, tol=1e-9).x
    pull = y * special.expit(-y * (A @ x)) @ A
    assert_optimal(x[:24], pull[:24], labels + 6 * (np.arange(24) > 11), 9, 1e-6)
    assert x[25] == 0 > pull[25]
    np.testing.assert_allclose(pull[24:] * x[24:], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("storage", "k"),
    [("dense", 18), ("csr", 4), ("operator", 2), pytest.param("csr", 18, marks=pytest.mark.slow)],
)
def test_rows_as_groups_give_the_multi_task_lasso(storage, k):
    from sklearn.linear_model import MultiTaskLasso

    rng = np.random.default_rng(0)
    A, y = correlated(rng, 40, 30), normal(rng, (40, k))
    peer = MultiTaskLasso(alpha=0.2 * k**0.5, fit_intercept=False, tol=1e-14).fit(A, y)
    models = (
        STORAGES[storage](A),
        priors.GroupLasso(rate=8 * k**0.5),
        likelihoods.Gaussian(y, var=1),
    )
    result = fg.solve(*models, mode="map", tol=1e-9)
    assert_close(result.x, peer.coef_.T, 1e-6)
    assert_close(result.z, A @ result.x, 1e-9)
    assert result.x_var.shape == result.state.x.shape == (30, k)
    assert fg.solve(*models, mode="map", init=result).n_iter == 1


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(("k", "dtype"), [(1, float), (4, float), (5, complex)])
def test_group_sparse_learns_and_finds_the_support(k, dtype):
    rng = np.random.default_rng(0)
    labels = rng.integers(150, size=600) if k == 1 else np.arange(600)
    is_active = (rng.random(600) < 0.12)[labels]
    A, x = normal(rng, (240, 600), dtype), 2 * normal(rng, (600, k), dtype) * is_active[:, None]
    y, x = (A @ x + normal(rng, (240, k), dtype) / 2).squeeze(), x.squeeze()
    prior = priors.GroupSparse(groups=labels if k == 1 else None)
    result = fg.solve(A, prior, likelihoods.Gaussian(y), threads=2)

    B = A[:, is_active]
    told = np.linalg.solve(B.conj().T @ B + np.eye(B.shape[1]) / 16, B.conj().T @ y)
    assert_close(result.x[is_active], told, 1e-2)
    assert np.sum(abs(result.x - x) ** 2) == pytest.approx(result.x_var.sum(), 0.35)
    rate = len(set(labels[is_active])) / len(set(labels))
    learned = result.prior.rate, result.prior.var, result.likelihood.var
    assert learned == pytest.approx((rate, 4, 0.25), 0.25)
    assert np.all((result.inclusion_prob().T > 0.5) == is_active)
    low, high = (end.real[is_active] for end in result.credible_interval())
    assert 0.88 < np.mean((low <= x.real[is_active]) & (x.real[is_active] <= high)) < 1


def test_groups_of_one_are_the_plain_priors():
    rng = np.random.default_rng(0)
    r = normal(rng, 9, complex)
    for mode, grouped, plain in [
        ("mmse", priors.GroupSparse(rate=0.2, var=3), priors.BernoulliGaussian(rate=0.2, var=3)),
        ("map", priors.GroupLasso(rate=2), priors.Laplace(rate=2)),
    ]:
        np.testing.assert_allclose(grouped.denoise(r, 0.5, mode), plain.denoise(r, 0.5, mode))
    x, _ = priors.GroupLasso(rate=1).denoise([[3, 4], [0.3, 0.4]], 1, "map")
    np.testing.assert_allclose(x, [[2.4, 3.2], [0, 0]])


def test_a_group_lassos_zeros_do_not_pass_for_certain():
    rng = np.random.default_rng(0)
    A, prior = normal(rng, (150, 200)), priors.GroupLasso(groups=np.arange(200) // 4, rate=30)
    result = fg.solve(A, prior, likelihoods.Gaussian(normal(rng, 150), var=1), mode="map")
    with pytest.warns(fg.AccuracyWarning, match="on groups"):
        fg.posterior(A, result)


def test_the_posterior_says_that_groups_are_not_sampled():
    rng = np.random.default_rng(0)
    A, prior = normal(rng, (40, 6)), priors.GroupSparse(groups=LABELS, rate=0.3, var=1)
    result = fg.solve(A, prior, likelihoods.Gaussian(A @ (LABELS == 7) + normal(rng, 40), var=1))
    with pytest.warns(fg.AccuracyWarning, match="on groups"):
        posterior = fg.posterior(A, result)
    np.testing.assert_allclose(posterior.inclusion_prob(), LABELS == 7, atol=0.2)


SPARSE, LASSO = priors.GroupSparse(rate=0.1, var=1), priors.GroupLasso(rate=1)


def solved(prior, y=(1.0, 2, 3), **options):
    return fg.solve(np.eye(3), prior, likelihoods.Gaussian(y, var=1), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solved(SPARSE, mode="map"), "GroupSparse prior has no mode='map'"),
        (lambda: solved(LASSO, np.eye(3)), "GroupLasso prior has no mode='mmse'"),
        (lambda: solved(SPARSE, method="bp"), "needs a separable prior"),
        (lambda: solved(SPARSE, method="convex"), "needs a convex prior"),
        (lambda: solved(priors.GroupSparse(groups=[0, 1])), "groups .* has 2 entries"),
        (lambda: solved(priors.GroupSparse(groups=[0, 1]), np.eye(3)), "groups has 2 labels"),
        (lambda: priors.GroupSparse(groups=[0, np.nan]), r"groups\[1\] is nan"),
        (lambda: priors.GroupLasso(groups=list("aab"), rate=[1, 2, 3]), "same for all of a group"),
        (lambda: priors.GroupLasso(rate=-1), "at least 0"),
        (lambda: priors.ElasticNet(l1=1, l2=1, positive=True).denoise([1j], 1), "real problems"),
        (lambda: solved(priors.Laplace(rate=1), [1j, 0, 1]).credible_interval(), "if x is real"),
        (lambda: fg.posterior(np.eye(3), solved(LASSO, np.eye(3), mode="map")), "one column"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        make()
