"""Sparse and discrete priors where GAMP's approximation fails: short rows, operators, channels."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

from . import datasets, study
from .problems import SMALL_ONLY, Problem, generate, solve_quietly
from .tracking import Tracked

# For each matrix: the share of x that is not zero, and the noise's variance over that of A x.
PLANTED = {
    "20 a row": (0.1, 0.01),
    "10 a row": (0.1, 0.01),
    "ldpc": (0.1, 0.01),
    "flights": (0.02, 0.1),
    "imdb": (0.02, 0.1),
}
GENERATED = {"20 a row": "csr 20kx40k short", "10 a row": "csr 20kx40k thin"}

# The symbols of 16-QAM, with a mean power of 1.
LEVELS = np.array([-3, -1, 1, 3]) / 10**0.5
QAM = np.add.outer(LEVELS, 1j * LEVELS).ravel()


def _matrix(name: str) -> Any:
    if name in GENERATED:
        return generate(GENERATED[name]).A
    folder = datasets.data_folder()
    if name == "ldpc":
        parity_checks: Any = scipy.io.mmread(folder / "ldpc_mackay_4000x8000.mtx")
        return scipy.sparse.csr_array(parity_checks, dtype=float)
    X, _ = datasets.load(folder, name)
    return X


def planted(name: str, seed: int = 0) -> Problem:
    """Draw a spike-and-slab x, and measure it with one of the sparse matrices of `PLANTED`."""
    A = _matrix(name)
    m, n = A.shape
    rate, noise_share = PLANTED[name]
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n) * (rng.random(n) < rate)
    z = A @ x
    noise_var = noise_share * np.var(z)
    y = z + rng.normal(0, noise_var**0.5, m)
    prior = fg.priors.BernoulliGaussian(rate=rate, var=1)
    return Problem(A, x, prior, fg.likelihoods.Gaussian(y, var=noise_var))


def _with_unknown_parameters(problem: Problem) -> Problem:
    """Return the same problem with all of its models' parameters left to be learned."""
    likelihood = fg.likelihoods.Gaussian(problem.likelihood.y)
    return problem._replace(prior=fg.priors.BernoulliGaussian(), likelihood=likelihood)


class ShortRows(Tracked):
    params = ["20 a row"] if SMALL_ONLY else list(PLANTED)
    param_names = ["matrix"]
    timeout = 600

    def setup(self, matrix: str) -> None:
        self.problem = planted(matrix)
        self.result = self._solve()

    def _solve(self) -> fg.Result:
        return self.problem.solve_quietly(tol=1e-3)

    def time_solve(self, matrix: str) -> None:
        self._solve()

    def peakmem_solve(self, matrix: str) -> None:
        self._solve()

    def track_sweeps(self, matrix: str) -> int:
        return getattr(self.result, "n_sweeps", self.result.n_iter)

    def track_relative_error(self, matrix: str) -> float:
        return self.problem.error(self.result.x)

    def track_dishonesty(self, matrix: str) -> float:
        """Return the variances over the squared errors, or the inverse if that is larger."""
        ratio = self.problem.variance_over_error(self.result)
        return max(ratio, 1 / ratio)


