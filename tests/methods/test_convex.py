"""MAP mode reaches the optimum of convex problems, on real data and however A is conditioned."""

import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

import fastgamp as fg
from benchmarks import datasets
from fastgamp.gaussian import Request, cost
from fastgamp.matrices import Products, Standardised
from fastgamp.methods.convex.newton import Newton
from fastgamp.methods.convex.objective import Objective
from fastgamp.model.penalty import Penalty
from tests.support import peers
from tests.support.problems import STORAGES, assert_close, normal, ridge, ridge_problem

OPTIONS = {"mode": "map", "tol": 1e-9, "max_iter": 10_000}


def lasso(X, y, divisor, **options):
    penalty = np.abs(X.T @ y).max() / divisor
    models = fg.priors.Laplace(rate=penalty), fg.likelihoods.Gaussian(y, var=1)
    result = fg.solve(X, *models, **OPTIONS | options)
    return result, datasets.lasso_gap(X, y, penalty, result.x)


@pytest.mark.parametrize("divisor", [10, 100])
@pytest.mark.parametrize("centre", [False, True])
@pytest.mark.parametrize("name", datasets.REGRESSION + datasets.CLASSIFICATION)
def test_lasso_on_real_data(data, name, centre, divisor):
    X, y = datasets.load(data, name)
    if centre and X.shape[0] * X.shape[1] > 10**7:  # the benchmarks take the full size
        X = X[:, :: X.shape[1] // 800]
    assert lasso(*(datasets.centred(X, y) if centre else (X, y)), divisor)[1] < 1e-6


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", datasets.CLASSIFICATION)
def test_logistic_regression_on_real_data(data, name, power):
    X, y = datasets.load(data, name)
    X, y = X[:7000], y[:7000]

    def objective(w):
        return np.logaddexp(0, -y * (X @ w)).sum() + np.sum(np.abs(w) ** power) / power

    prior = fg.priors.Laplace(rate=1) if power == 1 else fg.priors.Gaussian(var=1)
    ours = fg.solve(X, prior, fg.likelihoods.Logistic(y), **OPTIONS).x
    settings = {"fit_intercept": False, "tol": 1e-7, "max_iter": 10_000}
    ridged = peers.logistic(1, solver="newton-cg", **settings)
    peer = (peers.sparse_logistic(**settings) if power == 1 else ridged).fit(X, y)
    assert objective(ours) == pytest.approx(objective(peer.coef_[0]), rel=1e-6)


def collinear(m, n, dtype=float):
    rng = np.random.default_rng(0)
    A = np.cumsum(normal(rng, (m, n), dtype), axis=1)
    return A, normal(rng, m, dtype) + A[:, ::17].sum(axis=1)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_lasso_on_collinear_columns(scale, stepsize, storage):
    A, y = collinear(60, 200)
    result, gap = lasso(STORAGES[storage](A * scale), y, 1000, stepsize=stepsize)
    assert "newton" in result.measures
    assert gap < 1e-6


def test_lasso_in_single_precision():
    A, y = collinear(60, 200, np.float32)
    assert lasso(A, y.astype(float), 100, tol=None)[1] < 1e-3


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize("factored", [False, True])
def test_ridge_on_collinear_columns(factored, shape, dtype, storage, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 1e9 if factored else 0)
    A, y = collinear(*shape, dtype)
    result = ridge_problem(STORAGES[storage](A), y, 0.01).solve(tol=1e-9)
    assert "newton" in result.measures
    assert_close(result.x, ridge(A, y, 0.01), 1e-6)


@pytest.mark.parametrize("factored", [False, True])
def test_lasso_on_a_standardised_sparse_matrix(factored, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 1e9 if factored else 0)
    rng = np.random.default_rng(0)
    X = normal(rng, (90, 120)) * (rng.random((90, 120)) < 0.2)
    centres, scales, y = normal(rng, 120) / 4, rng.uniform(0.5, 2, 120), normal(rng, 90)
    A = Standardised(fg.prepare(STORAGES["csr"](X)), centres, scales)
    models = fg.priors.Laplace(rate=2), fg.likelihoods.Gaussian(y, var=1)
    x = fg.solve(A, *models, method="convex", **OPTIONS).x
    assert datasets.lasso_gap((X - centres) * scales, y, 2, x) < 1e-8


@pytest.mark.parametrize("is_logistic", [False, True])
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize("factored", [False, True])
def test_newton_goes_on_under_another_ridge(factored, shape, is_logistic, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 1e9 if factored else 0)
    rng, (m, n) = np.random.default_rng(0), shape
    X, y = normal(rng, shape), np.sign(normal(rng, m))
    likelihood = fg.likelihoods.Logistic(y) if is_logistic else fg.likelihoods.Gaussian(y, var=1)
    A = fg.prepare(X)
    objective = Objective(A, likelihood, Penalty(l2=1.0), np.zeros(n))
    newton = Newton(objective, Products(A), Request(marginals=True, error=0.01))
    point = newton.point_at(np.zeros(n))
    for l2 in (30.0, 0.3, 3.0):
        point = newton.change_ridge(point, np.full(n, l2))
        for _ in range(15):
            point = newton.step(point)
        z = X @ point.x
        slopes = -y * expit(-y * z) if is_logistic else z - y
        weights = expit(z) * expit(-z) if is_logistic else np.ones(m)
        assert_close(X.T @ slopes, -l2 * point.x, 1e-8)
    covariance = np.linalg.inv(X.T * weights @ X + l2 * np.eye(n))
    assert_close(newton.system.variances(), covariance.diagonal(), 1e-7 if factored else 0.1)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
@pytest.mark.parametrize("factored", [False, True])
def test_ridge_with_empty_columns(factored, shape, storage, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 1e9 if factored else 0)
    A, y = collinear(*shape)
    A[:, ::7] = 0
    result = ridge_problem(STORAGES[storage](A), y, 0.01).solve(method="convex", tol=1e-9)
    assert_close(result.x, ridge(A, y, 0.01), 1e-6)


def test_basis_pursuit():
    A, y = collinear(30, 80)
    result = fg.solve(A, fg.priors.Laplace(rate=1), fg.likelihoods.Gaussian(y, var=0), mode="map")
    best = scipy.optimize.linprog(np.ones(160), A_eq=np.c_[A, -A], b_eq=y)
    assert_close(A @ result.x, y, 1e-5)
    assert np.abs(result.x).sum() == pytest.approx(best.fun, rel=1e-4)
