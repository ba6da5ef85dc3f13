"""Theorem 2: the damping that scalar Gaussian GAMP needs."""

import math

from fastgamp.common import checks
from fastgamp.matrices import MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.theory._gaussian import scalar_slopes


def kappa(A: MatrixLike) -> float:
    """The peak-to-average ratio of the squared singular values, ``min(m, n) |A|_2^2 / |A|_F^2``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix

    Returns
    -------
    float
        At least 1, and 1 for a matrix of zeros.
    """
    A = prepare_whole(A)
    total = float(A.squares.rows.sum())
    return max(1.0, min(A.shape) * Products(A).squared_norm() / total) if total else 1.0


def kappa_max(m: int, n: int, theta_s: float = 1.0, theta_x: float = 1.0) -> float:
    """The `kappa` below which scalar Gaussian GAMP converges at every noise level.

    For ``m >= n`` it is ``2 ((2 - theta_s) m + theta_s n) / (theta_s theta_x m)``. For ``m < n``,
    exchange m with n and theta_s with theta_x. Above it, GAMP diverges if the noise is low enough.

    Parameters
    ----------
    m, n : int
        The shape of A.
    theta_s, theta_x : float
        The damping, in (0, 1].
    """
    m, n = checks.count("m", m), checks.count("n", n)
    theta_s, theta_x = theta_pair((theta_s, theta_x))
    return _limit(_noiseless_slopes(m, n), theta_s, theta_x)


def critical_damping(A: MatrixLike, *, prior_var: float = 1.0, noise_var: float = 0.0) -> float:
    """The largest ``theta_s = theta_x`` at which scalar Gaussian GAMP is stable, capped at 1.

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
    slopes = scalar_slopes(A, prior_var, noise_var) if noise_var else _noiseless_slopes(*A.shape)
    return largest_damping(kappa(A), A.shape, slopes)


def largest_damping(
    ratio: float, shape: tuple[int, int], slopes: tuple[float, float] | None = None
) -> float:
    """The root of ``(2 - theta (1 - q_s)) (2 - theta (1 - q_x)) = theta^2 ratio max(q_s, q_x)``."""
    q_s, q_x = slopes or _noiseless_slopes(*shape)
    return min(1.0, 4 / (2 - q_s - q_x + math.sqrt((q_s - q_x) ** 2 + 4 * ratio * max(q_s, q_x))))


def kappa_limit(
    A: MatrixLike, *, prior_var: float, noise_var: float, damping: Theta = 1.0
) -> float:
    """The exact `kappa` above which scalar Gaussian GAMP diverges, at one noise level.

    It is ``min(m, n) (2 / tau_x - theta_x / prior_var) (2 / nu_s - theta_s noise_var)`` over
    ``theta_s theta_x |A|_F^2``, at the `fixed_point_stepsizes`. It falls to `kappa_max` with the
    noise.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    prior_var, noise_var : float
        Above 0.
    damping : float or (float, float)
    """
    return _limit(scalar_slopes(prepare_whole(A), prior_var, noise_var), *theta_pair(damping))


def _limit(slopes: tuple[float, float], theta_s: float, theta_x: float) -> float:
    # Since m q_s = n q_x = nu_s tau_x |A|_F^2, the larger slope is that product over min(m, n).
    q_s, q_x = slopes
    room = (2 - theta_s * (1 - q_s)) * (2 - theta_x * (1 - q_x))
    return room / (theta_s * theta_x * max(slopes)) if max(slopes) else math.inf


def _noiseless_slopes(m: int, n: int) -> tuple[float, float]:
    return min(m, n) / m, min(m, n) / n
