"""Relaxed belief propagation, against its definition and against exact answers."""

import numpy as np
import pytest
import scipy.sparse

import fastgamp as fg
from benchmarks.problems import Problem
from fastgamp import likelihoods, priors
from fastgamp.methods import bp
from tests.support.problems import assert_close, normal, ridge, ridge_problem


def short_rows(m, n, per_row, rng, dtype=float):
    entries = normal(rng, m * per_row, dtype), rng.integers(n, size=m * per_row)
    A = scipy.sparse.csr_array((*entries, np.arange(m + 1) * per_row), (m, n))
    A.sum_duplicates()
    return A


def by_definition(A, y, noise, rate, var):
    """All messages at once, with the spike and slab written out."""
    parts, S = 1 + np.iscomplexobj(y), abs(A) ** 2

    def denoise(h, precision):
        slab = 1 / (1 / var + precision)
        odds = np.log(rate / (1 - rate)) + parts / 2 * (np.log(slab / var) + slab * abs(h) ** 2)
        active = (1 + np.tanh(odds / 2)) / 2
        return active * slab * h, active * slab * (1 + (1 - active) * slab * abs(h) ** 2)

    u, v = 0 * A, rate * var + 0 * S
    for _ in range(300):
        weight = 1 / (noise + (S * v).sum(1, keepdims=True) - S * v)
        h, precision = A.conj() * weight * ((y - (A * u).sum(1))[:, None] + A * u), S * weight
        new = denoise(h.sum(0) - h, precision.sum(0) - precision)
        u, v = (u + new[0]) / 2, (v + new[1]) / 2
    return denoise(h.sum(0), precision.sum(0))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_fixed_point_is_that_of_the_definition(dtype, threads, monkeypatch):
    monkeypatch.setattr(bp, "MIN_BATCH_CHUNK", 1)
    rng = np.random.default_rng(0)
    A, var = short_rows(80, 60, 6, rng, dtype), np.append(np.ones(25), np.linspace(1, 2, 35))
    y = A @ (normal(rng, 60, dtype) * (rng.random(60) < 0.2)) + normal(rng, 80, dtype) / 2
    halves = (priors.BernoulliGaussian(rate=0.2, var=slab) for slab in (1, var[25:]))
    prior = priors.Blocks(list(zip((25, 35), halves, strict=True)))
    noise = likelihoods.Gaussian(y, var=0.25)
    result = fg.solve(A, prior, noise, method="bp", tol=1e-11, threads=threads)
    x, x_var = by_definition(A.toarray(), y, 0.25, 0.2, var)
    assert_close(result.x, x, 1e-7)
    assert_close(result.x_var, x_var, 1e-7)


def test_a_tree_is_solved_exactly_with_a_flat_entry_and_a_masked_row():
    rng, n = np.random.default_rng(0), 40
    A = np.eye(n) + np.diag(rng.uniform(0.5, 1, n - 1), 1)
    y, seen = normal(rng, n), np.arange(n) != 20
    prior = priors.Blocks([(1, priors.Uniform()), (n - 1, priors.Gaussian(var=1))])
    noise = likelihoods.Masked(likelihoods.Gaussian(y, var=1), seen)
    result = fg.solve(scipy.sparse.csr_array(A), prior, noise, method="bp", tol=1e-9)
    covariance = np.linalg.inv(A[seen].T @ A[seen] + np.diag(np.arange(n) > 0))
    assert_close(result.x, covariance @ A[seen].T @ y[seen], 1e-5)
    assert_close(result.x_var, covariance.diagonal(), 1e-5)


def test_a_checkpoint_resumes_on_another_count_of_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(bp, "MIN_BATCH_CHUNK", 1)
    rng = np.random.default_rng(0)
    problem = Problem.on(short_rows(200, 100, 8, rng), rng, snr_db=10)
    problem.solve(method="bp", threads=2, checkpoint=tmp_path / "run", max_iter=2, tol=0)
    resumed = problem.solve(method="bp", threads=1, checkpoint=tmp_path / "run")
    assert_close(resumed.x, problem.solve(method="bp", threads=2).x, 1e-12)


def test_long_columns_keep_a_ridges_means():
    rng = np.random.default_rng(0)
    A, y = short_rows(400, 30, 4, rng), normal(rng, 400)
    assert np.diff(A.tocsc().indptr).min() >= bp.LONG_COLUMN
    assert_close(ridge_problem(A, y, 1).solve(method="bp", tol=1e-11).x, ridge(A, y, 1), 1e-9)


def test_short_rows_are_solved_soon_and_honestly():
    rng = np.random.default_rng(0)
    problem = Problem.on(short_rows(4000, 8000, 20, rng), rng, snr_db=20)
    result = problem.solve(tol=1e-3)
    assert (result.method, result.converged) == ("bp", True)
    assert result.n_sweeps <= 60
    assert 0.7 < result.x_var.sum() / np.sum((result.x - problem.x) ** 2) < 1.4
    assert problem.solve(init=result, tol=1e-3).method == "bp"


def test_where_it_misses_the_data_it_warns_or_gives_way():
    rng = np.random.default_rng(0)
    problem = Problem.on(short_rows(4000, 8000, 10, rng), rng, snr_db=20)
    with pytest.warns(fg.AccuracyWarning, match="Belief propagation converged, but"):
        alone = problem.solve(method="bp", tol=1e-2)
    solver = fg.Solver(problem.A, problem.prior, problem.likelihood, tol=1e-2, max_iter=300)
    while solver.status is None:
        solver.step()
    assert solver.result().method == "gibbs"
    assert problem.error(solver.result().x) < problem.error(alone.x)


def test_a_mixed_model_learns_its_variances():
    rng, m, sizes = np.random.default_rng(0), 12_000, (1500, 1500, 1)
    levels = [rng.integers(size, size=m) for size in sizes]
    A = scipy.sparse.hstack([scipy.sparse.csr_array((np.ones(m), (range(m), k))) for k in levels])
    effects = np.r_[normal(rng, 1500) * 0.5, normal(rng, 1500), 3]
    models = priors.Gaussian(), priors.Gaussian(), priors.Uniform()
    prior = priors.Blocks(list(zip(sizes, models, strict=True)))
    result = fg.solve(A, prior, likelihoods.Gaussian(A @ effects + normal(rng, m)))
    learned = [part.var for _, part in result.prior.blocks[:2]] + [result.likelihood.var]
    assert result.method == "evidence"
    np.testing.assert_allclose([*learned, result.x[-1]], [0.25, 1, 1, 3], rtol=0.15)
