"""The cost of an iteration, beside the same iteration on other libraries."""

import functools
import importlib.util
import os

import numpy as np

import fastgamp as fg

from . import peers, study
from .memory import peak_allocated_bytes
from .problems import Problem, generate, stored_bytes
from .timing import alternate

CASES = [
    "dense 4000x8000, float64, vector",
    "dense 4000x8000, float64, scalar",
    "dense 4000x8000, float32, vector",
    "dense 4000x8000, float32, scalar",
    "dense 1000x40000, float64, vector",
    "dense 40000x1000, float64, vector",
    "dense 2000x4000, complex128, vector",
    "dense 256x512, float64, vector",
    *[
        f"csr {name}, float64, {stepsize}"
        for name in ("200kx20k", "50kx100k", "500kx1M", "1Mx2M")
        for stepsize in ("vector", "scalar")
    ],
    "csr power-law, float64, vector",
    "csr 500kx100k, float64, vector",
]


def _installed_peers(problem: Problem, stepsize: str) -> dict[str, peers.Run]:
    """Return the iteration on each library that is installed and can take this matrix."""
    is_dense = isinstance(problem.A, np.ndarray)
    is_real = problem.A.dtype.kind == "f"
    runs = {"NumPy" if is_dense else "SciPy": peers.numpy(problem, stepsize)}
    if not is_dense and importlib.util.find_spec("sparse_dot_mkl"):
        runs["MKL"] = peers.mkl(problem, stepsize)
    if is_dense and is_real and importlib.util.find_spec("magni"):
        runs["magni"] = peers.magni(problem, stepsize)
    return runs


def _measure(case: str, threads: int, rounds: int) -> study.Figures:
    from threadpoolctl import threadpool_limits

    os.environ["MKL_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)
    name, dtype, stepsize = case.split(", ")
    problem = generate(name, dtype)
    rivals = _installed_peers(problem, stepsize)
    iterate = problem.prepared(threads).iterate

    def prepare(count: int) -> None:
        for _ in range(count):
            fg.prepare(problem.A, threads=threads)

    def solve_briefly() -> None:
        problem.solve(stepsize=stepsize, max_iter=2, tol=0, threads=threads)

    runs: dict[str, peers.Run] = {
        "ours": functools.partial(iterate, method="gamp", stepsize=stepsize, threads=threads),
        "prepare": prepare,
        "read": peers.read_once(problem),
    }
    times = alternate(runs | rivals, rounds)
    peak = peak_allocated_bytes(solve_briefly)
    return {
        "seconds": np.median(times["ours"]),
        "speed-up": {peer: np.median(times[peer] / times["ours"]) for peer in rivals},
        "iteration over one read of A": np.median(times["ours"] / times["read"]),
        "prepare over one iteration": np.median(times["prepare"] / times["ours"]),
        "memory over the size of A": peak / stored_bytes(problem.A),
    }


if __name__ == "__main__":
    study.run(CASES, _measure, threads=2, rounds=5)
