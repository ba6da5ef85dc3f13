"""Theorem 3: whether a fixed point is stable while the stepsizes stay as they are."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgamp.common.floating import entry_point
from fastgamp.linalg.krylov import largest_modulus, written_out
from fastgamp.matrices import MatrixLike, Products, prepare_whole
from fastgamp.solver.problem import Theta, theta_pair
from fastgamp.solver.result import Result, messages_of
from fastgamp.solver.split import real_form

# Up to this m + n the linearised iteration is formed as a matrix, and all its eigenvalues found.
_MAX_DENSE_SIZE = 1000

# A slope counts as 1 from here on, since the lasso's slope of 1 comes out rounded.
_ROUNDED_ONE = 1 - 1e-14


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
        """True if the theorem proves stability. If it does not, `spectral_radius` decides."""
        return self.slopes_hold and self.margin > 0


@entry_point
def local_stability(A: MatrixLike, result: Result, damping: Theta | None = None) -> Stability:
    """Apply Theorem 3: a fixed point is stable if ``theta_s theta_x norm^2 < 1``.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    result : Result
        A run on A, normally a converged one.
    damping : float or (float, float), optional
        The default is the damping of the run's last iteration.
    """
    point = _linearise(A, result, damping)
    squared_norm = point.products.squared_norm(np.sqrt(point.nu_s), np.sqrt(point.tau_x))
    slopes = np.concatenate([point.q_s, point.q_x])
    return Stability(
        norm=squared_norm**0.5,
        margin=1 - point.theta_s * point.theta_x * squared_norm,
        max_slope=float(slopes.max()),
        slopes_hold=bool(slopes.min() >= 0 and slopes.max() < _ROUNDED_ONE),
    )


@entry_point
def spectral_radius(A: MatrixLike, result: Result, damping: Theta | None = None) -> float:
    """Return the spectral radius of the iteration at a fixed point, with frozen stepsizes.

    This is the exact test: the point is stable if the radius is below 1, and unstable if it is
    above. The linearised iteration is::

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
    products = point.products
    m, n = products.shape
    d_s = 1 - point.theta_s * (1 - point.q_s)
    d_x = 1 - point.theta_x * (1 - point.q_x)
    # Scaling s and x gives a similar matrix that is free of units, and so is well balanced.
    row_scales = np.sqrt(point.theta_s * point.nu_s)
    column_scales = np.sqrt(point.theta_x * point.tau_x)

    def step(state: np.ndarray) -> np.ndarray:
        s = state[:m]
        x = state[m:]
        s = d_s * s + row_scales * products.times(column_scales * x)
        x = d_x * x - column_scales * products.adjoint_times(row_scales * s)
        return np.concatenate([s, x])

    if m + n > _MAX_DENSE_SIZE:
        return largest_modulus(step, m + n, products.dtype)
    eigenvalues = np.linalg.eigvals(written_out(step, m + n, products.dtype))
    return float(np.abs(eigenvalues).max())


class _Linearisation(NamedTuple):
    """The matrix, the stepsizes, the denoisers' slopes and the damping at a fixed point."""

    products: Products
    nu_s: np.ndarray
    tau_x: np.ndarray
    q_s: np.ndarray
    q_x: np.ndarray
    theta_s: float
    theta_x: float


def _linearise(A: MatrixLike, result: Result, damping: Theta | None) -> _Linearisation:
    """Check that the theorem applies to this run on A, and linearise its last iteration."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result; got {type(result).__name__}")
    result = real_form(result)
    row_message, column_message = messages_of(result)
    A = prepare_whole(A)
    if not (result.prior.traits.by_column and result.likelihood.traits.by_column):
        raise ValueError("the theorem needs separable models, and these tie entries together")
    shape = (len(result.z), len(result.x))
    if A.shape != shape:
        raise ValueError(f"A has shape {A.shape}, but result is from a matrix of shape {shape}")
    if damping is None:
        damping = (result.history.theta_s[-1], result.history.theta_x[-1])
    theta_s, theta_x = theta_pair(damping)
    _, nu_s = row_message.outputs()[0]
    _, tau_x = column_message.outputs()[0]
    return _Linearisation(
        products=Products(A),
        nu_s=nu_s,
        tau_x=tau_x,
        q_s=nu_s * row_message.cavity,
        q_x=tau_x * column_message.cavity,
        theta_s=theta_s,
        theta_x=theta_x,
    )
