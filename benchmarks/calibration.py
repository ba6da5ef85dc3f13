"""Calibration by simulation from the prior: do the intervals and probabilities come true?"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import fastgamp as fg

from . import datasets, study
from .problems import solve_quietly
from .uncertainty import fine_mapping, mouse_genotypes, standardised

# The number of problems that are drawn from each prior. The large SMS matrix gets only two.
DRAWS = {"Gaussian": 100, "mixture": 30}

LIKELIHOODS = ["Gaussian", "probit", "Poisson"]
MATRICES = ["i.i.d.", "correlated", "spectra", "genotypes", "SMS words"]
CASES = [
    f"{likelihood}, {matrix}, {prior}"
    for likelihood in LIKELIHOODS
    for matrix in MATRICES
    for prior in DRAWS
]

# Fine-mapping draws this many traits, and pools their inclusion probabilities in bins with these
# upper edges.
TRAITS = 150
BIN_EDGES = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0001]


@functools.cache
def _matrices() -> dict[str, Any]:
    iid = np.random.default_rng(0).standard_normal((200, 100))
    spectra, _ = datasets.load(datasets.data_folder(), "gasoline")
    words, _ = datasets.load(datasets.data_folder(), "sms_spam")
    return {
        "i.i.d.": iid,
        "correlated": lfilter([0.19**0.5], [1, -0.9], iid),
        "spectra": standardised(spectra[:, ::4]),
        "genotypes": mouse_genotypes(300, 100),
        "SMS words": words,
    }


def _draw_x(
    prior: str, var: float, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, fg.priors.Prior]:
    """Draw n entries of this variance from the named prior, and return them with that prior."""
    if prior == "Gaussian":
        return np.sqrt(var) * rng.standard_normal(n), fg.priors.Gaussian(var=var)
    # The mixture is nearly sparse, but it has no spike, so that its intervals can be exact.
    weights = [0.95, 0.05]
    variances = var * np.array([0.05, 19.05])
    x = np.sqrt(rng.choice(variances, n, p=weights)) * rng.standard_normal(n)
    return x, fg.priors.GaussianMixture(weights=weights, means=[0, 0], vars=variances)


def _draw_y(likelihood: str, z: np.ndarray, rng: np.random.Generator) -> fg.likelihoods.Likelihood:
    """Draw measurements of z from the named likelihood, and return it with them."""
    if likelihood == "Poisson":
        return fg.likelihoods.Poisson(rng.poisson(4 * np.exp(z)), exposure=4)
    y = z + rng.standard_normal(len(z))
    if likelihood == "probit":
        return fg.likelihoods.Probit(y > 0, var=1)
    return fg.likelihoods.Gaussian(y, var=1)


def _unless_diverged(report: Callable[[], Any], default: Any) -> Any:
    """Return a result's `report` however inaccurate, or the `default` if the run diverged."""
    with warnings.catch_warnings(action="ignore", category=fg.AccuracyWarning):
        try:
            return report()
        except ValueError:
            return default


def _share_inside(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    return float(np.mean((low <= x) & (x <= high)))


def _mean_and_standard_error(values: list[float]) -> list[float]:
    return [float(np.mean(values)), float(np.std(values, ddof=1) / len(values) ** 0.5)]


def _coverage(A: Any, prior_name: str, likelihood_name: str) -> study.Figures:
    """Measure the share of x that is inside GAMP's 95% intervals, and inside the posterior's."""
    m, n = A.shape
    z_var = 0.25 if likelihood_name == "Poisson" else 4  # on an average row
    x_var = z_var * m / (A * A).sum()
    rng = np.random.default_rng(1)
    shares: dict[str, list[float]] = {"damped GAMP": [], "posterior": []}
    methods = set()
    warned_draws = 0
    for seed in range(DRAWS[prior_name] if n < 1000 else 2):
        x, prior = _draw_x(prior_name, x_var, n, rng)
        likelihood = _draw_y(likelihood_name, A @ x, rng)
        result = solve_quietly(A, prior, likelihood, method="gamp", tol=1e-3, max_iter=300)
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = fg.posterior(A, result, seed)
        empty_intervals = (x + 1, x)
        gamp_intervals = _unless_diverged(result.credible_interval, empty_intervals)
        shares["damped GAMP"].append(_share_inside(x, *gamp_intervals))
        shares["posterior"].append(_share_inside(x, *posterior.interval()))
        methods.add(posterior.method)
        if caught:
            warned_draws += 1
    return {
        "coverage": {source: _mean_and_standard_error(shares[source]) for source in shares},
        "methods": sorted(methods),
        "warnings": warned_draws,
    }


def _calibration_curve(probabilities: np.ndarray, is_causal: np.ndarray) -> list[list[float]]:
    """Return each bin's mean inclusion probability, its share that is causal, and its count."""
    bins = np.digitize(probabilities, BIN_EDGES)
    counts = np.bincount(bins)
    claimed = np.bincount(bins, probabilities) / counts
    observed = np.bincount(bins, is_causal) / counts
    return [claimed.tolist(), observed.tolist(), counts.tolist()]


def _fine_mapping() -> study.Figures:
    """Measure how often inclusion probabilities and credible sets come true on real genotypes."""
    A = mouse_genotypes(600, 1000)
    rng = np.random.default_rng(2)
    probabilities: dict[str, list[np.ndarray]] = {"damped GAMP": [], "posterior": []}
    is_causal = []
    is_set_right = []
    for seed in range(TRAITS):
        problem = fine_mapping(A, rng)
        result = problem.solve_quietly(method="gamp", max_iter=300)
        posterior = fg.posterior(A, result, seed)
        zeros = np.zeros_like(problem.x)
        probabilities["damped GAMP"].append(_unless_diverged(result.inclusion_prob, zeros))
        probabilities["posterior"].append(posterior.inclusion_prob())
        is_causal.append(problem.x != 0)
        is_set_right += [problem.x[members].any() for members in posterior.credible_sets()]
    curves = {
        source: _calibration_curve(np.hstack(by_trait), np.hstack(is_causal))
        for source, by_trait in probabilities.items()
    }
    return {
        "inclusion": curves,
        "sets": len(is_set_right),
        "right sets": int(sum(is_set_right)),
        "causal": int(np.sum(is_causal)),
    }


def _measure(case: str) -> study.Figures:
    if case == "fine-mapping":
        return _fine_mapping()
    likelihood, matrix, prior = case.split(", ")
    return _coverage(_matrices()[matrix], prior, likelihood)


if __name__ == "__main__":
    study.run([*CASES, "fine-mapping"], _measure)
