"""Time fastgamp beside its peers, and print Markdown tables: ``python -m benchmarks.compare``."""

import argparse
import functools
import importlib.util
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from os import environ
from pathlib import Path

import llvmlite.binding
import numpy as np

import fastgamp as fg

from . import peers
from .problems import generate, stored_bytes
from .savings import SAVINGS
from .startup import BARE_NUMBA, FIRST_SOLVE

CASES = [
    ("dense 4000x8000", "float64", "vector"),
    ("dense 4000x8000", "float64", "scalar"),
    ("dense 4000x8000", "float32", "vector"),
    ("dense 4000x8000", "float32", "scalar"),
    ("dense 1000x40000", "float64", "vector"),
    ("dense 40000x1000", "float64", "vector"),
    ("dense 2000x4000", "complex128", "vector"),
    ("dense 256x512", "float64", "vector"),
    *[
        (f"csr {name}", "float64", stepsize)
        for name in ("200kx20k", "50kx100k", "500kx1M", "1Mx2M")
        for stepsize in ("vector", "scalar")
    ],
    ("csr power-law", "float64", "vector"),
    ("csr 500kx100k", "float64", "vector"),
]

BLOCK_SECONDS = 0.5
PAUSE_SECONDS = 0.2  # lets the last library's threads stop spinning
SOLVE_ITERATIONS = 20  # at least; a solve's own set-up and result are shared among them


def main() -> None:
    from threadpoolctl import threadpool_info, threadpool_limits  # asv imports this module too

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the cases that contain one of these texts")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    environ["MKL_NUM_THREADS"] = str(options.threads)
    threadpool_limits(options.threads)
    blas = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(f"{_processor()}; {options.threads} threads; OpenBLAS kernels: {', '.join(blas)}\n")

    _header("case|ms|ns an entry|NumPy/SciPy|MKL|magni|cost in limits|prepare|memory")
    for case in CASES:
        if _wanted(" ".join(case), options.only):
            _row(", ".join(case), *_compare(*case, options.threads, options.rounds))
    if _wanted("savings", options.only):
        print()
        _header("path|beside|ms|times as fast")
        for names, contenders in SAVINGS.items():
            ours, plain = contenders(options.threads)
            times = _alternate({"ours": ours, "plain": plain}, options.rounds)
            ms, ratio = 1e3 * np.median(times["ours"]), np.median(times["plain"] / times["ours"])
            _row(*names, f"{ms:.3g}", f"{ratio:.1f}")
    if _wanted("start", options.only):
        print()
        _header("first solve|empty cache|filled cache")
        for storage, code in FIRST_SOLVE.items():
            _row(storage, *_start_ratios(code, min(options.rounds, 3)))


def _processor() -> str:
    """The model, and the compiler's name for it, since a virtual machine may hide the first."""
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{(models or [platform.processor()])[0]} ({llvmlite.binding.get_host_cpu_name()})"


def _compare(name: str, dtype: str, stepsize: str, threads: int, rounds: int) -> list[str]:
    problem = generate(name, dtype)
    ours = functools.partial(problem.prepared(threads).iterate, stepsize=stepsize, threads=threads)
    runs: dict[str, peers.Run] = {
        "ours": ours,
        "prepare": lambda count: [
            fg.prepare(problem.A, threads=threads).shape for _ in range(count)
        ],
        "limit": peers.limit(problem, stepsize),
        "numpy": peers.numpy(problem, stepsize),
    }
    if name.startswith("csr") and importlib.util.find_spec("sparse_dot_mkl"):
        runs["mkl"] = peers.mkl(problem, stepsize)
    if name.startswith("dense") and "float" in dtype and importlib.util.find_spec("magni"):
        runs["magni"] = peers.magni(problem, stepsize)
    times = _alternate(runs, rounds)

    def ratio(top: str, bottom: str, form: str = "{:.1f}x") -> str:
        return form.format(np.median(times[top] / times[bottom])) if top in times else ""

    seconds = np.median(times["ours"])
    tracemalloc.start()
    problem.solve(stepsize=stepsize, max_iter=2, tol=0, threads=threads)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [
        f"{1e3 * seconds:.3g}",
        f"{1e9 * seconds / problem.A.size:.2f}",
        *(ratio(peer, "ours") for peer in ("numpy", "mkl", "magni")),
        ratio("ours", "limit", "{:.2f}"),
        ratio("prepare", "ours", "{:.1f}"),
        f"{peak / stored_bytes(problem.A):.2f}",
    ]


def _alternate(runs: dict[str, peers.Run], rounds: int) -> dict[str, np.ndarray]:
    """Seconds an iteration in each round, with the contenders taking turns."""
    counts = {}
    for name, run in runs.items():
        run(2)  # compiles; a small problem first uses its threads in the second iteration
        count = SOLVE_ITERATIONS if name in ("ours", "plain") else 1
        while (seconds := _time(run, count)) < BLOCK_SECONDS / 5:
            count *= 4
        counts[name] = max(count, int(count * BLOCK_SECONDS / seconds) + 1)
    times = {name: np.empty(rounds) for name in runs}
    for turn in range(rounds):
        for name, run in runs.items():
            time.sleep(PAUSE_SECONDS)
            times[name][turn] = _time(run, counts[name]) / counts[name]
    return times


def _start_ratios(code: str, rounds: int) -> list[str]:
    """The time of a process that runs `code`, in bare Numba starts, before and after caching."""
    cold, cached = [], []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            run = functools.partial(_process_time, cache)
            cold.append(run(code) / run(BARE_NUMBA))
            cached += [run(code) / run(BARE_NUMBA) for _ in range(3)]
    return [f"{statistics.median(ratios):.1f}" for ratios in (cold, cached)]


def _process_time(cache: str, code: str) -> float:
    env = {**environ, "NUMBA_CACHE_DIR": cache}
    return _time(lambda: subprocess.run([sys.executable, "-c", code], env=env, check=True))


def _time(function: Callable[..., object], *arguments: int) -> float:
    start = time.perf_counter()
    with np.errstate(all="ignore"):  # an undamped peer may diverge, which costs it no time
        function(*arguments)
    return time.perf_counter() - start


def _wanted(case: str, texts: list[str]) -> bool:
    return not texts or any(text in case for text in texts)


def _header(titles: str) -> None:
    _row(*titles.split("|"))
    _row(*["---"] * (titles.count("|") + 1))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
