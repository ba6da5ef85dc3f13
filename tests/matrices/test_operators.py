"""A linear operator stands for its matrix."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.linear_model import Lasso

import fastgamp as fg
from tests.support.problems import assert_close, normal, ridge, ridge_problem, sparse_recovery


@pytest.mark.parametrize("wrap", [aslinearoperator, lambda A: pylops.MatrixMult(A, dtype=A.dtype)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_iterates_are_the_matrixs(wrap, dtype):
    problem = sparse_recovery(dtype=dtype)
    A, options = problem.A, {"damping": 0.9, "max_iter": 10, "tol": 0}
    vector = fg.prepare(wrap(A), squared=wrap(abs(A) ** 2))
    assert_close(problem.solve(vector, **options).x, problem.solve(**options).x, 1e-10)
    scalar = fg.prepare(wrap(A), frobenius_norm=np.linalg.norm(A))
    expected = problem.solve(stepsize="scalar", **options).x
    assert_close(problem.solve(scalar, **options).x, expected, 1e-10)
    assert_close(problem.solve(scalar, stepsize="scalar", **options).x, expected, 1e-10)
    assert_close(problem.solve(wrap(A), **options).x, expected, 0.02)  # with an estimated norm


@pytest.mark.parametrize("squared", [False, True])
def test_an_operator_with_large_means_and_complex_data(squared):
    rng = np.random.default_rng(0)
    A, y = normal(rng, (60, 40)) + 3, normal(rng, 60, complex)
    operator = fg.prepare(aslinearoperator(A), squared=A**2 if squared else None)
    assert_close(ridge_problem(operator, y, 1).solve(tol=1e-9).x, ridge(A, y, 1), 1e-7)


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (LinearOperator((2, 3), lambda x: x[:2]), {}, "must define rmatvec"),
        (aslinearoperator(np.full((2, 2), np.nan)), {}, "must be finite"),
        (aslinearoperator(np.eye(2)), {"squared": np.eye(3)}, "A's shape"),
        (aslinearoperator(np.eye(2)), {"frobenius_norm": -1}, "frobenius_norm must be positive"),
        (np.eye(2), {"frobenius_norm": 1}, "are for operators"),
    ],
)
def test_errors(A, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fg.prepare(A, **options)


def test_the_type_comes_from_the_products():
    rng = np.random.default_rng(0)
    B, phases, y = normal(rng, (60, 30)), np.exp(6j * rng.random(60)), normal(rng, 60, complex)
    A = pylops.Diagonal(phases) @ pylops.MatrixMult(B)
    assert A.dtype == float
    assert_close(ridge_problem(A, y, 1).solve(tol=1e-9).x, ridge(phases[:, None] * B, y, 1), 1e-7)

    def operator(wrap):
        return LinearOperator(B.shape, lambda x: wrap(B @ x), lambda s: wrap(s @ B), dtype=float)

    assert fg.prepare(operator(np.float32)).dtype == np.float32
    assert fg.prepare(operator(lambda v: np.fft.ifft(np.fft.fft(v)))).dtype == float


def real_fourier(n=128, kept=40):
    """Some of a real signal's frequencies, and the real matrix of their two parts."""
    rows = np.sort(np.random.default_rng(0).choice(np.arange(1, n // 2), kept, replace=False))
    transform = pylops.signalprocessing.FFT(n, real=True, dtype="float64")
    C = (2 / n) ** 0.5 * np.exp(-2j * np.pi * np.outer(rows, np.arange(n)) / n)
    return pylops.Restriction(n // 2 + 1, rows, dtype="complex128") @ transform, C


@pytest.mark.parametrize("form", ["pylops", "scipy", "squared"])
def test_a_real_signal_with_complex_measurements(form):
    (A, C), rng = real_fourier(), np.random.default_rng(1)
    if form != "pylops":
        A = LinearOperator(C.shape, C.dot, lambda s: (s @ C.conj()).real, dtype=float)
        A = fg.prepare(A, squared=abs(C) ** 2) if form == "squared" else A
    y, var, offset = normal(rng, 40, complex), 0.1 + rng.random(40), 1 - 2j
    noise = fg.likelihoods.Gaussian(y + offset, var=var, offset=offset)
    result = fg.solve(A, fg.priors.Gaussian(var=1), noise, tol=1e-10)
    covariance = np.linalg.inv(2 * (C.conj().T / var @ C).real + np.eye(128))
    assert_close(result.x, covariance @ (2 * (y / var) @ C.conj()).real, 1e-8)
    assert_close(result.z, C @ result.x, 1e-8)
    assert_close(result.state.s, (result.z - y) / var, 1e-7)
    assert result.likelihood is noise
    posterior = fg.posterior(A, result)
    assert_close(posterior.var, covariance.diagonal(), 1e-6)
    rest = np.linalg.inv(2 * (C[1:].conj().T / var[1:] @ C[1:]).real + np.eye(128))
    mean, spread = posterior.leave_one_out()
    assert (mean.shape, spread[0]) == ((40,), pytest.approx((C[0] @ rest @ C[0].conj()).real))


def test_such_a_signal_is_recovered_with_all_that_a_real_problem_has(tmp_path):
    (A, C), rng = real_fourier(1024, 300), np.random.default_rng(1)
    x = normal(rng, (1024, 2)) * (rng.random((1024, 2)) < 0.08)
    y, prior = C @ x + 0.1 * normal(rng, (300, 2), complex), fg.priors.BernoulliGaussian()
    both = fg.solve(A, prior, fg.likelihoods.Gaussian(y), checkpoint=tmp_path / "run")
    assert (both.x.dtype, both.z.shape) == (float, y.shape)
    stacked, parts = np.vstack([C.real, C.imag]), np.append(y[:, 0].real, y[:, 0].imag)
    by_hand = fg.solve(aslinearoperator(stacked), prior, fg.likelihoods.Gaussian(parts))
    assert both.likelihood.var[0] == pytest.approx(2 * by_hand.likelihood.var, rel=1e-3)
    assert_close(both.x_var[:, 0], by_hand.x_var, 0.01)
    assert_close(both.x, x, 0.2)
    for init in (both, both.problems[1].state):
        models = both.problems[1].prior, both.problems[1].likelihood
        given = (prior, fg.likelihoods.Gaussian(y)) if init is both else models
        assert fg.solve(A, *given, init=init, tol=1e-3).n_iter <= 5

    lasso = Lasso(10 * 0.01 / 2 / 600, fit_intercept=False, tol=1e-12, max_iter=9999)
    noise = fg.likelihoods.Masked(fg.likelihoods.Gaussian(y[:, 0], var=0.01), np.ones(300))
    found = fg.solve(A, fg.priors.Laplace(rate=10), noise, mode="map", tol=1e-9)
    assert_close(found.x, lasso.fit(stacked, parts).coef_, 1e-6)
    with pytest.raises(ValueError, match="real x to a complex z, which needs Gaussian noise"):
        fg.solve(A, prior, fg.likelihoods.Magnitude(abs(y[:, 0]), var=1))
    with pytest.raises(ValueError, match="has 299 entries, but A has 300 rows"):
        fg.solve(A, prior, fg.likelihoods.Gaussian(y[1:, 0]))


B = normal(np.random.default_rng(0), (200, 300), complex)
R = B.real


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (LinearOperator(B.shape, B.dot, B.T.dot), "not the adjoint"),
        (LinearOperator(R.shape, R.dot, (1.01 * R).T.dot), "not the adjoint"),
        (LinearOperator(R.shape, R.dot, R[::-1].T.dot), "not the adjoint"),
        (LinearOperator(R.shape, R.dot, lambda s: s[1:] @ R[1:]), "not the adjoint"),
        (LinearOperator(R.shape, lambda x: R @ x + 1, R.T.dot, dtype=float), "not the adjoint"),
        (LinearOperator((64, 64), np.fft.fft, np.fft.ifft), "not the adjoint"),
        (pylops.Conj(200) @ pylops.MatrixMult(B, dtype=B.dtype), "linear only over the reals"),
    ],
)
def test_a_wrong_adjoint_is_refused(A, message):
    with pytest.raises(ValueError, match=message):
        fg.prepare(A)
