"""The generated problems that every benchmark uses: sparse recovery in Gaussian noise."""

import functools
import os
import tempfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

import fastgamp as fg

RATE = 0.1
SMALL_ONLY = os.environ.get("FASTGAMP_BENCH") == "small"
ALGORITHM_1: dict[str, Any] = {"damping": 0.02, "tol": 0}  # which stays finite on any matrix here


class Shape(NamedTuple):
    """A dense matrix, or a CSR one with `per_row` draws in an average row."""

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


def sizes(*names: str) -> list[str]:
    """The two small shapes and `names`; with FASTGAMP_BENCH=small, the small ones alone."""
    return ["dense 256x512", "csr 2kx4k", *([] if SMALL_ONLY else names)]


class Problem(NamedTuple):
    """A matrix, the truth, and the models."""

    A: Any
    x: np.ndarray
    prior: fg.priors.BernoulliGaussian
    likelihood: Any

    @classmethod
    def on(cls, A: Any, rng: np.random.Generator, snr_db: float) -> "Problem":
        """Draw a signal, and measure it with A."""
        n, dtype = A.shape[1], A.dtype.name
        x = _normal((n,), dtype, rng) * (rng.random(n) < RATE)
        z = A @ x
        noise_var = float(z.var()) / 10 ** (snr_db / 10)
        y = z + noise_var**0.5 * _normal(z.shape, dtype, rng)
        prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
        return cls(A, x, prior, fg.likelihoods.Gaussian(y, var=noise_var))

    def solve(self, **options: Any) -> fg.Result:
        return fg.solve(self.A, self.prior, self.likelihood, **options)

    def iterate(self, count: int, **options: Any) -> None:
        """Solve for exactly `count` iterations, since a time for fewer would mislead."""
        result = self.solve(**{**options, "max_iter": count, "tol": 0})
        if result.n_iter != count or result.method != "gamp":
            raise RuntimeError(f"the timed solve ended early, or changed its method: {result}")

    def prepared(self, threads: int | None = None) -> "Problem":
        return self._replace(A=fg.prepare(self.A, threads=threads))

    def repeated(self, count: int) -> "Problem":
        """With so many multiples of y side by side."""
        y = np.outer(self.likelihood.y, np.linspace(1, 2, count))
        return self._replace(likelihood=fg.likelihoods.Gaussian(y, var=self.likelihood.var))

    def error(self, estimate: np.ndarray) -> float:
        return float(np.linalg.norm(estimate - self.x) / np.linalg.norm(self.x))

    def error_db(self, estimate: np.ndarray) -> float:
        return float(20 * np.log10(self.error(estimate)))


def generate(name: str, dtype: str = "float64", snr_db: float = 30) -> Problem:
    """The problem on the matrix ``SHAPES[name]``."""
    shape, rng = SHAPES[name], np.random.default_rng(0)
    A = _sparse(shape, dtype, rng) if shape.per_row else _normal(shape[:2], dtype, rng)
    return Problem.on(A, rng, snr_db)


@functools.lru_cache(1)
def generate_prepared(name: str, dtype: str = "float64", threads: int | None = None) -> Problem:
    """The same, made once: asv calls a `setup` before every sample."""
    return generate(name, dtype).prepared(threads)


def genotypes(people: int, variants: int) -> np.ndarray:
    """Random counts of an allele, people by variants."""
    rng = np.random.default_rng(0)
    return rng.binomial(2, rng.uniform(0.05, 0.5, (variants, 1)), (variants, people)).T


@functools.cache
def plink_files(people: int, variants: int) -> tempfile.TemporaryDirectory[str]:
    """A folder with `genotypes` under the prefix ``study``. `people` is a multiple of four."""
    folder = tempfile.TemporaryDirectory()
    counts = genotypes(people, variants).T.reshape(variants, -1, 4)
    calls = np.array([3, 2, 0], np.uint8)[counts] @ np.array([1, 4, 16, 64], np.uint8)
    Path(folder.name, "study.bed").write_bytes(b"\x6c\x1b\x01" + calls.tobytes())
    Path(folder.name, "study.bim").write_text("1 . 0 0 A G\n" * variants)
    Path(folder.name, "study.fam").write_text("0 0 0 0 0 -9\n" * people)
    return folder


def stored_bytes(A: Any) -> int:
    """The size of a dense matrix, or of a CSR matrix's three arrays."""
    arrays = [A] if isinstance(A, np.ndarray) else [A.data, A.indices, A.indptr]
    return sum(array.nbytes for array in arrays)


def _normal(shape: tuple[int, ...], dtype: str, rng: np.random.Generator) -> np.ndarray:
    parts = 2 if np.dtype(dtype).kind == "c" else 1
    real: Any = np.finfo(dtype).dtype
    values = rng.standard_normal((*shape, parts), real)
    values *= parts**-0.5
    return values.view(dtype)[..., 0]


def _sparse(shape: Shape, dtype: str, rng: np.random.Generator) -> Any:
    m, n, per_row, kind = shape
    counts = np.full(m, per_row)
    if kind == "power-law":
        # The k-th row and column hold about k^-0.75 of the first. The rows stay in order.
        weights = np.arange(1, m + 1) ** -0.75
        counts = np.ceil(weights * (m * per_row / weights.sum())).astype(int)
        ranks = (n * rng.random(counts.sum()) ** 4).astype(int)
        indices = rng.permutation(n).astype(np.int32)[ranks]
    elif kind == "words":  # Zipf's law
        ranks = (4 * (n / 4 + 1) ** rng.random(m * per_row) - 4).astype(int)
        indices = rng.permutation(n).astype(np.int32)[ranks]
    elif kind == "one-hot":  # one entry for each factor; the factors have 3 to most of n levels
        edges = np.append(0, np.geomspace(3, n, per_row)).astype(np.int32)
        indices = rng.integers(edges[:-1], edges[1:], (m, per_row), np.int32).ravel()
    else:
        indices = rng.integers(n, size=m * per_row, dtype=np.int32)
    indptr = np.append(0, np.cumsum(counts)).astype(np.int32)
    are_counts = kind in ("words", "one-hot")
    values = np.ones(len(indices), dtype) if are_counts else _normal(indices.shape, dtype, rng)
    A = scipy.sparse.csr_array((values, indices, indptr), (m, n))
    A.sum_duplicates()
    if kind == "binary":
        A.data[:] = 1
    return A
