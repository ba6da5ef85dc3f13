"""A mapped solve's private memory, on Linux, by ``python -m benchmarks.mapped``."""

import multiprocessing
import re
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fastgamp as fg

from .problems import generate

GENOTYPES = 40_000, 50_000


def resident(name: str) -> int:
    """One of the kernel's counts of this process's memory, in bytes."""
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _row(path: Path) -> str:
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
    size, error = (
        path.stat().st_size,
        20 * np.log10(np.linalg.norm(result.x - x) / np.linalg.norm(x)),
    )
    shares = f"{size / 1e6:.0f} MB | {max(samples) / 1e6:.0f} MB | {max(samples) / size:.0%}"
    return f"| {path.stem}, {m:,} x {n:,} | {shares} | {result.status}, {error:.0f} dB |"


def main() -> None:
    print("| matrix | file | private memory | share | result |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        dense, sparse = Path(folder, "int8.npy"), Path(folder, "sparse.npz")
        np.save(dense, np.random.default_rng(0).integers(3, size=GENOTYPES, dtype=np.int8))
        fg.save_prepared(sparse, generate("csr 500kx100k").A)
        for path in (dense, sparse):  # each in a new process, which holds nothing else
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(_row, path).result(), flush=True)


if __name__ == "__main__":
    main()
