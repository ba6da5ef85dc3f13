"""The contract of the three Gaussian systems, against dense NumPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import fastgamp as fg
from fastgamp.gaussian import CholeskySystem, IterativeSystem, Request, SpectralSystem, traces
from fastgamp.gaussian.classes import Contrasts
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


def test_contrasts_are_a_kronecker_product():
    rng, contrasts = np.random.default_rng(0), scipy.linalg.helmert(4)
    single = normal(rng, (7, 5))
    A, matrix = np.kron(single, contrasts.T), Contrasts(fg.prepare(single), contrasts)
    x, s = normal(rng, (15, 2)), normal(rng, (2, 28))
    assert_close(matrix @ x, A @ x, 1e-13)
    assert_close(s @ matrix, s @ A, 1e-13)
    squares = np.kron(single**2, np.full((4, 3), np.mean(contrasts**2)))
    assert_close(matrix.times(x[:, 0], squared=True), squares @ x[:, 0], 1e-13)
    assert_close(matrix.adjoint_times(s, squared=True), s @ squares, 1e-13)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize(("m", "n", "group_count"), [(300, 120, 2), (120, 300, 1), (120, 300, 2)])
@pytest.mark.parametrize("kind", [CholeskySystem, IterativeSystem])
def test_groups_have_their_degrees_of_freedom(kind, m, n, group_count, k, monkeypatch):
    monkeypatch.setattr(traces, "MAX_PROBES", 100)  # which leaves 10,000 entries, or 1.4%
    rng = np.random.default_rng(0)
    single = np.c_[normal(rng, (m, n - 1)) / n**0.5, np.ones(m)]
    groups = np.append(np.arange(n - 1) % group_count, -1)
    if k == 1:
        contrasts, ties = np.ones((1, 1)), None
        blocks = rng.uniform(0.5, 2, (m, 1, 1))
        matrix = fg.prepare(single)
    else:
        contrasts, ties = scipy.linalg.helmert(k), rng.dirichlet(3 * np.ones(k), m)
        blocks = np.array([np.diag(p) - np.outer(p, p) for p in ties])
        matrix = Contrasts(fg.prepare(single), contrasts)
    A, W = np.kron(single, contrasts.T), scipy.linalg.block_diag(*blocks)
    system = kind(Products(matrix), Request(marginals=True, groups=groups, classes=k))
    row_precision, lost_shares = W.diagonal().copy(), rng.uniform(0.3, 1, m)
    for factor in (1, 0.3):
        prior = np.repeat(np.array([factor, 2, 1e-10])[groups], len(contrasts))
        system.update(row_precision, prior, ties)
        covariance = np.linalg.inv(A.T @ W @ A + np.diag(prior))
        shares = (1 - prior * covariance.diagonal()).reshape(n, -1).sum(axis=1)
        expected = [shares[groups == group].sum() for group in [*range(group_count), -1]]
        np.testing.assert_allclose(system.group_dofs(), expected, 1e-8 if kind.is_exact else 0.05)

    # A row's variance is its mean under the row's block, and loses that block's typical precision.
    leverages = (W @ A @ covariance @ A.T).diagonal().reshape(m, k).sum(axis=1)
    block_traces = np.trace(blocks, axis1=1, axis2=2)
    typical = np.sum(blocks**2, axis=(1, 2)) / block_traces
    expected = 1 / (block_traces / leverages - lost_shares * typical)
    assert_close(system.left_out_variances(lost_shares), expected, 1e-8 if kind.is_exact else 0.1)
