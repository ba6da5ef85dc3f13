"""Pictures of a run, a posterior and a matrix. They need the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastgamp import theory
from fastgamp.common import Axes, Pair, checks, load_pyplot
from fastgamp.matrices import MatrixLike, prepare_whole
from fastgamp.posteriors.base import Posterior
from fastgamp.solver.marginals import normal_interval
from fastgamp.solver.result import Result, check_single

__all__ = ["estimate", "history", "inclusion", "intervals", "stable_region"]

_MOST_NAMES, _MOST_SETS = 40, 9  # that can be read on an axis, and told apart by colour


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
    twin.set_ylabel(r"damping $\theta$ (1 is none)", color="C1")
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
    try:
        bounds = result.credible_interval(level)
    except ValueError:
        bounds = normal_interval(result.x, result.x_var, (1 - level) / 2)
    x, low, high = (own.ravel("F") for own in (result.x, *bounds))  # tied columns come in turn
    truth = np.ravel(truth, "F") if truth is not None and result.x.ndim > 1 else truth
    return _with_intervals(x, (low, high), level, truth, ax)


def intervals(
    posterior: Posterior,
    *,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Each entry's posterior mean, or its real part, with its credible interval.

    Parameters
    ----------
    posterior : Posterior
    truth : array_like, optional
        Drawn for comparison.
    level : float
        The intervals' probability.
    names : sequence of str, optional
        Of the entries. They label the axis if there are at most 40.
    ax : matplotlib.axes.Axes, optional
    """
    labels = _labels(posterior, names)
    ax = _with_intervals(posterior.mean, posterior.interval(level), level, truth, ax)
    if names is not None and len(labels) <= _MOST_NAMES:
        ax.set_xticks(range(len(labels)), labels, rotation=90, parse_math=False, usetex=False)
    return ax


def inclusion(
    posterior: Posterior,
    *,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Each entry's probability of not being zero, with the members of each credible set ringed.

    Parameters
    ----------
    posterior : Posterior
    truth : array_like, optional
        Its entries that are not zero are marked.
    level : float
        The sets' probability.
    names : sequence of str, optional
        Of the entries. The legend names the first member of each of the first 9 sets.
    ax : matplotlib.axes.Axes, optional
    """
    labels, included = _labels(posterior, names), posterior.inclusion_prob()
    truth, sets = _checked_truth(truth, len(included)), posterior.credible_sets(level)
    ax = _axes(ax)
    ax.plot(included, ".", color="0.4", markersize=4)
    for k, members in enumerate(sets):
        label = f"{labels[members[0]]} and {len(members) - 1} more".removesuffix(" and 0 more")
        label = f"set {k + 1}: {label}" if k < _MOST_SETS else "_"
        ax.plot(members, included[members], "o", color=f"C{k}", fillstyle="none", label=label)
    if truth is not None:
        ax.plot(np.flatnonzero(truth), included[truth != 0], "kx", label="not zero")
    ax.set(xlabel="entry", ylabel="inclusion probability", ylim=(-0.03, 1.03))
    ax.set_title(f"{100 * level:g}% credible sets: {len(sets)}")
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
            text.set(parse_math=False, usetex=False)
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


def _with_intervals(
    x: np.ndarray, bounds: Pair, level: float, truth: ArrayLike | None, ax: "Axes | None"
) -> Axes:
    truth = _checked_truth(truth, len(x))
    ax, index = _axes(ax), np.arange(len(x))
    ax.vlines(index, bounds[0].real, bounds[1].real, label=f"{100 * level:g}% interval")
    ax.plot(index, x.real, ".", label="estimate")
    if truth is not None:
        ax.plot(index, truth.real, "x", markersize=4, zorder=3, label="truth")
    ax.set(xlabel="entry", ylabel="x")
    ax.legend()
    return ax


def _checked_truth(truth: ArrayLike | None, size: int) -> np.ndarray | None:
    if truth is None:
        return None
    checks.length("truth", values := checks.vector("truth", truth), size, f"x has {size}")
    return values


def _labels(posterior: Posterior, names: Sequence[str] | None) -> list[str]:
    checks.instance("posterior", posterior, Posterior, "a Posterior")
    size = len(posterior.mean)
    labels = [f"entry {j}" for j in range(size)] if names is None else list(map(str, names))
    if len(labels) != size:
        raise ValueError(f"names has {len(labels)} entries, but x has {size}")
    return labels


def _axes(ax: "Axes | None") -> Axes:
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax
