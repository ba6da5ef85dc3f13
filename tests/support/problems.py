"""Generated problems and small helpers that several test files share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.signal import lfilter
from scipy.special import ndtri

import fastgamp as fg

STORAGES = {"dense": np.asarray, "csr": scipy.sparse.csr_array}


class Problem(NamedTuple):
    A: np.ndarray
    prior: fg.priors.Prior
    likelihood: fg.likelihoods.Likelihood

    def solve(self, A=None, **options):
        return fg.solve(self.A if A is None else A, self.prior, self.likelihood, **options)


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = (values + 1j * rng.standard_normal(shape)) / np.sqrt(2)
    return values.astype(dtype)


def sparse_recovery(m=83, n=131, dtype=float, density=0.7, seed=0, noise_var=0.05):
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, n), dtype) * (rng.random((m, n)) < density)
    wide = np.result_type(dtype, float)
    x = normal(rng, n, wide) * (rng.random(n) < 0.15)
    y = A @ x + np.sqrt(noise_var) * normal(rng, m, wide)
    prior = fg.priors.BernoulliGaussian(rate=0.15, var=1)
    return Problem(A, prior, fg.likelihoods.Gaussian(y, var=noise_var))


def ridge_problem(A, y, ratio):
    return Problem(A, fg.priors.Gaussian(var=1), fg.likelihoods.Gaussian(y, var=ratio))


def ridge(A, y, ratio):
    A = A.toarray() if scipy.sparse.issparse(A) else A
    return np.linalg.solve(A.conj().T @ A + ratio * np.eye(A.shape[1]), A.conj().T @ y)


def assert_close(actual, expected, tolerance):
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def assert_finite(result):
    state, history = result.state, result.history
    arrays = result.x, result.x_var, result.z, result.z_var, state.x, state.x_var, state.s
    assert all(np.isfinite(array).all() for array in (*arrays, history.residual, history.damping))


def planted(m=300, n=120, seed=0):
    rng = np.random.default_rng(seed)
    X = (normal(rng, (m, n)) + 1) * (rng.random((m, n)) < 0.4)
    coef = np.where(np.arange(n) < 8, rng.choice([-2, 2], n), 0)
    return X, X @ coef + 3 + normal(rng, m), coef


def uneven_matrix(kind, shape, rng):
    """Columns that depend on each other as those of real tables do."""
    m, n = shape
    if kind == "words":
        frequencies = 1 / np.arange(1, n + 1)
        words = rng.choice(n, 30 * m, p=frequencies / frequencies.sum())
        return scipy.sparse.csr_array((np.ones(30 * m), (np.arange(30 * m) // 30, words)), shape)
    if kind == "factors":
        rank = rng.integers(2, 20)
        return normal(rng, (m, rank)) @ normal(rng, (rank, n)) / rank**0.5 + normal(rng, shape)
    neighbours = 1 - 10 ** rng.uniform(-2, -0.3)
    chains = lfilter([np.sqrt(1 - neighbours**2)], [1, -neighbours], normal(rng, (2, m, n)))
    if kind == "chain":
        return chains[0]
    return np.sum(chains < ndtri(rng.uniform(0.05, 0.5, n)), axis=0, dtype=float)  # genotypes
