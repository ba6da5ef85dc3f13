"""Problems at the edge of what makes sense still get a finite, right answer, with no warning."""

import numpy as np
import pytest

import fastgamp as fg
from tests.support.problems import (
    STORAGES,
    assert_close,
    assert_finite,
    ridge,
    ridge_problem,
    sparse_recovery,
)


@pytest.fixture(params=[(s, t) for s in STORAGES for t in ("vector", "scalar")], ids="-".join)
def solve(request):
    storage, stepsize = request.param

    def run(A, prior, likelihood, **options):
        result = fg.solve(STORAGES[storage](A), prior, likelihood, stepsize=stepsize, **options)
        assert_finite(result)
        return result

    return run


def gaussian_matrix(m, n):
    return np.random.default_rng(0).standard_normal((m, n))


@pytest.mark.parametrize(
    ("prior", "mode", "kept"),
    [
        (fg.priors.Gaussian(mean=0.3, var=2), "mmse", (0.3, 2)),
        (fg.priors.BernoulliGaussian(rate=0.2, mean=1, var=1), "mmse", (0.2, 0.36)),
        (fg.priors.Laplace(rate=2), "mmse", (0, 0.5)),
        (fg.priors.Laplace(rate=2), "map", (0, 0)),
    ],
    ids=repr,
)
def test_empty_rows_and_columns(solve, prior, mode, kept):
    A, _, likelihood = sparse_recovery(120, 60)
    padded = np.pad(A, ((0, 50), (0, 30)))
    loud = fg.likelihoods.Gaussian(np.append(likelihood.y, np.full(50, 1e9)), var=likelihood.var)
    result = solve(padded, prior, loud, mode=mode, tol=1e-10)
    assert_close(result.x[:60], solve(A, prior, likelihood, mode=mode, tol=1e-10).x, 1e-8)
    np.testing.assert_allclose(np.array([result.x, result.x_var]).T[60:], [kept] * 30)
    assert not np.any([result.z[120:], result.z_var[120:]])


@pytest.mark.parametrize("mode", ["mmse", "map"])
@pytest.mark.parametrize(
    "likelihood",
    [
        fg.likelihoods.Gaussian([1, 2, 0], var=1),
        fg.likelihoods.Gaussian([1, 2, 0], var=0),
        fg.likelihoods.Probit([1, 0, 1], var=1),
        fg.likelihoods.Probit([1, 0, 1], var=0),
        fg.likelihoods.Logistic([1, 0, 1]),
    ],
    ids=repr,
)
def test_all_zero_matrix(solve, likelihood, mode):
    result = solve(np.zeros((3, 2)), fg.priors.Gaussian(mean=1, var=2), likelihood, mode=mode)
    np.testing.assert_allclose([result.x, result.x_var], [[1, 1], [2, 2]])


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (1, 1)])
def test_one_row_or_column(solve, shape):
    A, y = gaussian_matrix(*shape), np.arange(1.0, shape[0] + 1)
    assert_close(solve(*ridge_problem(A, y[:, None], 0.5), tol=1e-10).x, ridge(A, y, 0.5), 1e-8)


@pytest.mark.parametrize("A_scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("x_scale", [1e-30, 1e30])
def test_rescaling(solve, A_scale, x_scale):
    problem = sparse_recovery()
    y_scale = A_scale * x_scale
    result = solve(
        problem.A * A_scale,
        fg.priors.BernoulliGaussian(rate=0.15, var=x_scale**2),
        fg.likelihoods.Gaussian(problem.likelihood.y * y_scale, var=0.05 * y_scale**2),
    )
    expected = solve(*problem)
    assert result.n_iter == expected.n_iter
    assert_close(result.x / x_scale, expected.x, 1e-10)
    assert_close(result.x_var / x_scale**2, expected.x_var, 1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_measurements_of_a_sparse_signal(solve, dtype):
    A, x = gaussian_matrix(150, 250).astype(dtype), np.zeros(250)
    x[::12] = np.linspace(-2, 2, 21)
    prior = fg.priors.BernoulliGaussian(rate=0.1, var=1)
    result = solve(A, prior, fg.likelihoods.Gaussian(A @ x, var=0))
    assert_close(result.x, x, 1e-5)


@pytest.mark.parametrize("shape", [(40, 90), (90, 40)])
def test_exact_measurements_give_the_least_norm_solution(solve, shape):
    A = gaussian_matrix(*shape)
    y = A @ np.ones(shape[1])
    assert_close(solve(*ridge_problem(A, y, 0), tol=1e-9).x, np.linalg.pinv(A) @ y, 1e-7)


def test_constant_y(solve):
    A, y = gaussian_matrix(50, 30), np.full(50, 3.0)
    assert_close(solve(*ridge_problem(A, y, 1), tol=1e-10).x, ridge(A, y, 1), 1e-8)


@pytest.mark.parametrize("noise_var", [1, 0])
def test_all_zero_y_still_finds_the_variance(solve, noise_var):
    A = gaussian_matrix(200, 400)
    result = solve(*ridge_problem(A, np.zeros(200), noise_var))
    assert not result.x.any()
    explained = np.trace(A.T @ np.linalg.solve(A @ A.T + noise_var * np.eye(200), A))
    assert result.x_var.sum() == pytest.approx(400 - explained, rel=0.01)


@pytest.mark.parametrize("mode", ["mmse", "map"])
@pytest.mark.parametrize(
    "kind", [fg.likelihoods.Logistic, lambda y: fg.likelihoods.Probit(y, var=0.01)]
)
def test_separable_classes(solve, kind, mode):
    A = gaussian_matrix(200, 20)
    labels = A[:, 0] > 0
    result = solve(A, fg.priors.Gaussian(var=100), kind(labels), mode=mode)
    np.testing.assert_array_equal(A @ result.x > 0, labels)


def test_a_lasso_penalty_that_zeroes_everything(solve):
    A, _, likelihood = sparse_recovery()
    rate = 1.001 * np.abs(A.T @ likelihood.y).max() / likelihood.var
    result = solve(A, fg.priors.Laplace(rate=rate), likelihood, mode="map")
    assert not np.any([result.x, result.x_var])


def test_constant_and_shifted_columns(solve):
    A = gaussian_matrix(80, 12) + np.linspace(0, 1, 12)
    A[:, :2] = 1
    y = A @ np.arange(12.0)
    assert_close(solve(*ridge_problem(A, y, 4), tol=1e-9).x, ridge(A, y, 4), 1e-6)
