"""Walk-summability, the classical condition for Gaussian belief propagation to converge."""

import numpy as np

from fastgamp.linalg.krylov import largest_eigenvalue
from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole


def walk_sum_radius(A: MatrixLike) -> float:
    """``lambda_max(|I - A^H A|)``, once A's columns are scaled to unit norm.

    The moduli are taken entry by entry, so this forms ``A^H A``: sparse if A is. Empty columns
    are left out.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    entries, scales = A.columns().take(slice(None)).astype(A.dtype, copy=False), _unit_scales(A)
    overlaps = abs(entries.conj().T @ entries)
    diagonal = overlaps.diagonal()

    def walk(v: np.ndarray) -> np.ndarray:
        return scales * (overlaps @ (scales * v) - diagonal * scales * v)

    return max(0.0, largest_eigenvalue(walk, A.shape[1], np.dtype(float), A.eps))


def is_walk_summable(A: MatrixLike) -> bool:
    """Whether `walk_sum_radius` is below 1. If so, Gaussian GAMP needs no damping.

    With scalar stepsizes, that holds only once the columns are scaled to equal norms.

    Most matrices fail a necessary condition that needs only products, and so get their answer
    without ``A^H A`` being formed.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    # The radius is at least that of I - A^H A, whose eigenvalues must then lie inside (-1, 1).
    rows, columns = map(np.count_nonzero, A.squares)
    if rows < columns or Products(A).squared_norm(columns=_unit_scales(A)) >= 2:
        return False
    return walk_sum_radius(A) < 1


def _unit_scales(A: Matrix) -> np.ndarray:
    squares = A.squares.columns
    return np.where(squares > 0, squares, np.inf) ** -0.5
