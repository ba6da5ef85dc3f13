"""Batches of small problems, and their comparison with the same problems solved alone."""

import warnings

import numpy as np

import fastgamp as fg
from tests.support.problems import assert_close, normal

LEVELS = np.array([-3, -1, 1, 3]) / np.sqrt(10)
QAM = (LEVELS + 1j * LEVELS[:, None]).ravel()


def times(A, x):
    return np.einsum("kij,kj->ki", A, x)


def sparse_batch(count=5, m=37, n=50, dtype=float, seed=0):
    """Returns A, x and z, with a scale of its own for each problem."""
    rng = np.random.default_rng(seed)
    A = normal(rng, (count, m, n), dtype) * np.geomspace(0.5, 2, count)[:, None, None] / m**0.5
    x = normal(rng, (count, n), dtype) * (rng.random((count, n)) < 0.2)
    return A, x, times(A, x)


def channels(count, m, n, snr_db, seed=0):
    """Returns Rayleigh channels, the indices of the 16-QAM symbols, y and the noise variance."""
    rng = np.random.default_rng(seed)

    def circular(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5

    H, sent = circular(count, m, n), rng.integers(16, size=(count, n))
    noise = n / 10 ** (snr_db / 10)
    return H, sent, times(H, QAM[sent]) + noise**0.5 * circular(count, m), noise


def solve_quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ConvergenceWarning)
        warnings.simplefilter("ignore", fg.AccuracyWarning)
        return fg.solve(*arguments, **options)


def both_ways(A, models, **options):
    """`models(k)` gives the prior and the likelihood of problem k, or of all for a slice."""
    together = solve_quietly(A, *models(slice(None)), **options)
    return together, [solve_quietly(A[k], *models(k), **options) for k in range(len(A))]


def assert_rows(together, apart, tolerance=1e-9, names=("x", "x_var", "z", "z_var")):
    assert together.statuses.tolist() == [alone.status for alone in apart]
    for k, (own, alone) in enumerate(zip(together.problems, apart, strict=True)):
        assert (own.n_iter, own.method) == (alone.n_iter, alone.method)
        for name in names:
            assert_close(getattr(together, name)[k], getattr(alone, name), tolerance)
            np.testing.assert_array_equal(getattr(own, name), getattr(together, name)[k])
        assert_close(own.state.x, alone.state.x, tolerance)
        assert_close(own.state.s, alone.state.s, 100 * tolerance)
        np.testing.assert_allclose(own.history.theta_x, alone.history.theta_x, 1e3 * tolerance)
        np.testing.assert_allclose(
            own.history.residual, alone.history.residual, 1e-3, 1e3 * tolerance
        )
