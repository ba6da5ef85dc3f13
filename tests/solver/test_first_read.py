"""What a result reports by default, when it is first read, beside exact figures."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from fastgamp.gaussian import cost
from tests.support.problems import STORAGES, assert_close, normal, ridge_problem, uneven_matrix
from tests.support.references import correlated, enumerated, gaussian

KINDS = ["chain", "factors", "genotypes", "words"]


def worst_deviation(found, exact):
    return np.abs(np.sqrt(found / exact) - 1).max()


def assert_right_by_default(kind, shape, rng, **options):
    A = uneven_matrix(kind, shape, rng)
    z = A @ normal(rng, shape[1])
    y = z + z.std() * 10 ** rng.uniform(-1, 0.3) * normal(rng, shape[0])
    result = fg.solve(A, priors.Gaussian(), likelihoods.Gaussian(y), **options)
    var, noise = result.prior.var, result.likelihood.var
    assert result.converged

    dense = A.toarray() if kind == "words" else A
    values, vectors = np.linalg.eigh(dense.T @ dense)
    values = np.maximum(values, 0)
    assert worst_deviation(result.x_var, vectors**2 @ (1 / (values / noise + 1 / var))) < 0.25

    squares = (vectors.T @ (dense.T @ y)) ** 2

    def loss(ratio, noise=None):
        """Minus the log evidence, at the best noise variance unless one is given."""
        energy = y @ y - np.sum(squares / (values + 1 / ratio))
        noise = noise or energy / len(y)
        return (np.log1p(ratio * values).sum() + len(y) * np.log(noise) + energy / noise) / 2

    grid = np.arange(-10.0, 13) - np.log(values.mean())
    near = min(grid, key=lambda log_ratio: loss(np.exp(log_ratio)))
    best = optimize.minimize_scalar(lambda at: loss(np.exp(at)), bounds=(near - 1, near + 1))
    assert loss(var / noise, noise) < best.fun + 1


@pytest.mark.parametrize("rotate", [None, False])
@pytest.mark.parametrize("kind", KINDS)
def test_deviations_and_learned_variances_at_small_shapes(kind, rotate):
    rng = np.random.default_rng(KINDS.index(kind))
    assert_right_by_default(kind, rng.integers(400, 800, 2), rng, rotate=rotate)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_deviations_and_learned_variances_at_drawn_shapes(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    assert_right_by_default(kind, rng.integers(400, [7001, 4001]), rng)


@pytest.mark.parametrize("flaw", ["twins", "sum", "intercept", "orthogonal"])
def test_one_flaw_among_independent_columns_is_found_without_a_factorisation(flaw, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)
    rng = np.random.default_rng(0)
    A = normal(rng, (900, 400))
    if flaw == "twins":
        A[:, 7] = 0.85 * A[:, 300] + 0.5 * A[:, 7]
    elif flaw == "sum":
        A[:, 7] = A[:, 100:200].sum(axis=1) / 10
    elif flaw == "intercept":
        A = np.c_[A[:, 1:] + 3, np.full(900, 30.0)]
    else:
        A = 30 * np.linalg.qr(A)[0]
    y = A @ normal(rng, 400) + normal(rng, 900)
    exact = gaussian(A, y, 1, 1)[1].diagonal()
    assert worst_deviation(ridge_problem(A, y, 1).solve().x_var, exact) < 0.25
    assert worst_deviation(ridge_problem(A, y, 1).solve().state.x_var, exact) > 0.25


@pytest.mark.parametrize("seed", range(6))
def test_rare_words_under_little_noise(seed):
    rng = np.random.default_rng(seed)
    A = uneven_matrix("words", (1100, 850), rng)
    noise = 10 ** rng.uniform(-1.5, -0.5)
    result = ridge_problem(A, normal(rng, 1100), noise).solve(rotate=False)
    exact = np.linalg.inv((A.T @ A).toarray() / noise + np.eye(850)).diagonal()
    assert worst_deviation(result.x_var, exact) < 0.25


@pytest.mark.parametrize("storage", STORAGES)
def test_twins_share_an_effect(storage):
    rng = np.random.default_rng(0)
    A = normal(rng, (200, 8))
    A[:, 1] = A[:, 0] + 0.05 * A[:, 1]
    y = A[:, 0] - A[:, 5] + normal(rng, 200)
    chances, supports, mean, covariance = enumerated(A, y, 1, [[(0.8, 0, 0), (0.2, 0, 1)]] * 8)
    prior = priors.BernoulliGaussian(rate=0.2, var=1)
    result = fg.solve(STORAGES[storage](A), prior, likelihoods.Gaussian(y, var=1))
    for found in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(found.inclusion_prob(), chances @ supports, atol=0.06)
        assert worst_deviation(found.x_var, covariance.diagonal() + (mean - found.x) ** 2) < 0.15
        low, high = found.credible_interval()
        assert low[1] <= 0 < 0.8 < high[1]
        assert worst_deviation(found.z_var, (A @ covariance @ A.T).diagonal()) < 0.25


def test_a_small_probit_against_quadrature():
    rng = np.random.default_rng(0)
    A = correlated(rng, (30, 2), 0.97)
    y = A @ [0.5, -1] + normal(rng, 30) > 0
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 151)] * 2), axis=-1).reshape(-1, 2)
    log_density = special.log_ndtr(grid @ A.T * (2 * y - 1)).sum(axis=1) - np.sum(grid**2, 1) / 2
    weights = special.softmax(log_density)
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Probit(y, var=1))
    assert worst_deviation(result.x_var, weights @ (grid - weights @ grid) ** 2) < 0.05


def test_the_classes_of_a_mode_get_the_inverse_hessian():
    rng = np.random.default_rng(0)
    A = correlated(rng, (200, 6))
    y = np.argmax(A @ normal(rng, (6, 3)) + rng.gumbel(size=(200, 3)), axis=1)
    result = fg.solve(A, priors.Gaussian(var=2), likelihoods.Multinomial(y), mode="map")
    p = special.softmax(A @ result.x, axis=1)
    hessian = np.einsum("ij,ik,icd->jckd", A, A, p[:, :, None] * (np.eye(3) - p[:, None]))
    exact = np.linalg.inv(hessian.reshape(18, 18) + np.eye(18) / 2).diagonal()
    np.testing.assert_allclose(result.x_var.ravel(), exact, 1e-4)


def test_a_lasso_gets_the_inverse_hessian_of_its_support():
    rng = np.random.default_rng(0)
    A = correlated(rng, (100, 60))
    noise = likelihoods.Gaussian(A[:, :9].sum(axis=1) + normal(rng, 100), var=1)
    result = fg.solve(A, priors.Laplace(rate=10), noise, mode="map", tol=1e-10)
    support = A[:, result.x != 0]
    exact = np.linalg.inv(support.T @ support).diagonal()
    np.testing.assert_allclose(result.x_var[result.x != 0], exact, 1e-3)
    assert not result.x_var[result.x == 0].any()


@pytest.mark.parametrize("prior", [priors.Gaussian(var=1), priors.BernoulliGaussian()], ids=repr)
def test_whoever_reads_only_x_pays_for_no_variance(prior):
    rng, calls = np.random.default_rng(0), []
    A = normal(rng, (300, 200))

    def counted(matrix):
        return lambda vector: calls.append(1) or matrix @ vector

    operator = LinearOperator(A.shape, counted(A), counted(A.T), dtype=float)
    Y = A @ (normal(rng, (200, 2)) * (rng.random((200, 2)) < 0.2)) + normal(rng, (300, 2))
    result = fg.solve(operator, prior, likelihoods.Gaussian(Y, var=1))
    assert abs(len(calls) - 2 * result.n_sweeps) <= 2 * len(result.problems)
    calls.clear()
    assert result.x.shape == (200, 2)
    assert repr(result)
    assert not calls
    assert np.all(result.x_var > 0)
    assert calls


@pytest.mark.parametrize("storage", STORAGES)
def test_a_result_shares_the_callers_matrix_until_it_is_read(storage):
    rng = np.random.default_rng(0)
    dense, y = correlated(rng, (120, 80)), normal(rng, 120)
    A = STORAGES[storage](dense.copy())
    result, is_alive = ridge_problem(A, y, 1).solve(), weakref.ref(A)
    own = ridge_problem(A, y, 1).solve(method="gamp")
    del A
    assert is_alive() is not None
    assert_close(result.x_var, gaussian(dense, y, 1, 1)[1].diagonal(), 1e-8)
    gc.collect()
    assert is_alive() is None
    assert np.all(own.x_var < result.x_var)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, "prepared"])
@pytest.mark.parametrize("change", ["scale", "shuffle"])
def test_a_matrix_that_has_been_changed_is_not_taken_for_the_one_that_was_solved(form, change):
    rng = np.random.default_rng(0)
    dense, y = correlated(rng, (120, 80)), normal(rng, 120)
    A = fg.prepare(dense) if form == "prepared" else form(dense)
    entries = dense if form == "prepared" else A if form is np.array else A.data
    result, read = (ridge_problem(A, y, 1).solve() for _ in range(2))
    expected = read.x_var.copy()
    if change == "scale":
        entries *= 1.01
    else:
        rng.shuffle(entries)
    with pytest.raises(ValueError, match="A has been changed"):
        result.x_var.sum()
    np.testing.assert_array_equal(read.x_var, expected)
    read.credible_interval()


@pytest.mark.parametrize("is_prepared", [False, True])
@pytest.mark.parametrize("change", ["swap", "negate"])
def test_a_change_that_keeps_all_norms_and_means_is_noticed_too(is_prepared, change):
    rng = np.random.default_rng(0)
    A = correlated(rng, (120, 80))
    A = np.ascontiguousarray((A - A.mean(axis=0)) / A.std(axis=0))
    result = ridge_problem(fg.prepare(A) if is_prepared else A, normal(rng, 120), 1).solve()
    A[:, [0, 40]] = A[:, [40, 0]] if change == "swap" else -A[:, [0, 40]]
    with pytest.raises(ValueError, match="A has been changed"):
        result.x_var.sum()


def test_several_threads_may_be_the_first_to_read():
    rng = np.random.default_rng(0)
    A, y = correlated(rng, (120, 80)), normal(rng, 120)
    exact = gaussian(A, y, 1, 1)[1].diagonal()
    with ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            result = ridge_problem(A, y, 1).solve()
            reads = pool.map(getattr, [result] * 4, ["z", "x_var", "z_var", "x_var"])
            assert_close(list(reads)[-1], exact, 1e-8)


def test_noise_gives_no_discoveries_on_independent_columns():
    rng = np.random.default_rng(0)
    A = normal(rng, (400, 150))
    for y in normal(rng, (4, 400)):
        result = fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y))
        assert np.count_nonzero(result.inclusion_prob() > 0.5) <= 1
