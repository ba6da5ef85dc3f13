"""A linear operator stands for its matrix."""

import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fastgamp as fg
from tests.problems import assert_close, normal, ridge, ridge_problem, sparse_recovery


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
