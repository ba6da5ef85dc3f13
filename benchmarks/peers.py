"""What fastgamp is compared with. Each function returns one that runs a number of iterations."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .problems import RATE, Problem

Run = Callable[[int], object]
Product = Callable[[np.ndarray], np.ndarray]


def numpy(problem: Problem, stepsize: str) -> Run:
    """GAMP on NumPy's or SciPy's products, with S stored."""
    A, S = problem.A, abs(problem.A) ** 2
    AT, ST = A.T, S.T
    return _gamp(problem, stepsize, A.dot, lambda s: AT.dot(s.conj()).conj(), S.dot, ST.dot)


def mkl(problem: Problem, stepsize: str) -> Run:
    """GAMP on Intel MKL's sparse products, with S and both transposes stored as CSR."""
    for library in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):
        os.environ.setdefault("MKL_RT", str(library))
    from sparse_dot_mkl import dot_product_mkl

    def product(matrix: Any) -> Product:
        return lambda vector: dot_product_mkl(matrix, vector)

    A, AH = problem.A, problem.A.conj().T.tocsr()
    return _gamp(problem, stepsize, *map(product, (A, AH, abs(A) ** 2, abs(AH) ** 2)))


def magni(problem: Problem, stepsize: str) -> Run:
    """magni's GAMP, for real dense matrices."""
    vars(np).update(float=float, float_=np.float64, complex_=np.complex128)  # it predates NumPy 2
    with warnings.catch_warnings(action="ignore"):
        from magni.cs.reconstruction import gamp
        from magni.utils.validation import disable_validation

    disable_validation()
    A, y = problem.A, problem.likelihood.y[:, None].astype(problem.A.dtype)
    S = A**2 if stepsize == "vector" else None
    settings = {
        "input_channel_parameters": {
            "tau": RATE,
            "theta_bar": 0,
            "theta_tilde": 1,
            "use_em": False,
        },
        "output_channel_parameters": {
            "sigma_sq": problem.likelihood.var,
            "noise_level_estimation": "fixed",
        },
        "sum_approximation_constant": {"rangan": float(np.mean(A**2))},
        "precision_float": A.dtype.type,
        "tolerance": 0.0,
    }

    def run(iterations: int) -> object:
        gamp.config.update({**settings, "iterations": iterations})
        return gamp.run(y, A, S)

    return run


def limit(problem: Problem, stepsize: str) -> Run:
    """One ``A @ x`` for a dense matrix; one parallel read of the arrays for a CSR one."""
    A = problem.A

    def run(iterations: int) -> None:
        for _ in range(iterations):
            A @ problem.x if isinstance(A, np.ndarray) else _read(A.data.view(np.int32), A.indices)

    return run


@numba.njit(parallel=True)
def _read(data: np.ndarray, indices: np.ndarray) -> int:
    total = 0
    for k in numba.prange(len(data)):
        total += data[k]
    for k in numba.prange(len(indices)):
        total += indices[k]
    return total


def _gamp(problem: Problem, stepsize: str, A: Product, AH: Product, S: Product, ST: Product) -> Run:
    """Undamped GAMP with a zero-mean, unit-variance Bernoulli-Gaussian prior, in A's precision."""
    (m, n), dtype = problem.A.shape, problem.A.dtype
    y, noise_var = problem.likelihood.y.astype(dtype), problem.likelihood.var
    real, power = np.finfo(dtype).dtype, 1 if dtype.kind == "c" else 0.5
    total = float(S(np.ones(n, real)).sum())
    scalar = stepsize == "scalar"

    def run(iterations: int) -> np.ndarray:
        x, x_var, s = np.zeros(n, dtype), np.full(n, RATE, real), np.zeros(m, dtype)
        for _ in range(iterations):
            p_var = total / m * x_var.mean() if scalar else S(x_var)
            nu_s = 1 / (p_var + noise_var)
            s = (A(x) + p_var * s - y) * nu_s
            precision = total / n * nu_s if scalar else ST(nu_s)
            h = precision * x - AH(s)
            slab_var = 1 / (1 + precision)
            energy = np.abs(h) ** 2 * slab_var
            active = 1 / (1 + (1 - RATE) / RATE * np.exp(-power * energy) / slab_var**power)
            x = active * slab_var * h
            x_var = active * slab_var * (1 + (1 - active) * energy)
        return x

    return run
