"""Direct solves with a matrix that is positive semi-definite, in any units."""

import numpy as np

from fastgamp.common import Map
from fastgamp.linalg.lapack import on_lower_triangle

LEAST_PIVOT = 100  # in roundings; one below this may be all that is left of a zero


def factorised(gram: np.ndarray, precision: float) -> np.ndarray:
    """The Cholesky factor, in the lower triangle, for solves with a b of this relative error.

    If `gram` is singular, its diagonal is raised a little. That keeps b's errors out of the null
    space, and leaves the rest of the answer for another solve to refine.
    """
    diagonal = gram.diagonal().real
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    for lift in (0.0, *(precision ** (sixths / 6) for sixths in range(4, -1, -1))):
        factor = np.conj(gram, order="C", dtype=np.result_type(gram, float)).T  # in LAPACK's order
        np.fill_diagonal(factor, (1 + lift) * diagonal)
        failed = on_lower_triangle("potrf", factor)
        pivots = factor.diagonal().real ** 2
        if not failed and (lift or np.all(pivots > LEAST_PIVOT * precision * diagonal)):
            break
    return factor


def inverse(gram: np.ndarray, precision: float) -> Map:
    """The map from b to ``gram^-1 b``; see `factorised`."""
    from scipy.linalg.lapack import dpotrs, zpotrs

    factor, solve = factorised(gram, precision), zpotrs if np.iscomplexobj(gram) else dpotrs

    def apply(b: np.ndarray) -> np.ndarray:
        if b.dtype != factor.dtype:  # a complex b, and a real matrix
            return apply(b.real) + 1j * apply(b.imag)
        return solve(factor, b, lower=True)[0]

    return apply
