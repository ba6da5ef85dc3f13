"""Theorem 1: where the stepsizes of Gaussian GAMP settle, and how fast the means then converge."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Reals, checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_point
from fastgamp.linalg.krylov import largest_eigenvalue, written_out
from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.solver.result import ConvergenceWarning

# The stepsizes always converge, but slowly if there is nearly no noise.
_MAX_ITER = 20_000

# A Gram matrix up to this size is formed and diagonalised, because iteration is slow to find the
# small end of a spectrum.
_MAX_DENSE_SIZE = 500


@dataclass(frozen=True, eq=False)
class Stepsizes:
    """The paper's four stepsizes. Each is a scalar, or has a value for each row or column.

    Attributes
    ----------
    nu_p, nu_s, tau_r, tau_x : float or ndarray
        `nu_p` is infinite for an empty row, and `tau_r` for an empty column.
    """

    nu_p: Reals
    nu_s: Reals
    tau_r: Reals
    tau_x: Reals


@entry_point
def fixed_point_stepsizes(
    A: MatrixLike, *, prior_var: ArrayLike, noise_var: ArrayLike, stepsize: str = "vector"
) -> Stepsizes:
    """Return the stepsizes that Gaussian GAMP converges to, whatever its damping, data and start.

    They solve ``1 / nu_s = S tau_x + noise_var`` and ``1 / tau_x = S^T nu_s + 1 / prior_var``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float or array_like
        The variances of the prior and of the noise, which must be above 0.
    stepsize : {"vector", "scalar"}
    """
    checks.choice("stepsize", stepsize, ("vector", "scalar"))
    prior_var = checks.positive("prior_var", prior_var)
    noise_var = checks.positive("noise_var", noise_var)
    A = prepare_whole(A)
    m, n = A.shape
    checks.length("prior_var", prior_var, n, f"A has {n} columns")
    checks.length("noise_var", noise_var, m, f"A has {m} rows")

    products = Products(A)
    squared_frobenius = A.squares.rows.sum()
    is_scalar = stepsize == "scalar"

    def times_S(tau_x: Reals) -> Reals:
        if is_scalar:
            return squared_frobenius / m * np.mean(tau_x)
        return products.forward(0, tau_x)[1]

    def times_S_transposed(nu_s: Reals) -> Reals:
        if is_scalar:
            return squared_frobenius / n * np.mean(nu_s)
        return products.backward(0, nu_s)[1]

    tolerance = max(1e-13, 8 * A.eps)
    tau_x: Reals = _scalar_tau_x(A, float(np.mean(prior_var)), float(np.mean(noise_var)))
    for _ in range(_MAX_ITER):
        previous = tau_x
        tau_p = times_S(tau_x)
        nu_s = 1 / (tau_p + noise_var)
        nu_r = times_S_transposed(nu_s)
        tau_x = 1 / (nu_r + 1 / prior_var)
        if np.all(np.abs(tau_x - previous) <= tolerance * tau_x):
            break
    else:
        message = f"the stepsizes were still moving after {_MAX_ITER} iterations; add some noise"
        warn_caller(message, ConvergenceWarning)
    with np.errstate(divide="ignore"):
        stepsizes = [1 / tau_p, nu_s, 1 / nu_r, tau_x]
    if is_scalar:
        stepsizes = [float(np.mean(values)) for values in stepsizes]
    return Stepsizes(*stepsizes)


@entry_point
def convergence_rate(
    A: MatrixLike, *, prior_var: float, noise_var: float, damping: Theta = 1.0
) -> float:
    """Return the factor by which each late iteration shrinks scalar Gaussian GAMP's error.

    It is the largest ``|lambda|`` over the singular values sigma of A, where::

        lambda^2 + (theta_s theta_x nu_s tau_x sigma^2 - d_s - d_x) lambda + d_s d_x = 0

    and ``d = 1 - theta (1 - q)`` for each denoiser's slope q. Above 1, GAMP diverges.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float
        The variances of the prior and of the noise, which must be above 0.
    damping : float or (float, float)
        One theta, or ``(theta_s, theta_x)``.
    """
    theta_s, theta_x = theta_pair(damping)
    A = prepare_whole(A)
    m, n = A.shape
    q_s, q_x = scalar_slopes(A, prior_var, noise_var)
    d_s = 1 - theta_s * (1 - q_s)
    d_x = 1 - theta_x * (1 - q_x)
    # This is theta_s theta_x nu_s tau_x, since m q_s = nu_s tau_x |A|_F^2.
    gain = theta_s * theta_x * q_s * m / (A.squares.rows.sum() or 1.0)

    # The modulus of a root is largest at an end of the spectrum.
    rates = []
    for sigma_squared in _extreme_squared_singular_values(A):
        roots = np.roots([1, gain * sigma_squared - d_s - d_x, d_s * d_x])
        rates.append(np.abs(roots).max())
    # The longer side also has modes that A does not couple to the other.
    if m != n:
        rates.append(d_s if m > n else d_x)
    return float(max(rates))


def scalar_slopes(A: Matrix, prior_var: float, noise_var: float) -> tuple[float, float]:
    """Return the slopes (q_s, q_x) of the two denoisers at the scalar stepsizes' fixed point."""
    prior_var = checks.number("prior_var", prior_var, checks.positive)
    noise_var = checks.number("noise_var", noise_var, checks.positive)
    m, n = A.shape
    tau_p = float(A.squares.rows.mean()) * _scalar_tau_x(A, prior_var, noise_var)
    q_s = tau_p / (tau_p + noise_var)
    return q_s, q_s * m / n


def _scalar_tau_x(A: Matrix, prior_var: float, noise_var: float) -> float:
    """Return tau_x at the fixed point of the scalar stepsizes.

    The ratio ``u = tau_x / prior_var`` is the positive root of ``snr u^2 + b u - 1``.
    """
    m, n = A.shape
    snr = float(A.squares.rows.mean()) * prior_var / noise_var
    b = 1 + snr * (m - n) / n
    root = math.hypot(b, 2 * math.sqrt(snr))
    u = 2 / (b + root) if b > 0 else (root - b) / (2 * snr)  # whichever form does not cancel
    return prior_var * u


def _extreme_squared_singular_values(A: Matrix) -> tuple[float, float]:
    """Return the smallest and the largest of A's min(m, n) squared singular values."""
    products = Products(A)
    gram, size = products.gram()
    if size <= _MAX_DENSE_SIZE:
        eigenvalues = np.linalg.eigvalsh(written_out(gram, size, products.dtype))
        return max(eigenvalues[0], 0.0), eigenvalues[-1]
    largest = products.squared_norm()
    width = largest_eigenvalue(lambda v: largest * v - gram(v), size, products.dtype, 1e-7)
    return max(largest - width, 0.0), largest
