"""Pictures of a run and of a matrix. They need the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import statistics

import numpy as np
from numpy.typing import ArrayLike

from fastgamp import theory
from fastgamp.common import Axes, checks, load_pyplot
from fastgamp.matrices import MatrixLike, prepare_whole
from fastgamp.solver.result import Result, check_single

__all__ = ["estimate", "history", "stable_region"]


def history(result: Result, *, ax: "Axes | None" = None) -> Axes:
    """The residual at each iteration, with the damping on a second axis.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
    """
    ax, steps = _axes(ax), np.arange(1, result.n_iter + 1)
    residual = result.history.residual
    ax.semilogy(steps, np.where(residual > 0, residual, np.nan), color="C0")
    ax.set(xlabel="iteration", title=f"{result.status} after {result.n_iter} iterations")
    ax.set_ylabel("residual", color="C0")
    twin = ax.twinx()
    twin.plot(steps, result.history.damping, color="C1")
    twin.set_ylim(0, 1.05)
    twin.set_ylabel("damping", color="C1")
    return ax


def estimate(
    result: Result, *, truth: ArrayLike | None = None, level: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """Each entry of x, or its real part, with its credible interval.

    In MAP mode, or for a prior that is only a denoiser, that is the interval of a Gaussian.

    Parameters
    ----------
    result : Result
    truth : array_like, optional
        Drawn for comparison.
    level : float
        The intervals' probability.
    ax : matplotlib.axes.Axes, optional
    """
    check_single(result)
    checks.fraction("level", level)
    if truth is not None:
        truth = checks.vector("truth", truth)
        checks.length("truth", truth, len(result.x), f"result.x has {len(result.x)}")
    ax, index = _axes(ax), np.arange(len(result.x))
    try:
        low, high = result.credible_interval(level)
    except ValueError:
        deviation = np.sqrt(result.x_var / (1 + np.iscomplexobj(result.x)))
        reach = statistics.NormalDist().inv_cdf((1 + level) / 2) * deviation
        low, high = result.x - reach, result.x + reach
    ax.vlines(index, low.real, high.real, label=f"{100 * level:g}% interval")
    ax.plot(index, result.x.real, ".", label="estimate")
    if truth is not None:
        ax.plot(index, np.real(truth), "x", markersize=4, zorder=3, label="truth")
    ax.set(xlabel="entry", ylabel="x")
    ax.legend()
    return ax


def stable_region(A: MatrixLike, *, ax: "Axes | None" = None) -> Axes:
    """The dampings at which scalar Gaussian GAMP converges at every noise level (Theorem 2).

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    ax : matplotlib.axes.Axes, optional
    """
    ax, A = _axes(ax), prepare_whole(A)
    (m, n), kappa = A.shape, theory.kappa(A)
    # kappa_max is inverse to the shorter side's theta, so the edge is explicit.
    free = np.geomspace(min(1e-3, 1 / kappa), 1, 400)
    edge = np.minimum([theory.kappa_max(max(m, n), min(m, n), t, 1) / kappa for t in free], 1)
    fill = ax.fill_between if m >= n else ax.fill_betweenx
    fill(free, 0, edge, alpha=0.4, label="stable")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=r"$\theta_s$", ylabel=r"$\theta_x$", aspect="equal")
    ax.set_title(rf"{m} $\times$ {n}, $\kappa$ = {kappa:.3g}")
    ax.legend(loc="lower left")
    return ax


def _axes(ax: "Axes | None") -> Axes:
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax
