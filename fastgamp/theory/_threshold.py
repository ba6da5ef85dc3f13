"""Theorem 2: the damping that scalar Gaussian GAMP needs."""

import math

from fastgamp.common import checks
from fastgamp.common.floating import entry_point
from fastgamp.matrices import MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.theory._gaussian import scalar_slopes


@entry_point
def kappa(A: MatrixLike) -> float:
    """Return the peak-to-average ratio of A's squared singular values.

    That is ``min(m, n) |A|_2^2 / |A|_F^2``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix

    Returns
    -------
    float
        It is at least 1, and it is 1 for a matrix of zeros.
    """
    A = prepare_whole(A)
    squared_frobenius = float(A.squares.rows.sum())
    if not squared_frobenius:
        return 1.0
    return max(1.0, min(A.shape) * Products(A).squared_norm() / squared_frobenius)


@entry_point
def kappa_max(m: int, n: int, theta_s: float = 1.0, theta_x: float = 1.0) -> float:
    """Return the `kappa` below which scalar Gaussian GAMP converges at every noise level.

    For ``m >= n`` it is ``2 ((2 - theta_s) m + theta_s n) / (theta_s theta_x m)``. For ``m < n``,
    exchange m with n and theta_s with theta_x. Above it, GAMP diverges if the noise is low enough.

    Parameters
    ----------
    m, n : int
        The shape of A.
    theta_s, theta_x : float
        The damping, in (0, 1].
    """
    m = checks.count("m", m)
    n = checks.count("n", n)
    theta_s, theta_x = theta_pair((theta_s, theta_x))
    q_s, q_x = noiseless_slopes(m, n)
    return _largest_kappa(q_s, q_x, theta_s, theta_x)


@entry_point
def critical_damping(A: MatrixLike, *, prior_var: float = 1.0, noise_var: float = 0.0) -> float:
    """Return the largest ``theta_s = theta_x``, up to 1, that keeps scalar Gaussian GAMP stable.

    It solves ``kappa(A) = kappa_max(m, n, theta, theta)``, or with noise, the same for
    `kappa_limit`.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float
        With the default of no noise this is Theorem 2, which is safe at every noise level.
    """
    A = prepare_whole(A)
    noise_var = checks.number("noise_var", noise_var, checks.non_negative)
    if noise_var:
        q_s, q_x = scalar_slopes(A, prior_var, noise_var)
    else:
        q_s, q_x = noiseless_slopes(*A.shape)
    return largest_damping(kappa(A), q_s, q_x)


@entry_point
def kappa_limit(
    A: MatrixLike, *, prior_var: float, noise_var: float, damping: Theta = 1.0
) -> float:
    """Return the exact `kappa` above which scalar Gaussian GAMP diverges, at one noise level.

    It is ``min(m, n) (2 / tau_x - theta_x / prior_var) (2 / nu_s - theta_s noise_var)`` over
    ``theta_s theta_x |A|_F^2``, at the `fixed_point_stepsizes`. It falls to `kappa_max` with the
    noise.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float
        The variances of the prior and of the noise, which must be above 0.
    damping : float or (float, float)
        One theta, or ``(theta_s, theta_x)``.
    """
    q_s, q_x = scalar_slopes(prepare_whole(A), prior_var, noise_var)
    theta_s, theta_x = theta_pair(damping)
    return _largest_kappa(q_s, q_x, theta_s, theta_x)


def _largest_kappa(q_s: float, q_x: float, theta_s: float, theta_x: float) -> float:
    """Return the largest kappa that is stable with these slopes of the denoisers and dampings."""
    # Since m q_s = n q_x = nu_s tau_x |A|_F^2, the larger slope is that product over min(m, n).
    larger_slope = max(q_s, q_x)
    if not larger_slope:
        return math.inf
    numerator = (2 - theta_s * (1 - q_s)) * (2 - theta_x * (1 - q_x))
    return numerator / (theta_s * theta_x * larger_slope)


def largest_damping(kappa: float, q_s: float, q_x: float) -> float:
    """Return the largest theta, up to 1, that is stable with this kappa and these slopes.

    It solves ``(2 - theta (1 - q_s)) (2 - theta (1 - q_x)) = theta^2 kappa max(q_s, q_x)``.
    """
    discriminant = (q_s - q_x) ** 2 + 4 * kappa * max(q_s, q_x)
    return min(1.0, 4 / (2 - q_s - q_x + math.sqrt(discriminant)))


def noiseless_slopes(m: int, n: int) -> tuple[float, float]:
    """Return the limits of the denoisers' slopes (q_s, q_x) as the noise vanishes."""
    return min(m, n) / m, min(m, n) / n
