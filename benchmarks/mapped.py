"""A mapped solve's private memory, on Linux, by ``python -m benchmarks.mapped``."""

import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fastgamp as fg

from . import study
from .problems import generate

CASES = ["int8 40000x50000", "csr 500kx100k"]


def resident(name: str) -> int:
    """One of the kernel's counts of this process's memory, in bytes."""
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _solved(path: Path) -> study.Figures:
    from fastgamp.matrices import Products  # asv imports this module at older commits too

    A = (
        fg.prepare(np.load(path, mmap_mode="r"))
        if path.suffix == ".npy"
        else fg.open_prepared(path)
    )
    (m, n), rng, samples = A.shape, np.random.default_rng(0), []
    x = rng.standard_normal(n) * (rng.random(n) < 0.05)
    y = Products(A).times(x) + rng.standard_normal(m)
    models = fg.priors.BernoulliGaussian(), fg.likelihoods.Gaussian(y)
    result = fg.solve(A, *models, tol=1e-3, callback=lambda _: samples.append(resident("RssAnon")))
    sizes = {"file": path.stat().st_size / 1e6, "private memory": max(samples) / 1e6}
    return {"MB": sizes, "status": result.status}


def _measure(case: str) -> study.Figures:
    with tempfile.TemporaryDirectory() as folder:
        if case.startswith("int8"):
            path = Path(folder, "dense.npy")
            np.save(
                path, np.random.default_rng(0).integers(3, size=(40_000, 50_000), dtype=np.int8)
            )
        else:
            fg.save_prepared(path := Path(folder, "sparse.npz"), generate(case).A)
        # In a new process, which holds nothing else.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_solved, path).result()


if __name__ == "__main__":
    study.run(CASES, _measure)
