"""The cost of an iteration, beside the same iteration on other libraries."""

import functools
import importlib.util
import tracemalloc
from os import environ

import numpy as np

import fastgamp as fg

from . import peers, study
from .problems import generate, stored_bytes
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


def _measure(case: str, threads: int, rounds: int) -> study.Figures:
    from threadpoolctl import threadpool_limits  # asv imports this module at older commits too

    environ["MKL_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)
    name, dtype, stepsize = case.split(", ")
    problem, is_sparse = generate(name, dtype), name.startswith("csr")
    rivals = {"SciPy" if is_sparse else "NumPy": peers.numpy(problem, stepsize)}
    if is_sparse and importlib.util.find_spec("sparse_dot_mkl"):
        rivals["MKL"] = peers.mkl(problem, stepsize)
    if not is_sparse and "float" in dtype and importlib.util.find_spec("magni"):
        rivals["magni"] = peers.magni(problem, stepsize)
    iterate = problem.prepared(threads).iterate
    ours = functools.partial(iterate, method="gamp", stepsize=stepsize, threads=threads)
    runs: dict[str, peers.Run] = {
        "ours": ours,
        "prepare": lambda count: [
            fg.prepare(problem.A, threads=threads).shape for _ in range(count)
        ],
        "read": peers.limit(problem, stepsize),
    }
    times = alternate(runs | rivals, rounds)

    tracemalloc.start()
    problem.solve(stepsize=stepsize, max_iter=2, tol=0, threads=threads)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "seconds": np.median(times["ours"]),
        "speed-up": {peer: np.median(times[peer] / times["ours"]) for peer in rivals},
        "iteration over one read of A": np.median(times["ours"] / times["read"]),
        "prepare over one iteration": np.median(times["prepare"] / times["ours"]),
        "memory over the size of A": peak / stored_bytes(problem.A),
    }


if __name__ == "__main__":
    study.run(CASES, _measure, threads=2, rounds=5)
