"""With default damping the solver lands where independent methods do."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

import fastgamp as fg
from tests.support import peers
from tests.support.problems import STORAGES, assert_close, normal, ridge, ridge_problem

pytestmark = pytest.mark.parametrize("storage", STORAGES)
both_stepsizes = pytest.mark.parametrize("stepsize", ["vector", "scalar"])


@pytest.mark.parametrize(
    "name", ["gaussian_vector", "gaussian_scalar", "gaussian_complex", "probit_vector", "lasso_map"]
)
def test_toolbox_fixed_point(storage, name):
    with np.load(Path(__file__).parents[1] / "reference" / f"{name}.npz") as file:
        case = dict(file)
    if name == "lasso_map":
        prior, mode = fg.priors.Laplace(rate=case["rate"]), "map"
    else:
        prior, mode = fg.priors.BernoulliGaussian(rate=case["rate"], var=case["var"]), "mmse"
    noise = fg.likelihoods.Probit if name == "probit_vector" else fg.likelihoods.Gaussian
    result = fg.solve(
        STORAGES[storage](case["A"]),
        prior,
        noise(case["y"], var=case["noise_var"]),
        mode=mode,
        stepsize="scalar" if name == "gaussian_scalar" else "vector",
        tol=1e-9,
    )
    assert_close(result.x, case["x"].ravel(), 1e-6)
    assert_close(result.x_var, case["x_var"].ravel(), 1e-6)
    np.testing.assert_array_equal(result.x == 0, case["x"].ravel() == 0)


@both_stepsizes
@pytest.mark.parametrize("name", ["well1850", "illc1850", "young1c"])
def test_ridge_on_real_matrices(data, storage, name, stepsize):
    if name == "young1c":
        A = peers.mmread(data / "young1c.mtx")
        y, ratio = A @ normal(np.random.default_rng(0), 841, complex), 100
    else:
        A = peers.mmread(data / f"{name}.mtx.gz")
        y, ratio = peers.mmread(data / f"{name}_rhs1.mtx.gz").ravel(), 0.01
    stored = A.toarray() if storage == "dense" else A.tocsr()
    result = ridge_problem(stored, y, ratio).solve(stepsize=stepsize, tol=1e-9)
    assert_close(result.x, ridge(A, y, ratio), 1e-6)
    assert_close(result.z, A @ result.x, 1e-6)


@both_stepsizes
def test_logistic_regression_on_a9a(data, storage, stepsize):
    X, labels = load_svmlight_file(data / "a9a")
    var = 1.0

    def objective(w):
        return np.logaddexp(0, (1 - 2 * labels) * (X @ w)).sum() + w @ w / (2 * var)

    peer = peers.logistic(var, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    result = fg.solve(
        X.toarray() if storage == "dense" else X,
        fg.priors.Gaussian(var=var),
        fg.likelihoods.Logistic(labels),
        mode="map",
        stepsize=stepsize,
    )
    best = objective(peer.fit(X.toarray(), labels).coef_[0])
    assert objective(result.x) == pytest.approx(best, rel=1e-6)
