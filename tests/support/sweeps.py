"""Checks a matrix's sweep against dense NumPy."""

import numpy as np

from fastgamp.matrices import SweepBuffers
from tests.support.problems import assert_close, normal


def assert_sweeps(matrix, A, layout, threads=2):
    rng, ports = np.random.default_rng(1), SweepBuffers.zeros(A.shape, layout, threads)
    ports.x[:], ports.s[:] = normal(rng, ports.x.shape), normal(rng, ports.s.shape)
    sweep, S, plain = matrix.sweep(ports), abs(A * 1.0) ** 2, layout.plain
    sweep()
    sweep()  # must not add to the first

    def vectors(planes):
        return (
            planes[:plain:2] + 1j * planes[1:plain:2] if layout.is_complex else planes[:plain]
        ).T

    assert_close(vectors(ports.Ax), A @ vectors(ports.x), 1e-13)
    assert_close(vectors(ports.AHs), A.conj().T @ vectors(ports.s), 1e-13)
    assert_close(ports.Ax[plain:].T, S @ ports.x[plain:].T, 1e-13)
    assert_close(ports.AHs[plain:].T, S.T @ ports.s[plain:].T, 1e-13)