def uneven_dct(m: int, n: int, spread: float) -> LinearOperator:
    """Return m rows of a DCT of x with random signs, whose gains span the factor `spread`."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], n)
    rows = rng.choice(n, m, replace=False)
    gains = np.geomspace(1, 1 / spread, m)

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
        A = uneven_dct(2048, 4096, 100)
        self.problem = Problem.on(A, np.random.default_rng(1), snr_db=40)
        if learns:
            self.problem = _with_unknown_parameters(self.problem)

    def time_solve(self, learns: bool) -> None:
        self.problem.solve_quietly()

    def track_relative_error(self, learns: bool) -> float:
        return self.problem.error(self.problem.solve_quietly().x)


def _correlation_factor(size: int) -> np.ndarray:
    """Return the Cholesky factor of a correlation of 0.7 between neighbouring antennas."""
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    return np.linalg.cholesky(0.7**lags)


def symbol_errors(channels: int, method: str = "auto", **options: Any) -> float:
    """Return the share of wrong 16-QAM symbols at 19 dB, on correlated 32 x 16 channels."""
    if method != "auto":  # Old commits have no such option.
        options["method"] = method
    m, n = 32, 16
    noise_var = n / 10**1.9
    receive = _correlation_factor(m)
    transmit = _correlation_factor(n)
    rng = np.random.default_rng(0)
    is_wrong = []
    for _ in range(channels):
        A = receive @ rng.normal(0, 0.5**0.5, (m, 2 * n)).view(complex) @ transmit.T
        sent = rng.integers(len(QAM), size=n)
        y = A @ QAM[sent] + rng.normal(0, (noise_var / 2) ** 0.5, 2 * m).view(complex)
        likelihood = fg.likelihoods.Gaussian(y, var=noise_var)
        x = solve_quietly(A, fg.priors.Discrete(QAM), likelihood, **options).x
        decided = np.abs(np.subtract.outer(x, QAM)).argmin(axis=1)
        is_wrong.append(decided != sent)
    return float(np.mean(is_wrong))


class Detection(Tracked):
    def track_symbol_errors(self) -> float:
        return symbol_errors(20 if SMALL_ONLY else 200)


class Tables(Tracked):
    """Regression with a flat intercept, in MMSE mode."""

    params = ["outliers", "counts", "crossed effects"]
    param_names = ["model"]

    def track_iterations(self, model: str) -> int:
        rng = np.random.default_rng(0)
        flat = fg.priors.Uniform()
        A = np.column_stack([np.ones(300), rng.uniform(1, 8, (300, 2))])
        z = A @ [2, 1.2, -1]
        if model == "counts":
            y = rng.poisson(np.exp(z))
            return solve_quietly(A, flat, fg.likelihoods.Poisson(y)).n_iter
        if model == "outliers":
            noise_std = np.where(rng.random(300) < 0.1, 50, 0.3)
            y = z + rng.normal(0, noise_std)
            return solve_quietly(A, flat, fg.likelihoods.Outliers(y)).n_iter
        return _solve_crossed_effects(rng).n_iter


def _solve_crossed_effects(rng: np.random.Generator) -> fg.Result:
    """Fit an intercept and two random factors, of 3000 and 1000 levels, to 70,000 rows."""
    m = 70_000
    blocks = [(3000, fg.priors.Gaussian()), (1000, fg.priors.Gaussian()), (1, fg.priors.Uniform())]
    indicators = []
    for level_count, _ in blocks:
        levels = rng.integers(level_count, size=m)
        indicators.append(scipy.sparse.csr_array((np.ones(m), (np.arange(m), levels))))
    A = scipy.sparse.hstack(indicators)
    effects = np.append(rng.normal(0, 0.5, 4000), 3)
    y = A @ effects + rng.standard_normal(m)
    return solve_quietly(A, fg.priors.Blocks(blocks), fg.likelihoods.Gaussian(y))


def _best_lasso_db(problem: Problem) -> float:
    """Return the least error along the lasso's path, which only one who knows x could find."""
    A = fg.prepare(problem.A)
    y = problem.likelihood.y
    likelihood = fg.likelihoods.Gaussian(y, var=1)
    result = None
    least = np.inf
    for rate in np.abs(y @ problem.A).max() / 1.5 ** np.arange(1, 40):
        prior = fg.priors.Laplace(rate=rate)
        result = solve_quietly(A, prior, likelihood, mode="map", init=result, tol=1e-3)
        error = problem.error_db(result.x)
        if error > least and least < -1:  # The path has passed a minimum that is better than 0.
            break
        least = min(least, error)
    return least


def _measure(matrix: str) -> study.Figures:
    problem = planted(matrix)
    results = {
        "default": problem.solve_quietly(tol=1e-3),
        "default, learning": _with_unknown_parameters(problem).solve_quietly(tol=1e-3),
        "damped GAMP": problem.solve_quietly(tol=1e-3, method="gamp"),
    }
    errors = {name: problem.error_db(result.x) for name, result in results.items()}
    return {
        "error": errors | {"best lasso": _best_lasso_db(problem)},
        "variance over squared error": {
            name: problem.variance_over_error(result) for name, result in results.items()
        },
        "sweeps": {name: result.n_sweeps for name, result in results.items()},
        "status": {name: result.status for name, result in results.items()},
    }


if __name__ == "__main__":
    study.run(PLANTED, _measure)
