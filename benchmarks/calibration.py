"""Calibration by simulation from the prior: do the intervals and probabilities come true?"""

import functools
import warnings
from typing import Any

import numpy as np
from scipy.signal import lfilter

import fastgamp as fg

from . import study
from .recovery import quietly
from .uncertainty import fine_mapping, real, standardised

DRAWS, TRAITS = {"Gaussian": 100, "mixture": 30}, 150  # the first by prior, on the small matrices
LIKELIHOODS = "Gaussian", "probit", "Poisson"
MATRICES = "i.i.d.", "correlated", "spectra", "genotypes", "SMS words"
CASES = [f"{y}, {A}, {prior}" for y in LIKELIHOODS for A in MATRICES for prior in DRAWS]
SOURCES = "damped GAMP", "posterior"
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001]


@functools.cache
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


def _coverage(A: Any, prior: str, likelihood: str) -> study.Figures:
    """The share of x inside each source's 95% intervals, and its standard error."""
    rng, found, methods, doubted = np.random.default_rng(1), [], set[str](), 0
    for seed in range(DRAWS[prior] if A.shape[1] < 1000 else 2):
        x, *models = _problem(A, prior, likelihood, rng)
        result = quietly(A, *models, method="gamp", tol=1e-3, max_iter=300)
        with warnings.catch_warnings(record=True, action="always") as heard:
            posterior = fg.posterior(A, result, seed)
        bounds = _own(result, "credible_interval", (x + 1, x)), posterior.interval()
        found.append([np.mean((low <= x) & (x <= high)) for low, high in bounds])
        methods, doubted = methods | {posterior.method}, doubted + bool(heard)
    errors = np.std(found, axis=0, ddof=1) / len(found) ** 0.5
    shares = dict(zip(SOURCES, np.c_[np.mean(found, axis=0), errors].tolist(), strict=True))
    return {"coverage": shares, "methods": sorted(methods), "warnings": doubted}


def _own(result: fg.Result, report: str, if_diverged: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
        try:
            return getattr(result, report)()
        except ValueError:
            return if_diverged


def _fine_mapping() -> study.Figures:
    """For bins of inclusion probability: its mean, the share that is causal, and the count."""
    A, rng = standardised(real("mice_bmi")[0][:600, :1000]), np.random.default_rng(2)
    claims, causal, hits = [], [], []
    for seed in range(TRAITS):
        _, x, *models = fine_mapping(A, rng)
        result = quietly(A, *models, method="gamp", max_iter=300)
        posterior = fg.posterior(A, result, seed)
        claims.append([_own(result, "inclusion_prob", 0 * x), posterior.inclusion_prob()])
        causal.append(x != 0)
        hits += [x[members].any() for members in posterior.credible_sets()]
    curves = {}
    for source, claimed in zip(SOURCES, np.hstack(claims), strict=True):
        counts = np.bincount(bins := np.digitize(claimed, BINS[1:]))
        said, found = (np.bincount(bins, own) / counts for own in (claimed, np.hstack(causal)))
        curves[source] = [said.tolist(), found.tolist(), counts.tolist()]
    totals = {"sets": len(hits), "right sets": int(sum(hits)), "causal": int(np.sum(causal))}
    return {"inclusion": curves, **totals}


def _measure(case: str) -> study.Figures:
    if case == "fine-mapping":
        return _fine_mapping()
    likelihood, matrix, prior = case.split(", ")
    return _coverage(_matrices()[matrix], prior, likelihood)


if __name__ == "__main__":
    study.run([*CASES, "fine-mapping"], _measure)
