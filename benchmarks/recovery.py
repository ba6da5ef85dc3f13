"""Sparse and discrete priors where GAMP's approximation fails: short rows, operators, channels."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, Problem, generate
from .tracking import Tracked

# The share of x that is not zero, and the noise's share of the variance of A x.
PLANTED = {
    "20 a row": (0.1, 0.01),
    "10 a row": (0.1, 0.01),
    "ldpc": (0.1, 0.01),
    "flights": (0.02, 0.1),
    "imdb": (0.02, 0.1),
}
GENERATED = {"20 a row": "csr 20kx40k short", "10 a row": "csr 20kx40k thin"}
LEVELS = np.array([-3, -1, 1, 3]) / 10**0.5
QAM = np.add.outer(LEVELS, 1j * LEVELS).ravel()


def quietly(*problem: Any, **options: Any) -> fg.Result:
    """`solve`, on any commit, whatever that warns of."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fg.solve(*problem, **options)


def planted(name: str, seed: int = 0) -> Problem:
    """A spike-and-slab x, measured by a sparse matrix."""
    if name in GENERATED:
        A = generate(GENERATED[name]).A
    elif not (folder := os.environ.get("FASTGAMP_DATA")):
        raise NotImplementedError("FASTGAMP_DATA does not name the folder of real data")
    elif name == "ldpc":
        A = scipy.sparse.csr_array(scipy.io.mmread(Path(folder, "ldpc_mackay_4000x8000.mtx")) * 1.0)
    else:
        A = datasets.load(Path(folder), name)[0]
    (m, n), (rate, share), rng = A.shape, PLANTED[name], np.random.default_rng(seed)
    x = rng.standard_normal(n) * (rng.random(n) < rate)
    var = share * np.var(A @ x)
    noise = fg.likelihoods.Gaussian(A @ x + rng.normal(0, var**0.5, m), var=var)
    return Problem(A, x, fg.priors.BernoulliGaussian(rate=rate, var=1), noise)


class ShortRows(Tracked):
    params = list(PLANTED)[: 1 if SMALL_ONLY else None]
    param_names = ["matrix"]
    timeout = 600

    def setup(self, matrix: str) -> None:
        self.problem = planted(matrix)
        self.result = self._solve()

    def _solve(self) -> fg.Result:
        return quietly(self.problem.A, self.problem.prior, self.problem.likelihood, tol=1e-3)

    def time_solve(self, matrix: str) -> None:
        self._solve()

    def peakmem_solve(self, matrix: str) -> None:
        self._solve()

    def track_sweeps(self, matrix: str) -> int:
        return getattr(self.result, "n_sweeps", self.result.n_iter)

    def track_relative_error(self, matrix: str) -> float:
        return self.problem.error(self.result.x)

    def track_dishonesty(self, matrix: str) -> float:
        """The variances over the squared errors, or its inverse if that is larger."""
        ratio = float(self.result.x_var.sum() / np.sum((self.result.x - self.problem.x) ** 2))
        return max(ratio, 1 / ratio)


