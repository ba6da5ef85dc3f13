"""Sixteen families of matrices on which plain GAMP is fragile, and a rule for "solved"."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

import fastgamp as fg

from . import study
from .problems import Problem

SNR_DB, MARGIN_DB = 40, 3

Family = Callable[[np.random.Generator, int, int], Any]


def _iid(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return rng.standard_normal((m, n))


def _partial_dct(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return scipy.fft.idct(np.eye(n)[rng.choice(n, m, replace=False)], norm="ortho")


def _spectrum(kappa: float) -> Family:
    return lambda rng, m, n: fg.theory.geometric_matrix(m, n, kappa, rng=rng)


def _neighbours(correlation: float) -> Family:
    def make(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
        lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        return _iid(rng, m, n) @ np.linalg.cholesky(correlation**lags).T

    return make


def _pattern(density: float, values: Family = lambda *_: 1.0) -> Family:
    return lambda rng, m, n: scipy.sparse.csr_array(
        (rng.random((m, n)) < density) * values(rng, m, n)
    )


FAMILIES: dict[str, Family] = {
    "iid": _iid,
    "partial DCT": _partial_dct,
    "mean 0.1": lambda *size: _iid(*size) + 0.1,
    "mean 1": lambda *size: _iid(*size) + 1,
    "kappa 4": _spectrum(4),
    "kappa 10": _spectrum(10),
    "kappa 15": _spectrum(15),
    "correlation 0.8": _neighbours(0.8),
    "correlation 0.9": _neighbours(0.9),
    "low rank": lambda rng, m, n: _iid(rng, m, m * 3 // 5) @ _iid(rng, m * 3 // 5, n),
    "column scales": lambda rng, m, n: _iid(rng, m, n) * rng.lognormal(0, 0.5, n),
    "row scales": lambda rng, m, n: _iid(rng, m, n) * rng.lognormal(0, 1, (m, 1)),
    "sparse Gaussian": _pattern(0.04, _iid),
    "0/1 at 4%": _pattern(0.04),
    "0/1 at 20%": _pattern(0.2),
    "counts": _pattern(1, lambda rng, m, n: 1.0 * rng.poisson(rng.uniform(0.03, 0.4, n), (m, n))),
}


def hard_problem(family: str, seed: int, m: int = 600, n: int = 1000) -> Problem:
    """Sparse recovery at 40 dB on a matrix of this family."""
    rng = np.random.default_rng(seed)
    return Problem.on(FAMILIES[family](rng, m, n), rng, SNR_DB)


def with_signs_only(problem: Problem) -> Problem:
    """The same problem with one bit a measurement."""
    noise = problem.likelihood
    return problem._replace(likelihood=fg.likelihoods.Probit(noise.y > 0, var=noise.var))


def excess_db(problem: Problem, estimate: np.ndarray) -> float:
    """The error over that of an estimator told the support. Solved means at most `MARGIN_DB`."""
    A = problem.A if isinstance(problem.A, np.ndarray) else problem.A.toarray()
    support, noise = problem.x != 0, problem.likelihood
    B, oracle = A[:, support], np.zeros_like(problem.x)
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
