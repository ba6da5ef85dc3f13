"""The pool runs every chunk once, in the order of the stages, whoever else is using it."""

from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import fastgamp as fg
from fastgamp.kernels import parallel, pool, vectors
from fastgamp.kernels.jit import jit
from fastgamp.kernels.task import Task
from fastgamp.linalg import blas
from fastgamp.matrices.csr import in_format
from tests.support.problems import sparse_recovery


@jit
def pass_on(chunk, start, stop, cells):
    """In each stage, set a chunk's cell from all the cells of the stage before."""
    for stage in range(start, stop):
        cells[stage + 1, chunk] += (cells[stage].sum() * (chunk + 1) + 1) % 1009


@jit
def fail_in(chunk, start, stop, failing, visits):
    visits[chunk] += 1
    if chunk == failing:
        raise KeyError("this chunk")


def passed_on(chunks, threads, stages=2000):
    cells = np.zeros((stages + 1, chunks), np.int64)
    parallel.over_stages(Task(pass_on, cells), stages, chunks, threads)()
    return cells[-1]


def expected(chunks, stages=2000):
    cells = np.zeros(chunks, np.int64)
    for _ in range(stages):
        cells = (cells.sum() * np.arange(1, chunks + 1) + 1) % 1009
    return cells


@pytest.fixture
def many_workers(monkeypatch):
    """A pool of six threads, however few cores there are, so that they often lose theirs."""
    monkeypatch.setattr(pool, "_mailboxes", np.zeros((6, 16), np.int64))
    monkeypatch.setattr(pool, "_workers", [])
    monkeypatch.setattr(pool, "_numba_threads", lambda: 6)


@pytest.mark.usefixtures("many_workers")
@pytest.mark.parametrize(("chunks", "threads"), [(1, 2), (2, 1), (2, 2), (7, 3), (6, 6), (5, 9)])
def test_no_stage_begins_before_the_last_has_ended(chunks, threads):
    np.testing.assert_array_equal(passed_on(chunks, threads), expected(chunks))


def test_callers_on_several_threads_share_the_pool():
    with ThreadPoolExecutor(4) as callers:
        found = list(callers.map(passed_on, [3] * 40, [2] * 40))
    np.testing.assert_array_equal(found, [expected(3)] * 40)


def test_the_caller_takes_back_what_no_worker_begins(monkeypatch):
    monkeypatch.setattr(pool, "_mailboxes", np.zeros((2, 16), np.int64))
    monkeypatch.setattr(pool, "_hire", lambda count: None)
    np.testing.assert_array_equal(passed_on(4, 2), expected(4))


@pytest.mark.parametrize("failing", range(3))
def test_an_exception_ends_the_stages_and_frees_the_pool(failing):
    visits = np.zeros(3, np.int64)
    with pytest.raises(KeyError, match="this chunk"):
        parallel.over_stages(Task(fail_in, failing, visits), 10, 3, 2)()
    assert visits.max() == 1
    assert pool._mailboxes[0, pool.STATE] == pool.IDLE
    np.testing.assert_array_equal(passed_on(2, 2), expected(2))


def test_a_busy_pool_changes_no_bit(monkeypatch):
    problem = sparse_recovery(300, 500)
    free = problem.solve(threads=2).x
    monkeypatch.setattr(pool, "_mailboxes", np.full((2, 16), pool.TAKEN))
    np.testing.assert_array_equal(problem.solve(threads=2).x, free)


@pytest.mark.parametrize("threads", [1, 3])
def test_mapped_items_come_in_order_under_the_callers_settings(threads):
    with np.errstate(divide="ignore"):
        inverses = list(parallel.mapped(np.reciprocal, np.arange(8.0), threads, each=1e9))
    np.testing.assert_array_equal(inverses, [np.inf, *(1 / np.arange(1, 8))])


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("shape", [(1001,), (3, 1001)])
def test_shared_passes_over_vectors_are_numpys(shape):
    first, second = np.random.default_rng(0).standard_normal((2, *shape))
    weights = np.linspace(0, 1, 1001)
    for each in (weights, None):
        expected = np.sum(first * second * (1 if each is None else each), axis=-1)
        np.testing.assert_allclose(vectors.weighted_dots(first, second, each, 3), expected)
    vectors.copy_into(first, second, 3)
    np.testing.assert_array_equal(first, second)


@pytest.mark.usefixtures("small_chunks")
def test_a_denoiser_on_threads_gives_its_own_outputs():
    rng = np.random.default_rng(0)
    p, y, weights = rng.standard_normal(1001), rng.random(1001) < 0.5, rng.integers(2, size=1001)
    likelihood = fg.likelihoods.Probit(y, var=1, weights=weights)
    shared = likelihood.evaluate_on_threads("mmse", p, p * p, 1e-16, threads=3)
    np.testing.assert_allclose(shared, likelihood.evaluate("mmse", p, p * p), rtol=1e-13)


@pytest.mark.usefixtures("many_workers")
@pytest.mark.parametrize("dtype", [np.uint8, complex])
@pytest.mark.parametrize(("given", "wanted"), [("csr", "csc"), ("csc", "csr"), ("coo", "csr")])
def test_a_shared_change_of_format_is_scipys(given, wanted, dtype):
    rng = np.random.default_rng(0)
    entries = rng.integers(3, size=(900, 700)) * (1 + 2j if dtype is complex else 1)
    entries[::7] = entries[:, ::5] = entries[-50:] = 0
    A = scipy.sparse.coo_array(entries.astype(dtype)).asformat(given)
    assert parallel.chunk_count(A.nnz, 6) > 2

    found, reference = in_format(A, wanted, threads=6), A.asformat(wanted)
    assert (found.format, found.shape, found.dtype) == (wanted, A.shape, A.dtype)
    for name in "indptr", "indices", "data":
        np.testing.assert_array_equal(getattr(found, name), getattr(reference, name))


def test_slopes_take_only_the_threads_that_are_allowed(monkeypatch):
    shared = Mock(wraps=pool.shared)
    monkeypatch.setattr(pool, "shared", shared)
    rng = np.random.default_rng(0)
    z, y = rng.standard_normal(50_001), rng.integers(2, size=50_001)
    likelihood = fg.likelihoods.Logistic(y)

    alone = likelihood.slopes(z)
    assert not shared.called
    with blas.limited(3):
        together = likelihood.slopes(z)
    assert shared.called
    for gradient, curvature in alone, together:
        np.testing.assert_allclose(gradient, expit(z) - y, atol=1e-14)
        np.testing.assert_allclose(curvature, expit(z) * expit(-z), atol=1e-14)
