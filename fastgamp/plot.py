"""Pictures of a run, a posterior and a matrix. They need the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastgamp import theory
from fastgamp.common import Axes, Pair, checks, load_pyplot
from fastgamp.common.floating import entry_point
from fastgamp.matrices import MatrixLike, prepare_whole
from fastgamp.posteriors.base import Posterior
from fastgamp.posteriors.marginals import normal_interval
from fastgamp.solver.result import Result, check_single

__all__ = ["estimate", "history", "inclusion", "intervals", "stable_region"]

# More names than this cannot be read along an axis.
_MAX_NAMES = 40

# More credible sets than this cannot be told apart by their colours in a legend.
_MAX_NAMED_SETS = 9


@entry_point
def history(result: Result, *, ax: "Axes | None" = None) -> Axes:
    """Draw the residual at each iteration, with the damping on a second axis.

    Parameters
    ----------
    result : Result
    ax : matplotlib.axes.Axes, optional
    """
    ax = _given_or_new(ax)
    iterations = np.arange(1, result.n_iter + 1)
    residual = result.history.residual
    ax.semilogy(iterations, np.where(residual > 0, residual, np.nan), color="C0")
    ax.set(xlabel="iteration", title=f"{result.status} after {result.n_iter} iterations")
    ax.set_ylabel("residual", color="C0")
    damping_ax = ax.twinx()
    damping_ax.plot(iterations, result.history.damping, color="C1")
    damping_ax.set_ylim(0, 1.05)
    damping_ax.set_ylabel(r"damping $\theta$ (1 is none)", color="C1")
    return ax


@entry_point
def estimate(
    result: Result, *, truth: ArrayLike | None = None, level: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """Draw each entry of x, or its real part, with its credible interval.

    In MAP mode, or for a prior that is only a denoiser, that is the interval of a Gaussian.

    Parameters
    ----------
    result : Result
    truth : array_like, optional
        The true x, which is drawn for comparison.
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
    # If x has several columns, they are drawn one after another.
    low, high = (bound.ravel("F") for bound in bounds)
    if truth is not None and result.x.ndim > 1:
        truth = np.ravel(truth, "F")
    return _draw_intervals(result.x.ravel("F"), (low, high), level, truth, ax)


@entry_point
def intervals(
    posterior: Posterior,
    *,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw each entry's posterior mean, or its real part, with its credible interval.

    Parameters
    ----------
    posterior : Posterior
    truth : array_like, optional
        The true x, which is drawn for comparison.
    level : float
        The intervals' probability.
    names : sequence of str, optional
        The entries' names. They label the axis if there are at most 40.
    ax : matplotlib.axes.Axes, optional
    """
    labels = _labels(posterior, names)
    ax = _draw_intervals(posterior.mean, posterior.interval(level), level, truth, ax)
    if names is not None and len(labels) <= _MAX_NAMES:
        ax.set_xticks(range(len(labels)), labels, rotation=90, parse_math=False, usetex=False)
    return ax


@entry_point
def inclusion(
    posterior: Posterior,
    *,
    truth: ArrayLike | None = None,
    level: float = 0.95,
    names: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Draw each entry's probability of not being zero, and ring each credible set's members.

    Parameters
    ----------
    posterior : Posterior
    truth : array_like, optional
        The true x, whose entries that are not zero are marked.
    level : float
        The sets' probability.
    names : sequence of str, optional
        The entries' names. The legend names the first member of each of the first 9 sets.
    ax : matplotlib.axes.Axes, optional
    """
    labels = _labels(posterior, names)
    probabilities = posterior.inclusion_prob()
    truth = _checked_truth(truth, len(probabilities))
    sets = posterior.credible_sets(level)

    ax = _given_or_new(ax)
    ax.plot(probabilities, ".", color="0.4", markersize=4)
    for k, members in enumerate(sets):
        label = f"set {k + 1}: {labels[members[0]]}"
        if len(members) > 1:
            label += f" and {len(members) - 1} more"
        if k >= _MAX_NAMED_SETS:
            label = "_"  # Matplotlib leaves this out of the legend.
        ax.plot(members, probabilities[members], "o", color=f"C{k}", fillstyle="none", label=label)
    if truth is not None:
        support = np.flatnonzero(truth)
        ax.plot(support, probabilities[support], "kx", label="not zero")
    ax.set(xlabel="entry", ylabel="inclusion probability", ylim=(-0.03, 1.03))
    ax.set_title(f"{100 * level:g}% credible sets: {len(sets)}")
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        legend = ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        for text in legend.get_texts():
            text.set(parse_math=False, usetex=False)  # A name may hold a dollar sign.
    return ax


@entry_point
def stable_region(A: MatrixLike, *, ax: "Axes | None" = None) -> Axes:
    """Draw the dampings at which scalar Gaussian GAMP converges at every noise level.

    This is the region of Theorem 2.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    ax : matplotlib.axes.Axes, optional
    """
    ax = _given_or_new(ax)
    A = prepare_whole(A)
    m, n = A.shape
    kappa = theory.kappa(A)
    # kappa_max is inversely proportional to the theta of A's shorter side. So the region's edge
    # gives that theta as an explicit function of the other.
    long_thetas = np.geomspace(min(1e-3, 1 / kappa), 1, 400)
    limits = np.array([theory.kappa_max(max(m, n), min(m, n), theta, 1) for theta in long_thetas])
    short_thetas = np.minimum(limits / kappa, 1)
    fill = ax.fill_between if m >= n else ax.fill_betweenx
    fill(long_thetas, 0, short_thetas, alpha=0.4, label="stable")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=r"$\theta_s$", ylabel=r"$\theta_x$", aspect="equal")
    ax.set_title(rf"{m} $\times$ {n}, $\kappa$ = {kappa:.3g}")
    ax.legend(loc="lower left")
    return ax


def _draw_intervals(
    x: np.ndarray, bounds: Pair, level: float, truth: ArrayLike | None, ax: "Axes | None"
) -> Axes:
    truth = _checked_truth(truth, len(x))
    ax = _given_or_new(ax)
    index = np.arange(len(x))
    low, high = bounds
    ax.vlines(index, low.real, high.real, label=f"{100 * level:g}% interval")
    ax.plot(index, x.real, ".", label="estimate")
    if truth is not None:
        ax.plot(index, truth.real, "x", markersize=4, zorder=3, label="truth")
    ax.set(xlabel="entry", ylabel="x")
    ax.legend()
    return ax


def _checked_truth(truth: ArrayLike | None, size: int) -> np.ndarray | None:
    if truth is None:
        return None
    values = checks.vector("truth", truth)
    checks.length("truth", values, size, f"x has {size}")
    return values


def _labels(posterior: Posterior, names: Sequence[str] | None) -> list[str]:
    """Check the posterior and the names, and return a label for each entry of x."""
    checks.instance("posterior", posterior, Posterior, "a Posterior")
    size = len(posterior.mean)
    if names is None:
        return [f"entry {j}" for j in range(size)]
    labels = [str(name) for name in names]
    if len(labels) != size:
        raise ValueError(f"names has {len(labels)} entries, but x has {size}")
    return labels


def _given_or_new(ax: "Axes | None") -> Axes:
    if ax is not None:
        return ax
    _, new_ax = load_pyplot().subplots(layout="constrained")
    return new_ax
