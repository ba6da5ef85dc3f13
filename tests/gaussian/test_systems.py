"""The contract of the three Gaussian systems, against dense NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp.gaussian import CholeskySystem, IterativeSystem, Request, SpectralSystem
from fastgamp.matrices import Kronecker, Meter, Products
from tests.support.problems import assert_close, normal

SYSTEMS = [CholeskySystem, SpectralSystem, IterativeSystem]
STORAGES = {"dense": np.asarray, "csr": scipy.sparse.csr_array, "operator": aslinearoperator}
SHAPES = [(40, 15), (15, 40)]
ERROR = 0.02  # of a probed standard deviation
REQUEST = Request(marginals=True, error=ERROR)


def every_system(test):
    cases = [("dense", float), ("csr", float), ("operator", float), ("dense", complex)]
    test = pytest.mark.parametrize(("storage", "dtype"), cases)(test)
    test = pytest.mark.parametrize("shape", SHAPES, ids=["tall", "wide"])(test)
    return pytest.mark.parametrize("kind", SYSTEMS)(test)


def posed(kind, shape, storage, dtype, request=REQUEST):
    """A system that has been updated before, its matrix, and its dense covariance."""
    rng, (m, n) = np.random.default_rng(0), shape
    A = (normal(rng, shape, dtype) + normal(rng, (m, 1))) * (rng.random(shape) < 0.6) / 4
    system = kind(Products(fg.prepare(STORAGES[storage](A))), request)
    system.update(np.ones(m), np.ones(n)).column_cavities()
    W, prior = rng.uniform(0.5, 2, m), rng.uniform(0.5, 2, n)
    return system.update(W, prior), A, np.linalg.inv(A.conj().T * W @ A + np.diag(prior))


@every_system
def test_solves(kind, shape, storage, dtype):
    system, A, covariance = posed(kind, shape, storage, dtype)
    rng, tol = np.random.default_rng(1), 1e-11 if kind.is_exact else 1e-2
    b, row_input = normal(rng, (5, shape[1]), dtype), normal(rng, (5, shape[0]), dtype)
    assert_close(system.solve(b), b @ covariance.T, tol)
    assert_close(system.solve(b[0]), covariance @ b[0], tol)
    s, x = system.solve_jointly(row_input, b)
    assert_close(s / system.row_precision - x @ A.T, row_input, tol)
    assert_close(s @ A.conj() + system.prior_precision * x, b, 3 * tol)
    assert system.is_resolved()


@every_system
def test_marginals(kind, shape, storage, dtype):
    system, A, covariance = posed(kind, shape, storage, dtype)
    tol = 1e-10 if kind.is_exact else 10 * ERROR  # five standard errors of a variance
    W, variances = system.row_precision, covariance.diagonal().real
    leverages = W * (A @ covariance @ A.conj().T).diagonal().real
    left_out = []
    for row, weight in zip(A, W, strict=True):
        precision = np.linalg.inv(covariance) - weight * np.outer(row.conj(), row)
        left_out.append((row @ np.linalg.solve(precision, row.conj())).real)
    np.testing.assert_allclose(system.variances(), variances, tol)
    np.testing.assert_allclose(system.leverages(), leverages, tol)
    np.testing.assert_allclose(system.row_cavities(), left_out, 1.5 * tol)
    cavities = 1 / variances - system.prior_precision
    np.testing.assert_allclose(system.column_cavities(), cavities, 1.5 * tol)
    expected = leverages.sum(), min(shape) - leverages.sum()
    np.testing.assert_allclose(system.degrees_of_freedom(), expected, tol / 3)


@every_system
def test_draws(kind, shape, storage, dtype):
    system, _, covariance = posed(kind, shape, storage, dtype)
    draws = system.draw(np.random.default_rng(1), 2000)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert np.abs(whitened @ whitened.conj().T / 2000 - np.eye(shape[1])).max() < 0.12


@pytest.mark.parametrize("shape", [(40, 15), (15, 40), (700, 600)])
@pytest.mark.parametrize("kind", SYSTEMS)
def test_precisions_that_keep_their_profiles(kind, shape):
    rng, (m, n) = np.random.default_rng(0), shape
    A, b = normal(rng, shape) / m**0.5, normal(rng, n)
    rows, columns = rng.uniform(0.5, 2, m), rng.uniform(0.5, 2, n)
    request = REQUEST._replace(profiles=(rows, columns))
    system = kind(Products(fg.prepare(A)), request)
    is_probed = m > 100 and not kind.is_exact
    for factor in (0.1, 30):
        data = A.T * (factor * rows) @ A
        covariance = np.linalg.inv(data + np.diag(3 / columns))
        system.update(factor * rows, 3 / columns)
        assert_close(system.solve(b), covariance @ b, 1e-6)
        determined = system.degrees_of_freedom().determined
        assert determined == pytest.approx(np.sum(covariance * data), 0.03 if is_probed else 1e-9)


@pytest.mark.parametrize("storage", ["dense", "operator"])
@pytest.mark.parametrize("kind", [CholeskySystem, IterativeSystem])
def test_the_tied_classes_of_a_multinomial(kind, storage):
    rng, k = np.random.default_rng(0), 3
    single, shares = normal(rng, (20, 6)), rng.dirichlet(3 * np.ones(k), 20)
    W = scipy.linalg.block_diag(*(np.diag(p) - np.outer(p, p) for p in shares))
    A, b = np.kron(single, np.eye(k)), normal(rng, 6 * k)
    covariance = np.linalg.inv(A.T @ W @ A + np.eye(6 * k))
    matrix = Kronecker(fg.prepare(STORAGES[storage](single)), k, Meter())
    system = kind(Products(matrix), REQUEST._replace(classes=k))
    system.update(W.diagonal().copy(), np.ones(6 * k), shares.ravel())
    tol = 1e-10 if kind.is_exact else 10 * ERROR
    assert_close(system.solve(b), covariance @ b, tol / 10)
    np.testing.assert_allclose(system.variances(), covariance.diagonal(), tol)
    assert_close(system.leverages(), (W @ A @ covariance @ A.T).diagonal(), tol)
    assert_close(np.cov(system.draw(rng, 4000).T), covariance, 0.12)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", [CholeskySystem, IterativeSystem])
def test_a_row_without_weight_is_only_predicted(kind, shape):
    system, A, _ = posed(kind, shape, "dense", float)
    W, prior = np.r_[0.0, system.row_precision[1:]], system.prior_precision
    covariance = np.linalg.inv(A.T * W @ A + np.diag(prior))
    system.update(W, prior)
    tol = 1e-10 if kind.is_exact else 10 * ERROR
    assert system.row_cavities()[0] == pytest.approx(A[0] @ covariance @ A[0], tol)
    np.testing.assert_allclose(system.variances(), covariance.diagonal(), tol)
