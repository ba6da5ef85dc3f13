"""The default's regret: its error and its time beside those of the methods that can be forced.

The lowest error that any forced method reaches is the mark for accuracy. The mark for time is the
fastest of those that come within `NEAR_DB` of it. Errors are means in dB over the seeds, and times
are sums. Every run has one thread, and includes preparing A.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse
from scipy.signal import lfilter
from scipy.sparse.linalg import LinearOperator

import fastgamp as fg

from . import datasets, study
from .hard_matrices import FAMILIES

NEAR_DB = 0.5
FORCED = ("gamp", "bp", "vamp", "ep", "gibbs")

# A forced method is cut off after this multiple of the default's time, or after so many seconds.
CUT_OFF = 5.0
LEAST_SECONDS = 2.0
# With a shorter side above this, one factorisation would take longer than that.
MAX_FACTORISED = 3000


class Recipe(NamedTuple):
    """How to draw a matrix, the share of x that is not zero, and the noise."""

    matrix: Callable[[np.random.Generator], Any]
    rate: float
    snr_db: float


class Trial(NamedTuple):
    """A problem, and its true x."""

    A: Any
    prior: Any
    likelihood: Any
    x: np.ndarray

    @classmethod
    def draw(cls, recipe: Recipe, learns: bool, seed: int) -> "Trial":
        rng = np.random.default_rng(seed)
        A = recipe.matrix(rng)
        m, n = A.shape
        x = np.zeros(n)
        count = round(recipe.rate * n)
        x[rng.choice(n, count, replace=False)] = rng.standard_normal(count)
        z = A @ x
        noise_var = z.var() / 10 ** (recipe.snr_db / 10)
        y = z + np.sqrt(noise_var) * rng.standard_normal(m)
        if learns:
            return cls(A, fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(y), x)
        prior = fg.priors.BernoulliGaussian(rate=recipe.rate, var=1)
        return cls(A, prior, fg.likelihoods.Gaussian(y, var=noise_var), x)

    def run(self, method: str, limit: float = np.inf) -> tuple[float, float]:
        """Return the seconds of a solve that is cut off at a `limit`, and its error in dB."""
        start = time.perf_counter()
        solver = fg.Solver(self.A, self.prior, self.likelihood, method=method, threads=1)
        while solver.status is None:
            solver.step()
            if time.perf_counter() - start > limit:
                solver.max_iter = solver.n_iter  # so the result is its best iterate
        estimate = solver.result().x
        seconds = time.perf_counter() - start
        return seconds, 20 * np.log10(np.linalg.norm(estimate - self.x) / np.linalg.norm(self.x))


def correlated(rng: np.random.Generator, n: int, columns_per_row: int = 2) -> np.ndarray:
    """Draw a matrix, each of whose n columns has the correlation 0.9 with the last."""
    independent = rng.standard_normal((n // columns_per_row, n))
    return lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], independent, axis=1)


def short_rows(rng: np.random.Generator, n: int, length: int = 10) -> scipy.sparse.csr_array:
    """Draw an n / 2 x n matrix with so many normal entries in each row."""
    rows = np.repeat(np.arange(n // 2), length)
    entries = rng.standard_normal(len(rows)), (rows, rng.integers(n, size=len(rows)))
    return scipy.sparse.csr_array(entries, (n // 2, n))


def uneven_transform(rng: np.random.Generator, n: int) -> LinearOperator:
    """Draw half of the rows of a cosine transform, with gains that fall thirtyfold."""
    rows = rng.choice(n, n // 2, replace=False)
    gains = np.geomspace(1, 1 / 30, n // 2)

    def forward(x: np.ndarray) -> np.ndarray:
        return gains * scipy.fft.dct(x.ravel(), norm="ortho")[rows]

    def backward(s: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[rows] = gains * s.ravel()
        return scipy.fft.idct(spectrum, norm="ortho")

    return LinearOperator((n // 2, n), forward, backward, dtype=float)


def blur(rng: np.random.Generator, n: int) -> LinearOperator:
    """Return a periodic Gaussian blur, whose standard deviation is about one sample."""
    gains = np.exp(-20 * scipy.fft.rfftfreq(n) ** 2)

    def apply(x: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(gains * scipy.fft.rfft(x.ravel()), n)

    return LinearOperator((n, n), apply, apply, dtype=float)


@functools.cache
def _real_matrix(name: str) -> Any:
    """Return a real matrix. The columns of a dense one are standardised."""
    folder = datasets.data_folder()
    if ".mtx" in name:
        entries: Any = scipy.io.mmread(folder / name)
        return scipy.sparse.csr_array(entries).astype(float)
    X, _ = datasets.load(folder, name)
    if not isinstance(X, np.ndarray):
        return X
    X = X[:, :2000] if name == "mice_bmi" else X
    return (X - X.mean(axis=0)) / X.std(axis=0)


def _real(name: str, rate: float) -> Recipe:
    return Recipe(lambda _: _real_matrix(name), rate, snr_db=20)


def _hard(family: str, m: int) -> Recipe:
    return Recipe(lambda rng: FAMILIES[family](rng, m, m * 5 // 3), rate=0.1, snr_db=40)


def _sized(matrix: Callable[..., Any], n: int, rate: float, snr_db: float) -> Recipe:
    return Recipe(functools.partial(matrix, n=n), rate, snr_db)


RECIPES = {
    **{f"{family}, {m} rows": _hard(family, m) for family in FAMILIES for m in (300, 1200)},
    **{f"correlated, {n} columns": _sized(correlated, n, 0.05, 20) for n in (600, 2400)},
    **{f"ten a row, {n} columns": _sized(short_rows, n, 0.1, 30) for n in (1000, 8000)},
    **{f"transform, {n} columns": _sized(uneven_transform, n, 0.05, 30) for n in (1024, 16384)},
    **{f"blur, {n} columns": _sized(blur, n, 0.02, 30) for n in (1024, 16384)},
    "gasoline": _real("gasoline", 0.01),
    "riboflavin": _real("riboflavin", 0.001),
    "mice": _real("mice_bmi", 0.01),
    "adult": _real("a9a", 0.1),
    "mushrooms": _real("agaricus.txt.train", 0.1),
    "sms": _real("sms_spam", 0.05),
    "well1850": _real("well1850.mtx.gz", 0.1),
    "illc1850": _real("illc1850.mtx.gz", 0.1),
    "ldpc": _real("ldpc_mackay_4000x8000.mtx", 0.1),
}
CASES = [f"{name}, {prior}" for name in RECIPES for prior in ("given", "learned")]


def _can_be_forced(trial: Trial, method: str) -> bool:
    """Return False for a method that would be cut off in its set-up, or has no sparsity to use."""
    is_sparse = scipy.sparse.issparse(trial.A)
    is_written_out = method == "gibbs" and isinstance(trial.A, LinearOperator)
    if method == "ep" or is_written_out:
        return min(trial.A.shape) <= MAX_FACTORISED
    return is_sparse or method != "bp"


def _measure(case: str, seeds: int) -> study.Figures:
    name, prior = case.rsplit(", ", 1)
    trials = [Trial.draw(RECIPES[name], prior == "learned", seed) for seed in range(seeds)]
    methods = [method for method in FORCED if _can_be_forced(trials[0], method)]
    for method in methods:
        trials[0].run(method, limit=0)  # This compiles.
    for trial in trials:
        trial.run("auto")  # So does this, on whichever route it takes.

    runs: dict[str, list[tuple[float, float]]] = {method: [] for method in ("auto", *methods)}
    for trial in trials:
        runs["auto"].append(trial.run("auto"))
        limit = max(CUT_OFF * runs["auto"][-1][0], LEAST_SECONDS)
        for method in methods:
            runs[method].append(trial.run(method, limit))
    seconds = {method: sum(each for each, _ in run) for method, run in runs.items()}
    errors = {method: float(np.mean([each for _, each in run])) for method, run in runs.items()}

    least_error = min(errors[method] for method in methods)
    best = min((m for m in methods if errors[m] <= least_error + NEAR_DB), key=seconds.__getitem__)
    return {
        "excess dB": errors["auto"] - least_error,
        "time ratio": seconds["auto"] / seconds[best],
        "best": best,
        "seconds": {method: total / seeds for method, total in seconds.items()},
        "errors": errors,
    }


if __name__ == "__main__":
    study.run(CASES, _measure, seeds=3)