def uneven_dct(m: int, n: int, spread: float) -> LinearOperator:
    """Some rows of a DCT of x with random signs, with gains that span the factor `spread`."""
    rng = np.random.default_rng(0)
    signs, rows, gains = (
        rng.choice([-1, 1], n),
        rng.choice(n, m, False),
        np.geomspace(1, 1 / spread, m),
    )

    def forward(x: np.ndarray) -> np.ndarray:
        return gains * scipy.fft.dct(signs * x.ravel(), norm="ortho")[rows]

    def backward(s: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[rows] = gains * s.ravel()
        return signs * scipy.fft.idct(spectrum, norm="ortho")

    return LinearOperator((m, n), matvec=forward, rmatvec=backward, dtype=float)


class Operator(Tracked):
    params = [False, True]
    param_names = ["learns"]

    def setup(self, learns: bool) -> None:
        self.problem = Problem.on(uneven_dct(2048, 4096, 100), np.random.default_rng(1), 40)
        self.models = self.problem.prior, self.problem.likelihood
        if learns:
            self.models = fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(self.models[1].y)

    def time_solve(self, learns: bool) -> None:
        quietly(self.problem.A, *self.models)

    def track_relative_error(self, learns: bool) -> float:
        return self.problem.error(quietly(self.problem.A, *self.models).x)


def symbol_errors(channels: int, method: str = "auto", **options: Any) -> float:
    """The share of wrong 16-QAM symbols at 19 dB, on 32 x 16 channels with correlation 0.7."""
    rng, wrong = np.random.default_rng(0), []
    lags = [np.abs(np.subtract.outer(range(size), range(size))) for size in (32, 16)]
    left, right = (np.linalg.cholesky(0.7**own) for own in lags)
    options |= {} if method == "auto" else {"method": method}
    for _ in range(channels):
        A = left @ rng.normal(0, 0.5**0.5, (32, 32)).view(complex) @ right.T
        sent, var = rng.integers(16, size=16), 16 / 10**1.9
        y = A @ QAM[sent] + rng.normal(0, (var / 2) ** 0.5, 64).view(complex)
        x = quietly(A, fg.priors.Discrete(QAM), fg.likelihoods.Gaussian(y, var=var), **options).x
        wrong.append(np.abs(np.subtract.outer(x, QAM)).argmin(axis=1) != sent)
    return float(np.mean(wrong))


class Detection(Tracked):
    def track_symbol_errors(self) -> float:
        return symbol_errors(20 if SMALL_ONLY else 200)


class Tables(Tracked):
    """Regression with a flat intercept, in MMSE mode."""

    params = ["outliers", "counts", "crossed effects"]
    param_names = ["model"]

    def track_iterations(self, model: str) -> int:
        rng, flat = np.random.default_rng(0), fg.priors.Uniform()
        A = np.c_[np.ones(300), rng.uniform(1, 8, (300, 2))]
        z = A @ [2, 1.2, -1]
        if model == "counts":
            return quietly(A, flat, fg.likelihoods.Poisson(rng.poisson(np.exp(z)))).n_iter
        if model == "outliers":
            y = z + rng.normal(0, np.where(rng.random(300) < 0.1, 50, 0.3))
            return quietly(A, flat, fg.likelihoods.Outliers(y)).n_iter
        m, blocks = 70_000, [(3000, fg.priors.Gaussian()), (1000, fg.priors.Gaussian()), (1, flat)]
        levels = ((np.arange(m), rng.integers(size, size=m)) for size, _ in blocks)
        B = scipy.sparse.hstack([scipy.sparse.csr_array((np.ones(m), own)) for own in levels])
        y = B @ np.append(rng.normal(0, 0.5, 4000), 3) + rng.standard_normal(m)
        return quietly(B, fg.priors.Blocks(blocks), fg.likelihoods.Gaussian(y)).n_iter


def _best_lasso_db(problem: Problem) -> float:
    """The least error along the lasso's path, which takes knowing x to find."""
    A, y = fg.prepare(problem.A), problem.likelihood.y
    noise, result, least = fg.likelihoods.Gaussian(y, var=1), None, np.inf
    for rate in np.abs(y @ problem.A).max() / 1.5 ** np.arange(1, 40):
        result = quietly(A, fg.priors.Laplace(rate=rate), noise, mode="map", init=result, tol=1e-3)
        if (error := problem.error_db(result.x)) > least and least < -1:
            break
        least = min(least, error)
    return least


def _measure(matrix: str) -> study.Figures:
    problem = planted(matrix)
    known = problem.prior, problem.likelihood
    unknown = fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(problem.likelihood.y)
    results = {
        "default": quietly(problem.A, *known, tol=1e-3),
        "default, learning": quietly(problem.A, *unknown, tol=1e-3),
        "damped GAMP": quietly(problem.A, *known, tol=1e-3, method="gamp"),
    }
    errors = {name: problem.error_db(own.x) for name, own in results.items()}
    return {
        "error": errors | {"best lasso": _best_lasso_db(problem)},
        "variance over squared error": {
            name: own.x_var.sum() / np.sum((own.x - problem.x) ** 2)
            for name, own in results.items()
        },
        "sweeps": {name: own.n_sweeps for name, own in results.items()},
        "status": {name: own.status for name, own in results.items()},
    }


if __name__ == "__main__":
    study.run(PLANTED, _measure)
