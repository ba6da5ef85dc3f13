"""The multinomial likelihood, against a general minimiser and scikit-learn."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import optimize, special

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support import peers
from tests.support.groups import STORAGES, assert_optimal, correlated
from tests.support.problems import assert_close, normal


def classes(k, m=150, n=12):
    rng = np.random.default_rng(k)
    A = correlated(rng, m, n)
    y = np.argmax(A @ normal(rng, (n, k)) / 3 + rng.gumbel(size=(m, k)), axis=1)
    y[:k] = range(k)
    return A, y


def pull(A, x, y):
    return A.T @ (np.eye(x.shape[1])[y] - special.softmax(A @ x, axis=1))


def test_the_denoiser_against_a_minimiser():
    rng, model = np.random.default_rng(0), likelihoods.Multinomial([1], classes=4)
    for size, spread in itertools.product([0.5, 8], [1e-2, 1, 50]):
        p, p_var = size * normal(rng, 4), spread * rng.uniform(0.2, 5, 4)

        def energy(z, p=p, p_var=p_var):
            return special.logsumexp(z) - z[1] + np.sum((z - p) ** 2 / p_var) / 2

        (z,), (z_var,) = model.denoise([p], [p_var], "map")
        np.testing.assert_allclose(
            z, optimize.minimize(energy, p, jac="3-point", tol=1e-10).x, 0, 1e-6
        )
        chances = special.softmax(z)
        hessian = np.diag(chances + 1 / p_var) - np.outer(chances, chances)
        np.testing.assert_allclose(z_var, np.linalg.inv(hessian).diagonal(), 1e-9)


def test_two_classes_are_logistic_at_extremes():
    grid = np.meshgrid([-1e6, -300, -2, 0, 40, 500], [0, *np.logspace(-30, 30, 13)])
    lead, var = (own.ravel() for own in grid)
    y = np.ones(len(lead))
    expected = likelihoods.Logistic(y).evaluate("map", lead, var)
    model = likelihoods.Multinomial(y).flattened((len(y), 2))
    (s, nu_s), (z, _) = model.evaluate("map", np.c_[0 * lead, lead].ravel(), np.repeat(var / 2, 2))
    np.testing.assert_allclose(z[1::2] - z[::2], expected[1][0], 1e-7, 1e-7)
    np.testing.assert_allclose([s[1::2], nu_s[1::2]], expected[0], 1e-6, 1e-250)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    ("storage", "k"),
    [
        ("dense", 3),
        ("csr", 4),
        ("dense", 18),
        ("operator", 3),
        pytest.param("csr", 18, marks=pytest.mark.slow),
    ],
)
def test_the_optimum_is_scikit_learns(storage, k):
    A, y = classes(k)
    weights, B = np.arange(150) % 3, np.c_[A, np.ones(150)]
    weights[:k] = 1
    peer = peers.logistic(2, solver="newton-cg", tol=1e-12).fit(A, y, weights)
    prior = priors.Blocks([(12, priors.Gaussian(var=2)), (1, priors.Uniform())])
    model = likelihoods.Multinomial(y, weights=weights)
    result = fg.solve(STORAGES[storage](B), prior, model, mode="map", threads=2)
    assert result.n_iter < 15
    assert_close(result.x[:12], peer.coef_.T, 1e-6)
    assert_close(special.softmax(result.z, axis=1), peer.predict_proba(A), 1e-6)


@pytest.mark.parametrize("method", ["gamp", "pdhg", "ep"])
def test_other_methods_reach_it_too(method):
    A, y = normal(np.random.default_rng(0), (150, 12)) / 4, classes(3)[1]
    model, offset = likelihoods.Multinomial(y, offset=[0, 1, 2]), np.array([[0, 1, 2]])
    x = fg.solve(A, priors.Gaussian(var=0.1), model, mode="map", method=method, tol=1e-8).x
    assert_close(pull(np.c_[A, np.ones(150)], np.r_[x, offset], y)[:12], 10 * x, 1e-5)


def test_sparse_priors_and_a_mask():
    (A, y), seen = classes(3), np.arange(150) % 5 > 0
    model, entries = likelihoods.Masked(likelihoods.Multinomial(y), seen), np.arange(36)
    for prior, labels in [
        (priors.Laplace(rate=9), entries),
        (priors.GroupLasso(rate=9), entries // 3),
    ]:
        x = fg.solve(A, prior, model, mode="map", tol=1e-9).x
        assert 0 < np.count_nonzero(x) < 36
        assert_optimal(x, pull(A[seen], x, y[seen]), labels, 9, 1e-7)


def test_a_result_pickles_and_doubts_its_own_uncertainty():
    A, y = classes(3)
    result = fg.solve(A, priors.Gaussian(var=1), likelihoods.Multinomial(y), mode="map")
    result = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(result.likelihood.y, y)
    with pytest.warns(fg.AccuracyWarning, match="classes"):
        assert result.leave_one_out()[0].shape == (150, 3)


def test_separated_classes_have_no_optimum():
    A, model = np.repeat(np.eye(3), 2, axis=0) + 0.3, likelihoods.Multinomial([0, 0, 1, 1, 2, 2])
    with pytest.warns(fg.ConvergenceWarning, match="no optimum"):
        fg.solve(A, priors.Uniform(), model, mode="map")


def solved(A=None, prior=None, **options):
    models = prior or priors.Gaussian(var=1), likelihoods.Multinomial([0, 1, 2])
    return fg.solve(np.eye(3) if A is None else A, *models, **{"mode": "map"} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: likelihoods.Multinomial([0, 1.5]), r"y\[1\] is 1.5"),
        (lambda: likelihoods.Multinomial([-1, 1]), r"y\[0\] is -1"),
        (lambda: likelihoods.Multinomial([0, 0]), "number of classes must be at least 2"),
        (lambda: likelihoods.Multinomial([0, 3], classes=3), "below classes=3"),
        (lambda: likelihoods.Multinomial([0, 1, 1], offset=np.ones((3, 4))), "offset has shape"),
        (lambda: likelihoods.Blocks([(2, likelihoods.Multinomial([0, 1]))]), "separable"),
        (lambda: solved(mode="mmse"), "Multinomial likelihood has no mode='mmse'"),
        (lambda: solved(1j * np.eye(3)), "Multinomial likelihood is for real problems"),
        (lambda: solved(np.eye(4)), "y .* has 3 entries, but A has 4 rows"),
        (lambda: solved(prior=priors.Gaussian(var=np.ones((3, 2)))), "has 2 columns"),
        (lambda: solved(prior=priors.PlugAndPlay(min)), "PlugAndPlay"),
    ],
)
def test_errors(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
