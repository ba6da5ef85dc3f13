"""A y with several columns gives what its columns give one by one."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse.linalg

import fastgamp as fg
from fastgamp import likelihoods, priors
from tests.support.problems import STORAGES, assert_close, normal, ridge, ridge_problem
from tests.support.scenarios import assert_same

M, N, K = 90, 130, 3
SPIKE = priors.BernoulliGaussian(rate=0.15, var=1)


def measured(k=K, dtype=float, mean=0.0, y_dtype=None):
    rng = np.random.default_rng(0)
    A = (normal(rng, (M, N), dtype) + mean) * (rng.random((M, N)) < 0.7)
    x = normal(rng, (N, k), y_dtype or dtype) * (rng.random((N, k)) < np.linspace(0.04, 0.2, k))
    return A, A @ x + 0.2 * normal(rng, (M, k))


A, Y = measured()
NOISE = likelihoods.Gaussian(Y, var=0.04)


def assert_columns(joint, apart, tolerance=1e-9):
    for name in ("x", "x_var", "z", "z_var"):
        expected = np.transpose([getattr(each, name) for each in apart])
        assert_close(getattr(joint, name), expected, tolerance)
    assert_close(joint.state.s, np.transpose([each.state.s for each in apart]), tolerance)
    assert [each.n_iter for each in joint.problems] == [each.n_iter for each in apart]


def solved_both_ways(A, y, **options):
    joint = fg.solve(A, SPIKE, likelihoods.Gaussian(y, var=0.04), **options)
    return joint, [fg.solve(A, SPIKE, likelihoods.Gaussian(v, var=0.04), **options) for v in y.T]


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("dtypes", [(float, float), (complex, complex), (float, complex)])
@pytest.mark.parametrize("stepsize", ["vector", "scalar"])
@pytest.mark.parametrize("storage", STORAGES)
def test_every_path_shares_its_sweeps(storage, stepsize, dtypes):
    A, y = measured(4, dtypes[0], y_dtype=dtypes[1])
    options = {"stepsize": stepsize, "damping": 0.8, "max_iter": 7, "tol": 0, "threads": 2}
    joint, apart = solved_both_ways(fg.prepare(STORAGES[storage](A), threads=2), y, **options)
    assert_columns(joint, apart, 1e-12)
    assert joint.n_sweeps == 7


@pytest.mark.parametrize(("k", "mean"), [(2, 0), (11, 0), (3, 1)])
@pytest.mark.parametrize("storage", STORAGES)
def test_each_problem_takes_its_own_course(storage, k, mean):
    A, y = measured(k, mean=mean)
    joint, apart = solved_both_ways(STORAGES[storage](A), y)
    assert_columns(joint, apart)
    assert (joint.status, joint.n_iter) == ("converged", max(each.n_iter for each in apart))
    assert ("centring" in joint.measures) == bool(mean)
    shared = min(each.n_iter for each in apart)
    assert joint.n_iter < joint.n_sweeps <= sum(each.n_sweeps for each in apart) - shared


@pytest.mark.parametrize("method", ["gamp", "vamp", "convex", "pdhg"])
def test_every_method_gives_ridge_regression(method):
    result = ridge_problem(A, Y, 20).solve(method=method, mode="map", tol=1e-10, max_iter=9999)
    assert_close(result.x, ridge(A, Y, 20), 1e-7)


def test_an_operator_and_a_function_take_several():
    operator = scipy.sparse.linalg.aslinearoperator(A)
    assert_close(ridge_problem(operator, Y, 20).solve(tol=1e-10).x, ridge(A, Y, 20), 1e-7)
    noise = likelihoods.Gaussian(Y, var=20)
    result = fg.solve(A, lambda r, var: r / (1 + var), noise, stepsize="scalar", tol=1e-10)
    assert_close(result.x, ridge(A, Y, 20), 1e-7)


@pytest.mark.parametrize("shape", ["k", "1k", "e", "e1", "ek"])
def test_parameters_broadcast(shape):
    def drawn(entries):
        values = np.random.default_rng(entries).uniform(
            1, 9, [{"k": K, "1": 1, "e": entries}[c] for c in shape]
        )
        return values, np.broadcast_to(values[:, None] if shape == "e" else values, (entries, K))

    (var, vars_), (noise, noises) = drawn(N), drawn(M)
    result = fg.solve(A, priors.Gaussian(var=var), likelihoods.Gaussian(Y, var=noise), tol=1e-11)
    for x, y, var, noise in zip(result.x.T, Y.T, vars_.T, noises.T, strict=True):
        assert_close(
            x, np.linalg.solve(A.T / noise @ A + np.diag(1 / var), A.T @ (y / noise)), 1e-7
        )


def shrink(r, r_var, var):
    return r * var / (var + r_var), var * r_var / (var + r_var)


SCALES, SEEN = np.array([1.0, 2, 3]), np.arange(M)[:, None] % K != np.arange(K)
MEANS = np.linspace(0, 0.1, N)
PAIRS = {
    "folds": lambda c: (
        SPIKE,
        likelihoods.Masked(likelihoods.Gaussian(Y[:, 0], var=1), SEEN[:, c]),
    ),
    "masked": lambda c: (SPIKE, likelihoods.Masked(likelihoods.Exact(Y[:, c]), SEEN[:, 0])),
    "labels": lambda c: (SPIKE, likelihoods.Probit(Y[:, c] > 0, var=SCALES[c])),
    "interval": lambda c: (SPIKE, likelihoods.Interval(Y[:, c] - 1, Y.max(axis=1) + 1)),
    "crossed": lambda c: (
        priors.Gaussian(mean=MEANS[:, None], var=SCALES[c]),
        likelihoods.Gaussian(Y[:, c], var=1),
    ),
    "custom": lambda c: (
        priors.Custom(shrink, parameters=(SCALES[c],)),
        likelihoods.Gaussian(Y[:, c], var=1),
    ),
    "blocks": lambda c: (
        priors.Blocks([(100, SPIKE), (30, priors.Gaussian(var=np.tile(SCALES, (30, 1))[:, c]))]),
        likelihoods.Gaussian(Y[:, c], var=1),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_compound_and_other_models(name):
    models, options = (
        pickle.loads(pickle.dumps(PAIRS[name](slice(None)))),
        {"max_iter": 6, "tol": 0},
    )
    apart = [fg.solve(A, *PAIRS[name](c), **options) for c in range(K)]
    assert_columns(fg.solve(A, *models, **options), apart)


def test_each_problem_learns_and_reports_for_itself():
    joint = fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(Y))
    joint = pickle.loads(pickle.dumps(joint))
    apart = [fg.solve(A, priors.BernoulliGaussian(), likelihoods.Gaussian(y)) for y in Y.T]
    assert_close(joint.prior.rate, np.array([each.prior.rate for each in apart]), 1e-8)
    assert_close(joint.likelihood.var, np.array([each.likelihood.var for each in apart]), 1e-8)
    for report in ("inclusion_prob", "credible_interval", "debiased", "leave_one_out"):
        expected = np.stack([getattr(each, report)() for each in apart], axis=-1)
        assert_close(np.array(getattr(joint, report)()), expected, 1e-7)
    assert_close(fg.solve(A, joint.prior, joint.likelihood).x, joint.x, 1e-4)


def test_the_status_is_the_worst_and_spoils_no_other_problem():
    y = Y * [1, 1e200, 1]
    with pytest.warns(fg.ConvergenceWarning, match="diverged.*y's column 1"):
        result = fg.solve(A, SPIKE, likelihoods.Gaussian(y, var=0.04), damping=0.9)
    assert result.status == "diverged"
    assert [each.status for each in result.problems] == ["converged", "diverged", "converged"]
    assert_close(result.x[:, ::2], fg.solve(A, SPIKE, NOISE, damping=0.9).x[:, ::2], 1e-9)


def test_starts():
    done = fg.solve(A, SPIKE, NOISE, tol=1e-9)
    for init in (done, done.state):
        assert fg.solve(A, SPIKE, NOISE, init=init).n_iter == 1
    for init in (done.problems[1], done.problems[1].state):
        assert fg.solve(A, SPIKE, NOISE, init=init).problems[1].n_iter == 1


@pytest.mark.filterwarnings("ignore::fastgamp.ConvergenceWarning")
def test_resuming_gives_the_same_bits(tmp_path):
    expected, seen = fg.solve(A, SPIKE, NOISE), []
    for stop in range(1, expected.n_iter, 7):
        fg.solve(A, SPIKE, NOISE, checkpoint=tmp_path / "run", max_iter=stop)
    found = fg.solve(A, SPIKE, NOISE, checkpoint=tmp_path / "run", callback=seen.append)
    assert_same(found, expected)
    assert (found.n_sweeps, seen[0].x.shape) == (expected.n_sweeps, (N, K))
    assert len(seen) <= 7
    with pytest.raises(ValueError, match="the likelihood differs"):
        fg.solve(A, SPIKE, likelihoods.Gaussian(Y[:, :2], var=0.04), checkpoint=tmp_path / "run")


def joint_result():
    return fg.solve(A, SPIKE, NOISE)


ONE = likelihoods.Gaussian(Y[:, 0], var=1)
ERRORS = {
    "y[2, 1] is nan": lambda: likelihoods.Gaussian([[1, 2], [3, 4], [5, np.nan]]),
    "var has shape (2,), but must broadcast to (90, 3)": lambda: likelihoods.Gaussian(
        Y, var=[1, 2]
    ),
    "give it the shape (3, 3)": lambda: likelihoods.Gaussian(Y[:3], var=[1, 2, 3]),
    "there are 3 of both": lambda: fg.solve(A[:, :3], priors.Gaussian(var=[1, 2, 3]), NOISE),
    "has 90 rows, but A has 89 rows": lambda: fg.solve(A[1:], SPIKE, NOISE),
    "prior has shape (4,)": lambda: fg.solve(A, priors.Gaussian(var=np.ones(4)), NOISE),
    "prior holds 3 problems": lambda: fg.solve(A, priors.Gaussian(var=np.ones((N, K))), ONE),
    "likelihood holds 3 problems": lambda: NOISE.denoise(Y[:, 0], 1),
    "low[0, 1] is 5": lambda: likelihoods.Interval([[0, 5, 0], [0, 0, 0]], [1, 1]),
    "means must be a vector": lambda: priors.GaussianMixture(means=np.eye(2)),
    "init holds 3 problems, but y has 1": lambda: fg.solve(A, SPIKE, ONE, init=joint_result()),
    "take one of result.problems": lambda: fg.theory.local_stability(A, joint_result()),
}


@pytest.mark.parametrize("text", ERRORS)
def test_errors(text):
    with pytest.raises(ValueError, match=re.escape(text)):
        ERRORS[text]()
