"""A convex run that has converged is near the optimum, in any precision and conditioning."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import assert_close, normal


def rounding_operator(A):
    """Return an operator that works in A's precision, whatever it is given."""
    return LinearOperator(
        A.shape,
        lambda x: A @ x.astype(A.dtype),
        lambda s: A.conj().T @ s.astype(A.dtype),
        dtype=A.dtype,
    )


STORAGES = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "views": lambda A: fg.hstack([A[:, :2], fg.prepare(A.T.copy()).T[:, 2:]]),
    "operator": aslinearoperator,
    "rounding operator": rounding_operator,
}


def years(rng, m=300, n=4):
    """Return a table with an intercept and the year, and a z in which those two cancel."""
    A = np.c_[np.ones(m), rng.integers(2000, 2021, m), rng.normal(50, 10, (m, n - 2))]
    return A.astype(np.float32), 0.2 * (A[:, 1] - 2010)


def ill_conditioned(rng, shape, condition, dtype):
    """Return a matrix of this condition number, and measurements with noise at 80 dB."""
    rank = min(shape)
    U, V = (
        np.linalg.qr(normal(rng, (size, rank), np.result_type(dtype, float)))[0] for size in shape
    )
    A = (U * np.geomspace(1, 1 / condition, rank) @ V.conj().T).astype(dtype)
    z = A @ normal(rng, shape[1])
    var = 1e-8 * z.var()
    return A, likelihoods.Gaussian(z + var**0.5 * normal(rng, len(z)), var=var)


def newton_step(A, likelihood, x, prior_slope=0.0, prior_curvature=0.0):
    """Return the largest entry of an exact Newton step from x, in standard errors."""
    A = A.astype(np.result_type(A, float))
    slope, curvature = likelihood.slopes(A @ x)
    hessian = A.conj().T * curvature @ A + prior_curvature * np.eye(len(x))
    covariance = np.linalg.inv(hessian)
    step = covariance @ (A.conj().T @ slope + prior_slope)
    return np.max(abs(step) / np.sqrt(covariance.diagonal().real))


MEASUREMENTS = {
    "least squares": lambda z, rng: likelihoods.Gaussian(z + normal(rng, len(z)), var=1),
    "logistic": lambda z, rng: likelihoods.Logistic(z > rng.logistic(size=len(z))),
    "counts": lambda z, rng: likelihoods.Poisson(rng.poisson(np.exp(z))),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("rate", [0, 0.01])
@pytest.mark.parametrize("kind", MEASUREMENTS)
def test_a_table_with_an_intercept_and_the_year(kind, rate, storage):
    rng = np.random.default_rng(0)
    A, z = years(rng)
    likelihood = MEASUREMENTS[kind](z, rng)
    prior = priors.Laplace(rate=rate) if rate else priors.Uniform()
    result = fg.solve(STORAGES[storage](A), prior, likelihood, mode="map")
    assert result.converged
    assert result.x.dtype == np.float32
    assert newton_step(A, likelihood, result.x, rate * np.sign(result.x)) < 0.05


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(100, 20), (20, 100)])
def test_a_ridge_with_the_condition_number_ten_thousand(shape, dtype, storage):
    A, noise = ill_conditioned(np.random.default_rng(0), shape, 1e4, dtype)
    result = fg.solve(STORAGES[storage](A), priors.Gaussian(var=1), noise)
    assert result.converged
    assert newton_step(A, noise, result.x, result.x, 1.0) < 0.05


def test_conjugate_gradients_find_a_weak_direction_under_a_flat_prior():
    rng = np.random.default_rng(0)
    A, z = years(rng, m=3000, n=200)
    likelihood = MEASUREMENTS["logistic"](z, rng)
    result = fg.solve(aslinearoperator(A.astype(float)), priors.Uniform(), likelihood, mode="map")
    assert newton_step(A, likelihood, result.x) < 0.05


def test_an_ill_conditioned_complex_lasso():
    A, noise = ill_conditioned(np.random.default_rng(1), (100, 20), 1e4, complex)
    result = fg.solve(A, priors.Laplace(rate=1), noise, mode="map", max_iter=20)
    gradient = A.conj().T @ noise.slopes(A @ result.x)[0]
    assert_close(-2 * gradient, result.x / abs(result.x), 1e-4)


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
def test_what_rounding_keeps_out_of_reach_has_not_converged():
    rng = np.random.default_rng(0)
    A, _ = ill_conditioned(rng, (100, 10), 1e7, np.float32)
    noise = likelihoods.Gaussian(A @ normal(rng, 10), var=1e-20)
    assert fg.solve(rounding_operator(A), priors.Gaussian(var=1), noise).status == "stopped"


@pytest.mark.parametrize("storage", STORAGES)
def test_rounding_errors_do_not_fill_a_null_space(storage):
    rng = np.random.default_rng(0)
    A = np.tile(rng.standard_normal((100, 10), np.float32), 2)
    y = A @ normal(rng, 20) + normal(rng, 100)
    noise = likelihoods.Gaussian(y, var=1)
    result = fg.solve(STORAGES[storage](A), priors.Uniform(), noise, mode="map")
    assert result.converged
    assert_close(result.x, np.linalg.lstsq(A.astype(float), y)[0], 0.05)


def test_a_lasso_too_fine_for_gamp_in_single_precision_tells_similar_columns_apart():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1500, 700), np.float32)
    A[:, 1] = A[:, 0] + 1e-3 * A[:, 1]
    x = np.r_[3, 0, normal(rng, 698) * (rng.random(698) < 0.1)]
    noise = likelihoods.Gaussian(A @ x + 0.01 * normal(rng, 1500), var=1e-4)
    assert abs(fg.solve(A, priors.Laplace(rate=100), noise, mode="map").x - x).max() < 0.5


@pytest.mark.parametrize("storage", STORAGES)
def test_widened_products_have_double_precision_unless_an_operator_rounds(storage):
    rng = np.random.default_rng(0)
    A, _ = years(rng)
    matrix = fg.prepare(STORAGES[storage](A))
    widened = matrix.widened()
    if storage == "rounding operator":
        assert widened is matrix
        return
    x, s = normal(rng, 4), normal(rng, 300)
    assert_close(widened @ x, A @ x, 1e-14)
    assert_close(s @ widened, s @ A, 1e-13)
    assert (matrix @ x).dtype == np.float32
