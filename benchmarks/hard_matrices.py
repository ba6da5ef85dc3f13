"""Sixteen families of matrices on which plain GAMP is fragile, and a rule for "solved"."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

import fastgamp as fg

from . import study
from .problems import Problem

SNR_DB = 40

# A problem counts as solved if its `excess_db` is at most this.
MARGIN_DB = 3

# A function that draws an m x n matrix.
Family = Callable[[np.random.Generator, int, int], Any]


def _iid(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return rng.standard_normal((m, n))


def _ones(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return np.ones((m, n))


def _poisson_counts(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    column_means = rng.uniform(0.03, 0.4, n)
    return rng.poisson(column_means, (m, n)).astype(float)


def _partial_dct(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    rows = rng.choice(n, m, replace=False)
    return scipy.fft.idct(np.eye(n)[rows], norm="ortho")


def _low_rank(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    rank = m * 3 // 5
    return _iid(rng, m, rank) @ _iid(rng, rank, n)


def _with_mean(mean: float) -> Family:
    return lambda rng, m, n: _iid(rng, m, n) + mean


def _with_kappa(kappa: float) -> Family:
    return lambda rng, m, n: fg.theory.geometric_matrix(m, n, kappa, rng=rng)


def _with_correlated_neighbours(correlation: float) -> Family:
    def draw(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
        lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        return _iid(rng, m, n) @ np.linalg.cholesky(correlation**lags).T

    return draw


def _sparse(density: float, values: Family) -> Family:
    def draw(rng: np.random.Generator, m: int, n: int) -> scipy.sparse.csr_array:
        is_kept = rng.random((m, n)) < density
        return scipy.sparse.csr_array(np.where(is_kept, values(rng, m, n), 0))

    return draw


FAMILIES: dict[str, Family] = {
    "iid": _iid,
    "partial DCT": _partial_dct,
    "mean 0.1": _with_mean(0.1),
    "mean 1": _with_mean(1),
    "kappa 4": _with_kappa(4),
    "kappa 10": _with_kappa(10),
    "kappa 15": _with_kappa(15),
    "correlation 0.8": _with_correlated_neighbours(0.8),
    "correlation 0.9": _with_correlated_neighbours(0.9),
    "low rank": _low_rank,
    "column scales": lambda rng, m, n: _iid(rng, m, n) * rng.lognormal(0, 0.5, n),
    "row scales": lambda rng, m, n: _iid(rng, m, n) * rng.lognormal(0, 1, (m, 1)),
    "sparse Gaussian": _sparse(0.04, _iid),
    "0/1 at 4%": _sparse(0.04, _ones),
    "0/1 at 20%": _sparse(0.2, _ones),
    "counts": _sparse(1, _poisson_counts),
}


def hard_problem(family: str, seed: int, m: int = 600, n: int = 1000) -> Problem:
    """Draw a problem of sparse recovery at 40 dB on a matrix of this family."""
    rng = np.random.default_rng(seed)
    return Problem.on(FAMILIES[family](rng, m, n), rng, SNR_DB)


def with_signs_only(problem: Problem) -> Problem:
    """Return the same problem with only the sign of each measurement."""
    noise = problem.likelihood
    return problem._replace(likelihood=fg.likelihoods.Probit(noise.y > 0, var=noise.var))


def excess_db(problem: Problem, estimate: np.ndarray) -> float:
    """Return the estimate's error, in dB above that of an estimator that is told the support."""
    A = problem.A if isinstance(problem.A, np.ndarray) else problem.A.toarray()
    noise = problem.likelihood
    support = problem.x != 0
    B = A[:, support]
    oracle = np.zeros_like(problem.x)
    oracle[support] = np.linalg.solve(B.T @ B + noise.var * np.eye(B.shape[1]), B.T @ noise.y)
    return problem.error_db(estimate) - problem.error_db(oracle)


def _measure(family: str, seeds: int) -> study.Figures:
    problems = [hard_problem(family, seed) for seed in range(seeds)]
    solvers: dict[str, dict[str, Any]] = {
        "default": {},
        "damped GAMP": {"method": "gamp"},
        "undamped GAMP": {"damping": 1},
    }
    return {
        name: [excess_db(problem, problem.solve(**options).x) for problem in problems]
        for name, options in solvers.items()
    }


if __name__ == "__main__":
    study.run(FAMILIES, _measure, seeds=10)
