"""Calibration by simulation: do the intervals, probabilities and credible sets come true?

The first cases are given the prior that x was drawn from. The "learned" ones are given only its
family, and learn the noise too.
"""

import collections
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

# The number of problems that are drawn on each real matrix, for a Gaussian x and for a sparse one.
LEARNED_DRAWS = {
    "gasoline": (300, 40),
    "riboflavin": (200, 40),
    "mice": (60, 40),
    "1000 Genomes": (60, 40),
    "SMS": (10, 5),
}
LEARNED_PRIORS = ["Gaussian", "spike-and-slab"]
LEARNED_CASES = [
    f"learned, {matrix}, {prior}" for matrix in LEARNED_DRAWS for prior in LEARNED_PRIORS
]
# The share of y's variance that x is expected to explain is uniform between these.
EXPLAINED = 0.3, 0.9
# A sparse x expects one effect in so many rows, and at least so many.
ROWS_PER_EFFECT = 60
LEAST_EFFECTS = 3
# The chains need only a rough start, so the solve of a sparse x stops here.
ROUGH_ITERATIONS = 60
# So many draws of the posterior give the rank of the true x.
RANK_DRAWS = 1000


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


@functools.cache
def _real_matrix(name: str) -> Any:
    """Return a real matrix: standardised if it is dense, and with at most 500 columns then."""
    folder = datasets.data_folder()
    if name == "SMS":
        return datasets.load(folder, "sms_spam")[0]
    if name == "mice":
        return mouse_genotypes(600, 500)
    if name == "1000 Genomes":
        return standardised(fg.read_plink(folder / "1000G_eur_chr22")[:, :500] @ np.eye(500))
    return standardised(datasets.load(folder, name)[0][:, :500])


def _learned_posterior(A: Any, prior_name: str, seed: int) -> tuple[np.ndarray, fg.Posterior, bool]:
    """Draw a problem. Return its x, its posterior under learned models, and whether that warned."""
    m, n = A.shape
    rng = np.random.default_rng([3, seed])
    is_sparse = prior_name == "spike-and-slab"
    rate = max(m / ROWS_PER_EFFECT, LEAST_EFFECTS) / n if is_sparse else 1
    explained = rng.uniform(*EXPLAINED)
    var = explained / (1 - explained) * m / (rate * (A * A).sum())
    x = np.sqrt(var) * rng.standard_normal(n) * (rng.random(n) < rate)
    noise = fg.likelihoods.Gaussian(A @ x + rng.standard_normal(m))
    if is_sparse:
        result = solve_quietly(A, fg.priors.BernoulliGaussian(), noise, max_iter=ROUGH_ITERATIONS)
    else:
        result = solve_quietly(A, fg.priors.Gaussian(), noise)
    with warnings.catch_warnings(record=True, action="always") as caught:
        return x, fg.posterior(A, result, seed), bool(caught)


def _randomised_coverage(x: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return the chance that each entry's rank among the draws is in the middle 95%.

    Ties are broken at random, so a posterior that is right scores 95% even where it has a spike.
    """
    count = len(draws) + 1
    low = np.sum(draws < x, axis=0) / count
    high = (1 + np.sum(draws <= x, axis=0)) / count
    return np.maximum(np.minimum(high, 0.975) - np.maximum(low, 0.025), 0) / (high - low)


def _pooled_share(outcomes: list[np.ndarray]) -> list[float]:
    """Return the mean of the outcomes of all problems, its standard error, and their count.

    The outcomes of one problem are not independent, so the error is that among the problems.
    """
    hits = np.array([np.sum(own) for own in outcomes], float)
    counts = np.array([len(own) for own in outcomes])
    share = hits.sum() / counts.sum()
    error = np.std(hits - share * counts, ddof=1) * len(counts) ** 0.5 / counts.sum()
    return [float(share), float(error), int(counts.sum())]


def _learned_coverage(matrix_name: str, prior_name: str) -> study.Figures:
    """Measure how often the 95% intervals and sets hold, if prior and noise are learned."""
    A = _real_matrix(matrix_name)
    outcomes: dict[str, list[np.ndarray]] = collections.defaultdict(list)
    warned_draws = 0
    for seed in range(LEARNED_DRAWS[matrix_name][LEARNED_PRIORS.index(prior_name)]):
        x, posterior, has_warned = _learned_posterior(A, prior_name, seed)
        warned_draws += has_warned
        low, high = posterior.interval()
        outcomes["intervals"].append((low <= x) & (x <= high))
        if prior_name == "spike-and-slab":
            outcomes["randomised"].append(_randomised_coverage(x, posterior.sample(RANK_DRAWS)))
            low, high = posterior.interval(nonzero=True)
            outcomes["effects"].append(((low <= x) & (x <= high))[x != 0])
            sets = posterior.credible_sets()
            outcomes["sets"].append(np.array([x[members].any() for members in sets]))
    figures = {name: _pooled_share(own) for name, own in outcomes.items()}
    return {**figures, "warnings": warned_draws}


def _measure(case: str) -> study.Figures:
    if case in LEARNED_CASES:
        return _learned_coverage(*case.split(", ")[1:])
    if case == "fine-mapping":
        return _fine_mapping()
    likelihood, matrix, prior = case.split(", ")
    return _coverage(_matrices()[matrix], prior, likelihood)


if __name__ == "__main__":
    study.run([*CASES, "fine-mapping", *LEARNED_CASES], _measure)
