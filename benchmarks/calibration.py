"""Calibration by simulation from the prior: ``python -m benchmarks.calibration PICTURE``."""

import itertools
import sys
import warnings
from typing import Any

import numpy as np
from scipy.signal import lfilter

import fastgamp as fg
from fastgamp.common import Axes, load_pyplot

from .recovery import quietly
from .uncertainty import fine_mapping, real, standardised

DRAWS, TRAITS = {"Gaussian": 100, "mixture": 30}, 150  # the first by prior, on the small matrices
LIKELIHOODS = "Gaussian", "probit", "Poisson"
SOURCES = "GAMP's own", "posterior"
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001]


def _matrices() -> dict[str, Any]:
    entries = np.random.default_rng(0).standard_normal((200, 100))
    return {
        "i.i.d.": entries,
        "correlated": lfilter([0.19**0.5], [1, -0.9], entries),
        "spectra": standardised(real("gasoline")[0][:, ::4]),
        "genotypes": standardised(real("mice_bmi")[0][:300, :100]),
        "SMS words": real("sms_spam")[0],
    }


def _problem(A: Any, prior: str, likelihood: str, rng: np.random.Generator) -> tuple[Any, ...]:
    """x and its models. On an average row z has the variance 4, or for counts 1 / 4."""
    (m, n), kinds = A.shape, fg.likelihoods
    var = (0.25 if likelihood == "Poisson" else 4) * m / (A * A).sum()
    model: fg.priors.Prior = fg.priors.Gaussian(var=var)
    if prior == "mixture":  # nearly sparse, but with no spike, so that intervals can be exact
        both = var * np.array([0.05, 19.05])
        model = fg.priors.GaussianMixture(weights=[0.95, 0.05], means=[0, 0], vars=both)
        var = rng.choice(both, n, p=[0.95, 0.05])
    x = np.sqrt(var) * rng.standard_normal(n)
    z = A @ x
    if likelihood == "Poisson":
        return x, model, kinds.Poisson(rng.poisson(4 * np.exp(z)), exposure=4)
    y = z + rng.standard_normal(m)
    return (
        x,
        model,
        kinds.Probit(y > 0, var=1) if likelihood == "probit" else kinds.Gaussian(y, var=1),
    )


def _coverage(A: Any, prior: str, likelihood: str) -> np.ndarray:
    """For each draw, the shares of x inside the two sources' 95% intervals."""
    rng, found, methods, doubted = np.random.default_rng(1), [], set[str](), 0
    for seed in range(DRAWS[prior] if A.shape[1] < 1000 else 2):
        x, *models = _problem(A, prior, likelihood, rng)
        result = quietly(A, *models, method="gamp", tol=1e-3, max_iter=300)
        with warnings.catch_warnings(record=True, action="always") as heard:
            posterior = fg.posterior(A, result, seed)
        bounds = _own(result, "credible_interval", (x + 1, x)), posterior.interval()
        found.append([np.mean((low <= x) & (x <= high)) for low, high in bounds])
        methods, doubted = methods | {posterior.method}, doubted + bool(heard)
    own, right = np.mean(found, axis=0)
    print(f"{own:.1%} {right:.1%} by {sorted(methods)}, {doubted} warned", flush=True)
    return np.array(found)


def _own(result: fg.Result, report: str, if_diverged: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
        try:
            return getattr(result, report)()
        except ValueError:
            return if_diverged


def _draw_coverage(ax: Axes, matrices: dict[str, Any], likelihood: str) -> None:
    rows = list(itertools.product(matrices, DRAWS))
    for row, (name, prior) in enumerate(rows):
        print(f"{likelihood} likelihood, {name}, {prior} prior:", end=" ")
        shares = 100 * _coverage(matrices[name], prior, likelihood)
        errors = 2 * shares.std(axis=0, ddof=1) / len(shares) ** 0.5
        for k, (mean, error) in enumerate(zip(shares.mean(axis=0), errors, strict=True)):
            marker = "<" if mean < 80 else "xo"[k]
            ax.errorbar(
                max(mean, 80.3), row, xerr=error * (mean >= 80), fmt=marker, color=f"C{1 - k}"
            )
    ax.axvspan(93, 97, color="0.9", zorder=0)
    ax.set_yticks(range(len(rows)), [f"{name}, {prior} prior" for name, prior in rows])
    ax.set(xlim=(80, 100), ylim=(len(rows) - 0.5, -0.5), title=f"{likelihood} likelihood")
    ax.set_xlabel("% of x inside its 95% interval (◀ below 80)")


def _draw_inclusion(ax: Axes) -> None:
    A, rng = standardised(real("mice_bmi")[0][:600, :1000]), np.random.default_rng(2)
    claims, causal, hits = [], [], []
    for seed in range(TRAITS):
        _, x, *models = fine_mapping(A, rng)
        result = quietly(A, *models, method="gamp", max_iter=300)
        posterior = fg.posterior(A, result, seed)
        claims.append([_own(result, "inclusion_prob", 0 * x), posterior.inclusion_prob()])
        causal.append(x != 0)
        hits += [x[members].any() for members in posterior.credible_sets()]
    print(f"{sum(hits)} of {len(hits)} credible sets hold one of {np.sum(causal)} causal variants")
    for k, claimed in enumerate(np.hstack(claims)):
        bins = np.digitize(claimed, BINS[1:])
        counts = np.bincount(bins)
        said, found = (np.bincount(bins, own) / counts for own in (claimed, np.hstack(causal)))
        errors = 2 * np.sqrt(found * (1 - found) / counts)
        ax.errorbar(said, found, errors, fmt="xo"[k], color=f"C{1 - k}", label=SOURCES[k])
    ax.axline((0, 0), slope=1, color="0.7", zorder=0)
    ax.set(xlabel="inclusion probability", ylabel="share that is causal", title="fine-mapping")
    ax.legend()


def main() -> None:
    figure, axes = load_pyplot().subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    matrices = _matrices()
    for ax, likelihood in zip(axes.flat, LIKELIHOODS, strict=False):
        _draw_coverage(ax, matrices, likelihood)
    _draw_inclusion(axes[1, 1])
    figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
