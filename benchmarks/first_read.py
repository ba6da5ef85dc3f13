"""The cost of the first read of `Result.x_var`, in solves.

Run it as ``python -m benchmarks.first_read``.
"""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import fastgamp as fg

from . import datasets

# The variances of the prior and of the noise that suit each set's own y.
RIDGES = {"flights": (150.0, 1300.0), "imdb": (0.0008, 0.15)}

Models = tuple[fg.priors.Prior, fg.likelihoods.Likelihood]


def read_over_solve(A: Any, models: Models, repeats: int) -> float:
    """Return the least time of the first read, over that of the solve."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fg.solve(A, *models)
        middle = time.perf_counter()
        result.x_var.sum()
        times.append((middle - start, time.perf_counter() - middle))
    solve, read = np.min(times, axis=0)
    return float(read / solve)


def drawn(A: Any, rate: float, noise_share: float, rng: np.random.Generator) -> Models:
    """Return the true models of an x of which a share `rate` is standard normal."""
    m, n = A.shape
    z = A @ (rng.standard_normal(n) * (rng.random(n) < rate))
    noise_var = noise_share * z.var()
    y = z + np.sqrt(noise_var) * rng.standard_normal(m)
    is_sparse = rate < 1
    prior = (
        fg.priors.BernoulliGaussian(rate=rate, var=1) if is_sparse else fg.priors.Gaussian(var=1)
    )
    return prior, fg.likelihoods.Gaussian(y, var=noise_var)


def measure() -> Iterator[tuple[str, float, float]]:
    """Yield each matrix's name, and its ratios under a Gaussian and a spike-and-slab prior."""
    rng = np.random.default_rng(0)
    for m, n in (2000, 4000), (4000, 2000):
        A = rng.standard_normal((m, n))
        dense, sparse = (read_over_solve(A, drawn(A, rate, 0.01, rng), 5) for rate in (1, 0.1))
        yield f"i.i.d., {m} x {n}", dense, sparse
    for name, (prior_var, noise_var) in RIDGES.items():
        X, y = datasets.load(datasets.data_folder(), name)
        noise = fg.likelihoods.Gaussian(y - y.mean(), var=noise_var)
        dense = read_over_solve(X, (fg.priors.Gaussian(var=prior_var), noise), 2)
        yield name, dense, read_over_solve(X, drawn(X, 0.02, 0.1, rng), 2)
    for length in 200, 50, 20:
        X = scipy.sparse.random(
            10_000, 20_000, length / 20_000, "csr", random_state=rng, data_rvs=rng.standard_normal
        )
        dense, sparse = (read_over_solve(X, drawn(X, rate, 0.01, rng), 3) for rate in (1, 0.1))
        yield f"i.i.d., 10,000 x 20,000, {length} entries a row", dense, sparse


if __name__ == "__main__":
    for name, dense, sparse in measure():
        print(f"| {name} | {dense:.1f} | {sparse:.1f} |", flush=True)
