"""GAMP's iteration on other libraries, which fastgamp's is compared with."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .problems import RATE, Problem

# A function that runs the given number of iterations.
Run = Callable[[int], object]

Product = Callable[[np.ndarray], np.ndarray]


def numpy(problem: Problem, stepsize: str) -> Run:
    """Return GAMP on NumPy's or SciPy's products, with S stored."""
    A = problem.A
    S = abs(A) ** 2
    AT = A.T

    def adjoint(s: np.ndarray) -> np.ndarray:
        return AT.dot(s.conj()).conj()

    return _gamp(problem, stepsize, A=A.dot, AH=adjoint, S=S.dot, ST=S.T.dot)


def mkl_product(matrix: Any) -> Product:
    """Return the product with a CSR matrix by Intel's MKL, on all its threads."""
    for library in Path(sys.prefix, "lib").glob("libmkl_rt.so*"):
        os.environ.setdefault("MKL_RT", str(library))
    from sparse_dot_mkl import dot_product_mkl

    return lambda vector: dot_product_mkl(matrix, vector)


def mkl(problem: Problem, stepsize: str) -> Run:
    """Return GAMP on Intel MKL's sparse products, with S and both transposes stored as CSR."""
    A = problem.A
    AH = A.conj().T.tocsr()
    S = abs(A) ** 2
    ST = abs(AH) ** 2
    return _gamp(problem, stepsize, *map(mkl_product, (A, AH, S, ST)))


def magni(problem: Problem, stepsize: str) -> Run:
    """Return magni's GAMP, for real dense matrices."""
    # magni needs three names that NumPy 2 has removed.
    vars(np).update(float=float, float_=np.float64, complex_=np.complex128)
    with warnings.catch_warnings(action="ignore"):
        from magni.cs.reconstruction import gamp
        from magni.utils.validation import disable_validation

    disable_validation()
    A = problem.A
    y = problem.likelihood.y[:, None].astype(A.dtype)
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


def read_once(problem: Problem) -> Run:
    """Return the least work that an iteration could do, which is to read A once.

    That is ``A @ x`` for a dense matrix, and a parallel sum of the arrays for a CSR one.
    """
    A = problem.A

    def run(iterations: int) -> None:
        for _ in range(iterations):
            if isinstance(A, np.ndarray):
                A @ problem.x
            else:
                _sum_arrays(A.data.view(np.int32), A.indices)

    return run


@numba.njit(parallel=True)
def _sum_arrays(data: np.ndarray, indices: np.ndarray) -> int:
    total = 0
    for k in numba.prange(len(data)):
        total += data[k]
    for k in numba.prange(len(indices)):
        total += indices[k]
    return total


def _gamp(problem: Problem, stepsize: str, A: Product, AH: Product, S: Product, ST: Product) -> Run:
    """Return undamped GAMP on these products, in A's floating type.

    The prior is Bernoulli-Gaussian, with a slab of mean 0 and variance 1.
    """
    m, n = problem.A.shape
    dtype = problem.A.dtype
    real = np.finfo(dtype).dtype
    y = problem.likelihood.y.astype(dtype)
    noise_var = problem.likelihood.var
    power = 1 if dtype.kind == "c" else 0.5  # of the variance in a normal density
    squared_frobenius = float(S(np.ones(n, real)).sum())
    is_scalar = stepsize == "scalar"

    def run(iterations: int) -> np.ndarray:
        x = np.zeros(n, dtype)
        x_var = np.full(n, RATE, real)
        s = np.zeros(m, dtype)
        for _ in range(iterations):
            p_var = squared_frobenius / m * x_var.mean() if is_scalar else S(x_var)
            nu_s = 1 / (p_var + noise_var)
            s = (A(x) + p_var * s - y) * nu_s
            precision = squared_frobenius / n * nu_s if is_scalar else ST(nu_s)
            h = precision * x - AH(s)
            slab_var = 1 / (1 + precision)
            slab_snr = np.abs(h) ** 2 * slab_var  # the slab's squared mean over its variance
            active = 1 / (1 + (1 - RATE) / RATE * np.exp(-power * slab_snr) / slab_var**power)
            x = active * slab_var * h
            x_var = active * slab_var * (1 + (1 - active) * slab_snr)
        return x

    return run
