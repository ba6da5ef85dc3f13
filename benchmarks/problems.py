"""The generated problems that every benchmark uses: sparse recovery in Gaussian noise."""

import functools
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

import fastgamp as fg

# This share of a signal's entries is not zero.
RATE = 0.1

SMALL_ONLY = os.environ.get("FASTGAMP_BENCH") == "small"

# These options run the paper's algorithm, with a damping that keeps it finite on every matrix here.
ALGORITHM_1: dict[str, Any] = {"damping": 0.02, "tol": 0}


class Shape(NamedTuple):
    """The recipe for a dense matrix, or for a CSR one with `per_row` draws in an average row."""

    rows: int
    columns: int
    per_row: int = 0
    kind: Literal["normal", "binary", "power-law", "words", "one-hot"] = "normal"


SHAPES = {
    "dense 256x512": Shape(256, 512),
    "dense 4000x8000": Shape(4000, 8000),
    "dense 2000x4000": Shape(2000, 4000),
    "dense 1000x40000": Shape(1000, 40_000),
    "dense 40000x1000": Shape(40_000, 1000),
    "csr 2kx4k": Shape(2000, 4000, 100),
    "csr 20kx40k": Shape(20_000, 40_000, 40),
    "csr 20kx40k short": Shape(20_000, 40_000, 20),
    "csr 20kx40k thin": Shape(20_000, 40_000, 10),
    "csr 20kx40k 0/1": Shape(20_000, 40_000, 100, "binary"),
    "csr 200kx20k": Shape(200_000, 20_000, 100),
    "csr 50kx100k": Shape(50_000, 100_000, 200),
    "csr 500kx100k": Shape(500_000, 100_000, 200),
    "csr 500kx1M": Shape(500_000, 1_000_000, 40),
    "csr 1Mx2M": Shape(1_000_000, 2_000_000, 10),
    "csr power-law": Shape(200_000, 400_000, 60, "power-law"),
    # The shapes of the IMDB reviews' word counts, and of the New York flights' one-hot codes.
    "csr words": Shape(25_000, 150_000, 400, "words"),
    "csr one-hot": Shape(330_000, 60_000, 8, "one-hot"),
}


def unless_small(*values: Any) -> list[Any]:
    """Return these values of a benchmark's parameter, or none with FASTGAMP_BENCH=small."""
    return [] if SMALL_ONLY else list(values)


def sizes(*large: str) -> list[str]:
    """Return the names of the two small shapes, and these unless FASTGAMP_BENCH=small."""
    return ["dense 256x512", "csr 2kx4k", *unless_small(*large)]


def solve_quietly(A: Any, prior: Any, likelihood: Any, **options: Any) -> fg.Result:
    """Call `fastgamp.solve` without its warnings, whose classes differ between commits."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fg.solve(A, prior, likelihood, **options)


class Problem(NamedTuple):
    """A matrix, the true x, and the models."""

    A: Any
    x: np.ndarray
    prior: fg.priors.BernoulliGaussian
    likelihood: Any

    @classmethod
    def on(cls, A: Any, rng: np.random.Generator, snr_db: float) -> "Problem":
        """Draw a signal, and measure it with A."""
        n = A.shape[1]
        dtype = A.dtype.name
        x = _normal((n,), dtype, rng) * (rng.random(n) < RATE)
        z = A @ x
        noise_var = float(z.var()) / 10 ** (snr_db / 10)
        y = z + noise_var**0.5 * _normal(z.shape, dtype, rng)
        prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
        return cls(A, x, prior, fg.likelihoods.Gaussian(y, var=noise_var))

    def solve(self, **options: Any) -> fg.Result:
        return fg.solve(self.A, self.prior, self.likelihood, **options)

    def solve_quietly(self, **options: Any) -> fg.Result:
        return solve_quietly(self.A, self.prior, self.likelihood, **options)

    def iterate(self, count: int, **options: Any) -> None:
        """Solve for exactly `count` iterations, since a time for fewer would mislead."""
        result = self.solve(**{**options, "max_iter": count, "tol": 0})
        if result.n_iter != count or result.method != "gamp":
            raise RuntimeError(f"the timed solve ended early, or changed its method: {result}")

    def prepared(self, threads: int | None = None) -> "Problem":
        return self._replace(A=fg.prepare(self.A, threads=threads))

    def repeated(self, count: int) -> "Problem":
        """Return the problem with `count` multiples of y side by side."""
        y = np.outer(self.likelihood.y, np.linspace(1, 2, count))
        return self._replace(likelihood=fg.likelihoods.Gaussian(y, var=self.likelihood.var))

    def error(self, estimate: np.ndarray) -> float:
        """Return ``|estimate - x| / |x|``."""
        return float(np.linalg.norm(estimate - self.x) / np.linalg.norm(self.x))

    def error_db(self, estimate: np.ndarray) -> float:
        return float(20 * np.log10(self.error(estimate)))

    def variance_over_error(self, result: fg.Result) -> float:
        """Return the sum of a result's variances over its squared error, which should be 1."""
        return float(result.x_var.sum() / np.sum((result.x - self.x) ** 2))


