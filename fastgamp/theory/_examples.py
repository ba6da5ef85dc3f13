"""The paper's example matrices. Each `rng` is a NumPy generator, a seed, or None."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Csr, checks
from fastgamp.common.floating import entry_point

Seed: TypeAlias = "np.random.Generator | int | None"


@entry_point
def iid_matrix(m: int, n: int, *, rng: Seed = None) -> np.ndarray:
    """Draw a matrix of independent N(0, 1) entries.

    As it grows, its kappa tends to ``(1 + sqrt(min(m, n) / max(m, n)))^2``.
    """
    shape = (checks.count("m", m), checks.count("n", n))
    return np.random.default_rng(rng).standard_normal(shape)


@entry_point
def subsampled_unitary_matrix(m: int, n: int, *, rng: Seed = None) -> np.ndarray:
    """Draw some rows, or some columns, of a random orthogonal matrix. Its kappa is 1."""
    return low_rank_matrix(m, n, min(m, n), rng=rng)


@entry_point
def low_rank_matrix(m: int, n: int, rank: int, *, rng: Seed = None) -> np.ndarray:
    """Draw a matrix with random singular vectors, and `rank` singular values that are all 1.

    Its kappa is ``min(m, n) / rank``.
    """
    U, Vt = _random_singular_vectors(m, n, rng)
    is_possible = checks.count("rank", rank) <= min(m, n)
    checks.require("rank", rank, is_possible, "at most min(m, n)")
    return U[:, :rank] @ Vt[:rank]


@entry_point
def geometric_matrix(m: int, n: int, kappa: float, *, rng: Seed = None) -> np.ndarray:
    """Draw a matrix with random singular vectors, and singular values ``1, rho, rho^2, ...``.

    The ratio rho is chosen to give the matrix this `kappa`.
    """
    from scipy.optimize import brentq

    U, Vt = _random_singular_vectors(m, n, rng)
    rank = len(Vt)
    is_possible = 1 <= checks.number("kappa", kappa) <= rank
    checks.require("kappa", kappa, is_possible, "between 1 and min(m, n)")
    powers = np.arange(rank)

    def excess_kappa(rho: float) -> float:
        return rank / np.sum(rho ** (2 * powers)) - kappa

    rho = brentq(excess_kappa, 0, 1, xtol=1e-15)
    return (U * rho**powers) @ Vt


@entry_point
def circulant_matrix(h: ArrayLike, n: int | None = None) -> Csr:
    """Return the CSR matrix of circular convolution with `h`, padded with zeros to length `n`.

    Its kappa is ``max |H|^2 / mean |H|^2``, where H is the filter's DFT.
    """
    import scipy.sparse

    taps = checks.vector("h", h)
    if n is None:
        n = len(taps)
    n = checks.count("n", n, least=max(1, len(taps)))
    lags = np.flatnonzero(taps)
    rows = np.repeat(np.arange(n), len(lags))
    columns = (rows - np.tile(lags, n)) % n
    return scipy.sparse.csr_array((np.tile(taps[lags], n), (rows, columns)), shape=(n, n))


def _random_singular_vectors(m: int, n: int, rng: Seed) -> tuple[np.ndarray, np.ndarray]:
    U, _, Vt = np.linalg.svd(iid_matrix(m, n, rng=rng), full_matrices=False)
    return U, Vt
