"""The paper's example matrices. Each `rng` is a NumPy generator, a seed, or None."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Csr, checks

Seed: TypeAlias = "np.random.Generator | int | None"


def iid_matrix(m: int, n: int, *, rng: Seed = None) -> np.ndarray:
    """Independent N(0, 1) entries. Its kappa tends to ``(1 + sqrt(min(m, n) / max(m, n)))^2``."""
    return np.random.default_rng(rng).standard_normal((checks.count("m", m), checks.count("n", n)))


def subsampled_unitary_matrix(m: int, n: int, *, rng: Seed = None) -> np.ndarray:
    """Some rows, or some columns, of a random orthogonal matrix. Its kappa is 1."""
    return low_rank_matrix(m, n, min(m, n), rng=rng)


def low_rank_matrix(m: int, n: int, rank: int, *, rng: Seed = None) -> np.ndarray:
    """Random singular vectors, `rank` singular values of 1, and kappa ``min(m, n) / rank``."""
    U, _, Vt = np.linalg.svd(iid_matrix(m, n, rng=rng), full_matrices=False)
    checks.require("rank", rank, checks.count("rank", rank) <= len(Vt), "at most min(m, n)")
    return U[:, :rank] @ Vt[:rank]


def geometric_matrix(m: int, n: int, kappa: float, *, rng: Seed = None) -> np.ndarray:
    """Random singular vectors and singular values ``1, rho, rho^2, ...``, with this `kappa`."""
    from scipy.optimize import brentq

    U, _, Vt = np.linalg.svd(iid_matrix(m, n, rng=rng), full_matrices=False)
    powers = np.arange(len(Vt))
    possible = 1 <= checks.number("kappa", kappa) <= len(Vt)
    checks.require("kappa", kappa, possible, "between 1 and min(m, n)")
    rho = brentq(lambda rho: len(Vt) / np.sum(rho ** (2 * powers)) - kappa, 0, 1, xtol=1e-15)
    return (U * rho**powers) @ Vt


def circulant_matrix(h: ArrayLike, n: int | None = None) -> Csr:
    """Circular convolution with the filter `h`, padded with zeros to length `n`, as a CSR array.

    Its kappa is ``max |H|^2 / mean |H|^2``, for the filter's DFT H.
    """
    import scipy.sparse

    taps = checks.vector("h", h)
    n = checks.count("n", len(taps) if n is None else n, least=max(1, len(taps)))
    lags = np.flatnonzero(taps)
    rows = np.repeat(np.arange(n), len(lags))
    columns = (rows - np.tile(lags, n)) % n
    return scipy.sparse.csr_array((np.tile(taps[lags], n), (rows, columns)), (n, n))
