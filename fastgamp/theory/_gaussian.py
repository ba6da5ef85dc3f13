"""Theorem 1: where the stepsizes of Gaussian GAMP settle, and how fast the means then converge."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Reals, checks
from fastgamp.linalg.krylov import largest_eigenvalue, written_out
from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.solver.result import ConvergenceWarning

_MAX_ITER = 20_000
_WRITTEN_OUT = 500  # the small end of a spectrum is slow to find by iteration


@dataclass(frozen=True, eq=False)
class Stepsizes:
    """The four stepsizes of the paper: scalars, or one value for each row or column.

    Attributes
    ----------
    nu_p, nu_s, tau_r, tau_x : float or ndarray
        `nu_p` is infinite for an empty row, and `tau_r` for an empty column.
    """

    nu_p: Reals
    nu_s: Reals
    tau_r: Reals
    tau_x: Reals


def fixed_point_stepsizes(
    A: MatrixLike, *, prior_var: ArrayLike, noise_var: ArrayLike, stepsize: str = "vector"
) -> Stepsizes:
    """The stepsizes that Gaussian GAMP converges to, whatever its damping, data and start.

    They solve ``1 / nu_s = S tau_x + noise_var`` and ``1 / tau_x = S^T nu_s + 1 / prior_var``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float or array_like
        Above 0.
    stepsize : {"vector", "scalar"}
    """
    checks.choice("stepsize", stepsize, ("vector", "scalar"))
    prior_var = checks.positive("prior_var", prior_var)
    noise_var = checks.positive("noise_var", noise_var)
    A = prepare_whole(A)
    (m, n), scalar = A.shape, stepsize == "scalar"
    checks.length("prior_var", prior_var, n, f"A has {n} columns")
    checks.length("noise_var", noise_var, m, f"A has {m} rows")

    products, total = Products(A), A.squares.rows.sum()
    tau_x: Reals = _scalar_tau_x(A, float(np.mean(prior_var)), float(np.mean(noise_var)))
    for _ in range(_MAX_ITER):
        tau_p = total / m * np.mean(tau_x) if scalar else products.forward(0, tau_x)[1]
        nu_s = 1 / (tau_p + noise_var)
        nu_r = total / n * np.mean(nu_s) if scalar else products.backward(0, nu_s)[1]
        last, tau_x = tau_x, 1 / (nu_r + 1 / prior_var)
        if np.all(abs(tau_x - last) <= max(1e-13, 8 * products.eps) * tau_x):
            break
    else:
        message = f"the stepsizes were still moving after {_MAX_ITER} iterations; add some noise"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    with np.errstate(divide="ignore"):
        steps = 1 / tau_p, nu_s, 1 / nu_r, tau_x
    return Stepsizes(*(float(np.mean(step)) if scalar else step for step in steps))


def convergence_rate(
    A: MatrixLike, *, prior_var: float, noise_var: float, damping: Theta = 1.0
) -> float:
    """The factor by which the error of scalar Gaussian GAMP shrinks in an iteration, in the end.

    It is the largest ``|lambda|`` over the singular values sigma of A, where::

        lambda^2 + (theta_s theta_x nu_s tau_x sigma^2 - d_s - d_x) lambda + d_s d_x = 0

    and ``d = 1 - theta (1 - q)`` for each denoiser's slope q. Above 1, GAMP diverges.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float
        Above 0.
    damping : float or (float, float)
    """
    theta_s, theta_x = theta_pair(damping)
    A = prepare_whole(A)
    q_s, q_x = scalar_slopes(A, prior_var, noise_var)
    d_s, d_x = 1 - theta_s * (1 - q_s), 1 - theta_x * (1 - q_x)
    gain = theta_s * theta_x * q_s * A.shape[0] / (A.squares.rows.sum() or 1.0)

    # The modulus is largest at an end of the spectrum. The longer side has modes that A misses.
    moduli = [d_s * (A.shape[0] > A.shape[1]), d_x * (A.shape[0] < A.shape[1])]
    for square in _spectrum_ends(Products(A)):
        moduli.append(np.abs(np.roots([1, gain * square - d_s - d_x, d_s * d_x])).max())
    return float(max(moduli))


def scalar_slopes(A: Matrix, prior_var: float, noise_var: float) -> tuple[float, float]:
    """The slopes (q_s, q_x) of the two denoisers at the scalar fixed point."""
    prior_var = checks.number("prior_var", prior_var, checks.positive)
    noise_var = checks.number("noise_var", noise_var, checks.positive)
    m, n = A.shape
    tau_p = float(A.squares.rows.mean()) * _scalar_tau_x(A, prior_var, noise_var)
    q_s = tau_p / (tau_p + noise_var)
    return q_s, q_s * m / n


def _scalar_tau_x(A: Matrix, prior_var: float, noise_var: float) -> float:
    # With u = tau_x / prior_var, the fixed point is a quadratic: snr u^2 + b u - 1 = 0.
    m, n = A.shape
    snr = float(A.squares.rows.mean()) * prior_var / noise_var
    b = 1 + snr * (m - n) / n
    root = math.hypot(b, 2 * math.sqrt(snr))
    return prior_var * (2 / (b + root) if b > 0 else (root - b) / (2 * snr))


def _spectrum_ends(products: Products) -> tuple[float, float]:
    """The smallest and largest of the min(m, n) squared singular values."""
    gram, size = products.gram()
    if size <= _WRITTEN_OUT:
        squares = np.linalg.eigvalsh(written_out(gram, size, products.dtype))
        return max(squares[0], 0.0), squares[-1]
    top = products.squared_norm()
    spread = largest_eigenvalue(lambda v: top * v - gram(v), size, products.dtype, 1e-7)
    return max(top - spread, 0.0), top
