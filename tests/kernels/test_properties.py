"""Properties that hold for any shape, sparsity pattern, storage form and thread count."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import fastgamp as fg
from fastgamp.kernels.memory import Caches
from fastgamp.kernels.planes import Layout
from fastgamp.matrices import sparse, sparse_plan
from fastgamp.matrices.sweep import SweepBuffers
from tests.support import paper
from tests.support.problems import assert_close, assert_finite, normal, ridge, ridge_problem

pytestmark = pytest.mark.usefixtures("small_chunks")

forms = st.sampled_from([np.asarray, np.asfortranarray, sp.csr_array, sp.csc_matrix, sp.coo_array])
thread_counts = st.integers(1, 5)


@st.composite
def matrices(draw, longest=70, dtypes=(np.float64, np.complex128)):
    m, n = draw(st.integers(1, longest)), draw(st.integers(1, longest))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    i, j = np.ogrid[:m, :n]
    chance = draw(
        st.sampled_from(
            [1, 0.3, 0.03, 0, abs(i - j) < 2, i == m - 1, j == 0, 3 / (i + 1) / (j + 1)]
        )
    )
    return normal(rng, (m, n), draw(st.sampled_from(dtypes))) * (rng.random((m, n)) < chance)


@settings(max_examples=300)
@given(
    A=matrices(700, (np.float64, np.float32, np.complex128)),
    form=forms,
    planned=thread_counts,
    threads=thread_counts,
    cache=st.sampled_from([1 << 8, 1 << 12, 1 << 20]),
)
def test_a_sweep_is_the_four_products(A, form, planned, threads, cache):
    rng = np.random.default_rng(0)
    parts = 1 + np.iscomplexobj(A)
    buffers = SweepBuffers.zeros(A.shape, Layout(np.iscomplexobj(A)), threads)
    buffers.x[:], buffers.s[:] = normal(rng, buffers.x.shape), normal(rng, buffers.s.shape)
    with pytest.MonkeyPatch.context() as patch:
        for module in (sparse, sparse_plan):
            patch.setattr(module, "caches", lambda: Caches(cache // 4, cache, 4 * cache))
        sweep = fg.prepare(form(A), threads=planned).sweep(buffers)
    for stage in (sweep.rows, sweep.columns) * 2:  # a second sweep must not add to the first
        stage()

    def joined(planes):
        return np.array([1, 1j][:parts]) @ planes[:parts]

    tolerance, S = 300 * np.finfo(A.dtype).eps, np.abs(A) ** 2
    for actual, matrix, vector in [
        (joined(buffers.Ax), A, joined(buffers.x)),
        (joined(buffers.AHs), A.conj().T, joined(buffers.s)),
        (buffers.Ax[-1], S, buffers.x[-1]),
        (buffers.AHs[-1], S.T, buffers.s[-1]),
    ]:
        assert np.all(abs(actual - matrix @ vector) <= tolerance * (abs(matrix) @ abs(vector)))


@given(
    A=matrices(), form=forms, threads=thread_counts, scalar=st.booleans(), theta=st.floats(0.1, 1)
)
def test_iterates_match_the_paper(A, form, threads, scalar, theta):
    m, n = A.shape
    A[np.arange(max(m, n)) % m, np.arange(max(m, n)) % n] = (
        1  # its form allows no empty row or column
    )
    y = normal(np.random.default_rng(1), m, A.dtype)
    models = fg.priors.BernoulliGaussian(rate=0.4, var=1), fg.likelihoods.Gaussian(y, var=0.5)
    stepsize = "scalar" if scalar else "vector"
    result = fg.solve(
        form(A), *models, stepsize=stepsize, damping=theta, max_iter=3, tol=0, threads=threads
    )
    denoisers = paper.bernoulli_gaussian(0.4, 0, 1), paper.gaussian_noise(y, 0.5)
    *_, expected = itertools.islice(paper.gamp(A, *denoisers, 0, 0.4, theta, theta, scalar), 3)
    assert_close(result.state.x, expected.x, 1e-10)
    assert_close(result.state.s, expected.s, 1e-10)


@given(
    A=matrices(), form=forms, threads=thread_counts, stepsize=st.sampled_from(["vector", "scalar"])
)
def test_gaussian_models_give_ridge_regression(A, form, threads, stepsize):
    y = normal(np.random.default_rng(1), len(A), A.dtype)
    result = ridge_problem(form(A), y, 0.5).solve(stepsize=stepsize, tol=1e-10, threads=threads)
    assert_finite(result)
    assert_close(result.x, ridge(A, y, 0.5), 1e-7)
