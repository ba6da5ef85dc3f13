"""A mapped solve's private memory, on Linux, by ``python -m benchmarks.mapped``."""

import tempfile
from pathlib import Path

import numpy as np

import fastgamp as fg

from . import internals, study
from .memory import in_new_process, status_bytes
from .problems import generate

CASES = ["int8 40000x50000", "csr 500kx100k"]


def _solve_mapped(path: Path) -> study.Figures:
    """Solve on the matrix in this file, and return its size and the most private memory."""
    if path.suffix == ".npy":
        A = fg.prepare(np.load(path, mmap_mode="r"))
    else:
        A = fg.open_prepared(path)
    m, n = A.shape
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n) * (rng.random(n) < 0.05)
    y = internals.products(A).times(x) + rng.standard_normal(m)
    private_bytes = []

    def sample_memory(_: object) -> None:
        private_bytes.append(status_bytes("RssAnon"))

    prior = fg.priors.BernoulliGaussian()
    result = fg.solve(A, prior, fg.likelihoods.Gaussian(y), tol=1e-3, callback=sample_memory)
    megabytes = {"file": path.stat().st_size / 1e6, "private memory": max(private_bytes) / 1e6}
    return {"MB": megabytes, "status": result.status}


def _write_matrix(case: str, folder: str) -> Path:
    if case.startswith("int8"):
        path = Path(folder, "dense.npy")
        rng = np.random.default_rng(0)
        np.save(path, rng.integers(3, size=(40_000, 50_000), dtype=np.int8))
    else:
        path = Path(folder, "sparse.npz")
        fg.save_prepared(path, generate(case).A)
    return path


def _measure(case: str) -> study.Figures:
    with tempfile.TemporaryDirectory() as folder:
        return in_new_process(_solve_mapped, _write_matrix(case, folder))


if __name__ == "__main__":
    study.run(CASES, _measure)
