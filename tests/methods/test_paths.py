"""A path of penalties reuses its work, which changes no bit, and any count of threads is right."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit

import fastgamp as fg
from fastgamp.gaussian import cost
from fastgamp.kernels import bands
from fastgamp.methods.convex import builder, columns
from fastgamp.methods.convex.columns import SparseColumns
from fastgamp.methods.convex.hessians import SparseHessian
from fastgamp.methods.convex.penalties import NonsmoothPenalty
from tests.support.problems import assert_close, normal

pytestmark = pytest.mark.usefixtures("small_chunks")

SHARES = np.geomspace(0.8, 0.02, 6)


def sparse_matrix(m, n, dtype=float, seed=0):
    """Columns that are from nearly full to empty."""
    rng = np.random.default_rng(seed)
    is_stored = rng.random((m, n)) < 0.9 / (1 + rng.permutation(n) / 4)
    is_stored[:, 3] = False
    values = rng.integers(1, 9, (m, n)) if dtype is np.uint8 else normal(rng, (m, n), dtype)
    return sp.csr_array((is_stored * values).astype(dtype))


class PathProblem:
    def __init__(self, is_logistic, size):
        rng = np.random.default_rng(1)
        self.X = X = sparse_matrix(2500, 900)
        z = X @ (normal(rng, 900) * (rng.random(900) < 0.1)) + rng.logistic(size=2500)
        self.y = 1.0 * (z > 0) if is_logistic else z
        self.mean = expit if is_logistic else np.positive
        self.likelihood = (
            fg.likelihoods.Logistic(self.y) if is_logistic else fg.likelihoods.Gaussian(z, var=1)
        )
        self.groups = rng.permutation(900) // size
        self.size = size
        self.rates = SHARES * self.norms(self.gradient(np.zeros(900))).max()

    def norms(self, x):
        return np.sqrt(np.bincount(self.groups, x * x))[self.groups]

    def gradient(self, x):
        return (self.mean(self.X @ x) - self.y) @ self.X

    def solve(self, matrix_for_step, **options):
        results = [None]
        for rate in self.rates:
            prior = fg.priors.GroupLasso(groups=self.groups, rate=rate)
            if self.size == 1:
                prior = fg.priors.Laplace(rate=rate)
            A = matrix_for_step()
            results.append(
                fg.solve(A, prior, self.likelihood, mode="map", init=results[-1], **options)
            )
        return results[1:]

    def assert_optimal(self, results):
        for rate, result in zip(self.rates, results, strict=True):
            gradient, norms = self.gradient(result.x), self.norms(result.x)
            is_free = norms > 0
            assert_close(gradient[is_free], -rate * result.x[is_free] / norms[is_free], 1e-5)
            assert np.all(self.norms(gradient)[~is_free] <= rate * (1 + 1e-5))


MODELS = pytest.mark.parametrize(
    ("is_logistic", "size"), [(False, 1), (True, 1), (False, 3), (True, 3)]
)


@MODELS
@pytest.mark.parametrize("threads", [1, 3])
def test_reuse_spares_sweeps_and_changes_no_bit(is_logistic, size, threads, monkeypatch):
    monkeypatch.setattr(builder, "WHOLE_GRAM_PASSES", 0)
    problem = PathProblem(is_logistic, size)
    A = fg.prepare(problem.X, threads=threads)
    reusing = problem.solve(lambda: A, threads=threads)
    afresh = problem.solve(lambda: fg.prepare(problem.X, threads=threads), threads=threads)
    again = problem.solve(lambda: A, threads=threads)
    problem.assert_optimal(reusing)
    for other in (afresh, again):
        np.testing.assert_array_equal([each.x for each in other], [each.x for each in reusing])
    assert all(
        new.n_sweeps < old.n_sweeps for new, old in zip(reusing[1:], afresh[1:], strict=True)
    )


@MODELS
def test_a_working_set_that_is_not_written_out(is_logistic, size, monkeypatch):
    monkeypatch.setattr(cost, "MEMORY_BUDGET", 0)
    monkeypatch.setattr(columns, "ENTRIES_PER_BAND", 1)
    problem = PathProblem(is_logistic, size)
    A = fg.prepare(problem.X)
    problem.assert_optimal(problem.solve(lambda: A, threads=3))


def test_what_other_data_have_left_is_not_used(monkeypatch):
    monkeypatch.setattr(builder, "WHOLE_GRAM_PASSES", 0)
    X = sparse_matrix(400, 300)
    rng = np.random.default_rng(0)
    A = fg.prepare(X)
    start = fg.State(x=normal(rng, 300) * (rng.random(300) < 0.1))
    for var in (1.0, 2.0, 1 + rng.random(400), 1 + rng.random(400)):
        models = fg.priors.Laplace(rate=3), fg.likelihoods.Gaussian(normal(rng, 400), var=var)
        for max_iter in (0, 100):
            options = {"mode": "map", "init": start, "max_iter": max_iter, "tol": 0}
            found, expected = (fg.solve(each, *models, **options).x for each in (A, X))
            np.testing.assert_array_equal(found, expected)


def test_only_a_matrix_that_the_caller_has_prepared_keeps_anything():
    X = sparse_matrix(400, 300)
    models = fg.priors.Laplace(rate=3), fg.likelihoods.Gaussian(np.ones(400), var=1)
    result = fg.solve(X, *models, mode="map")
    assert not result._audit.held.restored().A.memo

    A = fg.prepare(X)
    size = len(pickle.dumps(A))
    fg.solve(A, *models, mode="map")
    assert A.memo
    assert len(pickle.dumps(A)) < size + 1000
    gc.disable()
    try:
        reference = weakref.ref(A)
        del A
        assert reference() is None
    finally:
        gc.enable()


def picked(dtype, threads, is_centred, m=2 * bands.PANEL_ROWS + 77):
    """Some columns, and the same as an array."""
    rng = np.random.default_rng(2)
    entries = sparse_matrix(m, 120, dtype).tocsc()
    places = rng.permutation(120)[:75]
    centring = (normal(rng, 75), 0.5 + rng.random(75)) if is_centred else None
    dense = 1.0 * entries[:, places].toarray()
    if centring:
        dense = (dense - centring[0]) * centring[1]
    return SparseColumns(entries, places, threads, centring), dense, rng.random(m)


FORMS = [(float, False), (np.uint8, False), (np.uint8, True), (complex, False)]


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("dtype", "is_centred"), FORMS)
def test_the_products_of_sparse_columns_are_numpys(dtype, is_centred, threads):
    sparse, C, weights = picked(dtype, threads, is_centred)
    x = normal(np.random.default_rng(0), 75, C.dtype.type)
    gram = C.conj().T @ (weights[:, None] * C)
    assert sparse.chunks == threads
    assert_close(sparse.times(x), C @ x, 1e-13)
    hessian = SparseHessian(gram.diagonal().real, np.zeros(75), sparse, weights)
    assert_close(hessian.times(x), gram @ x, 1e-12)
    for count in (1, 33, 75):
        assert_close(sparse.gram_rows(weights, count), gram[-count:], 1e-12)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("is_centred", [False, True])
def test_descent_in_bands_moves_one_column_after_another(is_centred, threads):
    sparse, C, weights = picked(np.uint8, threads, is_centred)
    rng = np.random.default_rng(0)
    ridge = 1 + rng.random(75)
    H = C.T @ (weights[:, None] * C) + np.diag(ridge)
    gradient = 100 * normal(rng, 75)
    penalty = NonsmoothPenalty(np.full(75, 30.0), np.full(75, -0.02), np.full(75, np.inf))

    expected = np.zeros(75)
    for j in [*range(75)] * 3:
        free = expected[j] - (gradient[j] + H[j] @ expected) / H[j, j]
        expected[j] = max(np.sign(free) * max(abs(free) - 30 / H[j, j], 0), -0.02)

    x, final_gradient = np.zeros(75), gradient.copy()
    hessian = SparseHessian(H.diagonal().copy(), ridge, sparse, weights)
    hessian.descend(x, final_gradient, penalty, goal=0.0, max_passes=3)
    assert_close(x, expected, 1e-10)
    assert_close(final_gradient, gradient + H @ x, 1e-10)
