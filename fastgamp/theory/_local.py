"""Theorem 3: whether a fixed point is stable while the stepsizes stay as they are."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgamp.linalg.krylov import largest_modulus, written_out
from fastgamp.matrices import MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.solver.result import Result, messages_of
from fastgamp.solver.split import real_form

_WRITTEN_OUT = 1000


@dataclass(frozen=True)
class Stability:
    """What Theorem 3 says of one fixed point.

    Attributes
    ----------
    norm : float
        The spectral norm of the normalised matrix ``diag(nu_s)^1/2 A diag(tau_x)^1/2``.
    margin : float
        ``1 - theta_s theta_x norm^2``.
    max_slope : float
        The largest slope of either denoiser.
    slopes_hold : bool
        Whether every slope is in [0, 1), as the theorem assumes.
    """

    norm: float
    margin: float
    max_slope: float
    slopes_hold: bool

    @property
    def guaranteed(self) -> bool:
        """Whether the theorem proves stability. If not, `spectral_radius` decides."""
        return self.slopes_hold and self.margin > 0


def local_stability(A: MatrixLike, result: Result, damping: Theta | None = None) -> Stability:
    """Apply Theorem 3: a fixed point is stable if ``theta_s theta_x norm^2 < 1``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    result : Result
        A run on A, normally a converged one.
    damping : float or (float, float), optional
        By default, that of the run's last iteration.
    """
    point = _linearise(A, result, damping)
    square = point.products.squared_norm(np.sqrt(point.nu_s), np.sqrt(point.tau_x))
    slopes = np.concatenate([point.q_s, point.q_x])
    hold = bool(slopes.min() >= 0 and slopes.max() < 1 - 1e-14)  # a lasso's 1 is rounded
    margin = 1 - point.theta_s * point.theta_x * square
    return Stability(square**0.5, margin, float(slopes.max()), hold)


def spectral_radius(A: MatrixLike, result: Result, damping: Theta | None = None) -> float:
    """The exact test: a fixed point is stable if this is below 1, and unstable if above.

    It is the spectral radius of the iteration with frozen stepsizes, linearised::

        s <- (1 - theta_s (1 - q_s)) s + theta_s nu_s A x
        x <- (1 - theta_x (1 - q_x)) x - theta_x tau_x A^H s

    For a complex denoiser that is not linear, the slope q is its average over directions. Above
    ``m + n = 1000`` it uses ARPACK. If the leading eigenvalues are too close for that, it estimates
    the radius from the growth of a vector.

    Parameters
    ----------
    A, result, damping
        As for `local_stability`.
    """
    point = _linearise(A, result, damping)
    products, (m, n) = point.products, point.products.shape
    d_s, d_x = 1 - point.theta_s * (1 - point.q_s), 1 - point.theta_x * (1 - point.q_x)
    # A similar matrix that is free of units, and so well balanced.
    rows, columns = np.sqrt(point.theta_s * point.nu_s), np.sqrt(point.theta_x * point.tau_x)

    def step(state: np.ndarray) -> np.ndarray:
        s = d_s * state[:m] + rows * products.times(columns * state[m:])
        return np.concatenate([s, d_x * state[m:] - columns * products.adjoint_times(rows * s)])

    if m + n <= _WRITTEN_OUT:
        return float(np.abs(np.linalg.eigvals(written_out(step, m + n, products.dtype))).max())
    return largest_modulus(step, m + n, products.dtype)


class _Point(NamedTuple):
    products: Products
    nu_s: np.ndarray
    tau_x: np.ndarray
    q_s: np.ndarray
    q_x: np.ndarray
    theta_s: float
    theta_x: float


def _linearise(A: MatrixLike, result: Result, damping: Theta | None) -> _Point:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result; got {type(result).__name__}")
    result = real_form(result)
    messages, A, shape = messages_of(result), prepare_whole(A), (len(result.z), len(result.x))
    if not (result.prior.traits.by_column and result.likelihood.traits.by_column):
        raise ValueError("the theorem needs separable models, and these tie entries together")
    if A.shape != shape:
        raise ValueError(f"A has shape {A.shape}, but result is from a matrix of shape {shape}")
    last = result.history.theta_s[-1], result.history.theta_x[-1]
    thetas = theta_pair(last if damping is None else damping)
    nu_s, tau_x = (message.outputs()[0][1] for message in messages)
    tau_p, nu_r = (message.cavity for message in messages)
    return _Point(Products(A), nu_s, tau_x, nu_s * tau_p, tau_x * nu_r, *thetas)
