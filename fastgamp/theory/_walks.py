"""Walk-summability, the classical condition for Gaussian belief propagation to converge."""

from typing import cast

import numpy as np

from fastgamp.common import Entries
from fastgamp.common.floating import entry_point
from fastgamp.linalg.krylov import largest_eigenvalue
from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole


@entry_point
def walk_sum_radius(A: MatrixLike) -> float:
    """Return ``lambda_max(|I - A^H A|)``, once A's columns are scaled to unit norm.

    The moduli are taken entry by entry, so this forms ``A^H A``, which is sparse if A is. Empty
    columns are left out.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    if not A.has_columns:
        raise TypeError("A must be a matrix in this process's memory, since its entries are needed")
    scales = _scales_to_unit_norm(A)
    gram_moduli = _gram_moduli(A)
    diagonal = gram_moduli.diagonal()

    def times_off_diagonal(v: np.ndarray) -> np.ndarray:
        return scales * (gram_moduli @ (scales * v) - diagonal * scales * v)

    return max(0.0, largest_eigenvalue(times_off_diagonal, A.shape[1], np.dtype(float), A.eps))


@entry_point
def is_walk_summable(A: MatrixLike) -> bool:
    """Return True if `walk_sum_radius` is below 1, in which case Gaussian GAMP needs no damping.

    With scalar stepsizes, that holds only once the columns are scaled to equal norms.

    Most matrices fail a necessary condition that needs only products, and so get their answer
    without ``A^H A`` being formed.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    # The radius is at least that of I - A^H A, whose eigenvalues must then lie inside (-1, 1).
    if np.count_nonzero(A.squares.rows) < np.count_nonzero(A.squares.columns):
        return False  # A^H A is singular.
    if Products(A).squared_norm(columns=_scales_to_unit_norm(A)) >= 2:
        return False
    return walk_sum_radius(A) < 1


def _gram_moduli(A: Matrix) -> Entries:
    """Return ``|A^H A|`` entry by entry, as a sparse matrix if A is one."""
    if A.costs.density is None:
        return np.abs(A.gram(1.0))
    entries = A.take_columns(slice(None))
    return cast(Entries, abs(entries.conj().T @ entries))


def _scales_to_unit_norm(A: Matrix) -> np.ndarray:
    """Return the inverse of each column's norm, or 0 for an empty column."""
    squares = A.squares.columns
    return np.where(squares > 0, squares, np.inf) ** -0.5