def generate(name: str, dtype: str = "float64", snr_db: float = 30) -> Problem:
    """Draw the problem on the matrix ``SHAPES[name]``."""
    shape = SHAPES[name]
    rng = np.random.default_rng(0)
    if shape.per_row:
        A = _sparse(shape, dtype, rng)
    else:
        A = _normal((shape.rows, shape.columns), dtype, rng)
    return Problem.on(A, rng, snr_db)


@functools.lru_cache(1)
def generate_prepared(name: str, dtype: str = "float64", threads: int | None = None) -> Problem:
    """Draw a problem and prepare its matrix, only once, since asv sets up before every sample."""
    return generate(name, dtype).prepared(threads)


def genotypes(people: int, variants: int) -> np.ndarray:
    """Draw counts of an allele, with a row for each person and a column for each variant."""
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.05, 0.5, (variants, 1))
    return rng.binomial(2, frequencies, (variants, people)).T


@functools.cache
def plink_files(people: int, variants: int) -> tempfile.TemporaryDirectory[str]:
    """Write `genotypes` to a folder, under the prefix ``study``. Four must divide `people`."""
    folder = tempfile.TemporaryDirectory()
    counts = genotypes(people, variants).T.reshape(variants, -1, 4)
    codes = np.array([3, 2, 0], np.uint8)[counts]
    packed = codes @ np.array([1, 4, 16, 64], np.uint8)  # A byte holds four codes of two bits.
    Path(folder.name, "study.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    Path(folder.name, "study.bim").write_text("1 . 0 0 A G\n" * variants)
    Path(folder.name, "study.fam").write_text("0 0 0 0 0 -9\n" * people)
    return folder


def stored_bytes(A: Any) -> int:
    """Return the size of a dense matrix, or of a CSR matrix's three arrays."""
    arrays = [A] if isinstance(A, np.ndarray) else [A.data, A.indices, A.indptr]
    return sum(array.nbytes for array in arrays)


def _normal(shape: tuple[int, ...], dtype: str, rng: np.random.Generator) -> np.ndarray:
    """Draw real or complex normal numbers of variance 1."""
    parts = 2 if np.dtype(dtype).kind == "c" else 1
    real: Any = np.finfo(dtype).dtype
    values = rng.standard_normal((*shape, parts), real)
    values *= parts**-0.5
    return values.view(dtype)[..., 0]


def _sparse(shape: Shape, dtype: str, rng: np.random.Generator) -> Any:
    row_lengths, indices = _sparsity_pattern(shape, rng)
    indptr = np.append(0, np.cumsum(row_lengths)).astype(np.int32)
    if shape.kind in ("words", "one-hot"):
        values = np.ones(len(indices), dtype)
    else:
        values = _normal(indices.shape, dtype, rng)
    A = scipy.sparse.csr_array((values, indices, indptr), shape=(shape.rows, shape.columns))
    A.sum_duplicates()
    if shape.kind == "binary":
        A.data[:] = 1
    return A


def _sparsity_pattern(shape: Shape, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of draws in each row, and the column of each draw, which may repeat."""
    m, n, per_row, kind = shape
    row_lengths = np.full(m, per_row)
    if kind == "power-law":
        # The k-th row and column hold about k^-0.75 of the first. The rows stay in order.
        weights = np.arange(1, m + 1) ** -0.75
        row_lengths = np.ceil(weights * (m * per_row / weights.sum())).astype(int)
        ranks = (n * rng.random(row_lengths.sum()) ** 4).astype(int)
        indices = rng.permutation(n).astype(np.int32)[ranks]
    elif kind == "words":
        # The columns follow Zipf's law.
        ranks = (4 * (n / 4 + 1) ** rng.random(m * per_row) - 4).astype(int)
        indices = rng.permutation(n).astype(np.int32)[ranks]
    elif kind == "one-hot":
        # A row has one entry for each factor. The factors have from 3 levels to most of n.
        edges = np.append(0, np.geomspace(3, n, per_row)).astype(np.int32)
        indices = rng.integers(edges[:-1], edges[1:], (m, per_row), np.int32).ravel()
    else:
        indices = rng.integers(n, size=m * per_row, dtype=np.int32)
    return row_lengths, indices
