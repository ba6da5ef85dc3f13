"""The algebra of a multinomial regression, whose W ties the classes of each row together.

With t a row's ties, its block of W is ``sum(t) diag(t) - t t^T``, which is a sum over pairs::

    sum_{c < d} t_c t_d (e_c - e_d) (e_c - e_d)^T

So the data tell only the differences between classes, and every pair's weights are positive.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from fastgamp.common import EPS, Pair
from fastgamp.matrices import Costs, Matrix, as_dense
from fastgamp.matrices.costs import PASS_WORK


class Contrasts(Matrix):
    """The real matrix ``kron(A, contrasts^T)``, which takes k - 1 contrasts to the z of k classes.

    Under a prior that treats all classes alike, it has the posterior of ``kron(A, eye(k))`` without
    the classes' sum, which the data cannot tell. That makes products and factorisations smaller,
    and keeps Q regular under a flat prior. Vectors are arrays with a column for each contrast or
    class, row by row. Its squared entries are their mean over the contrasts and the classes.

    Parameters
    ----------
    A : Matrix
    contrasts : ndarray of shape (k - 1, k)
        Orthonormal rows, each of which adds up to 0.
    """

    has_exact_squares = False

    def __init__(self, A: Matrix, contrasts: np.ndarray) -> None:
        self._A = A
        self.contrasts = contrasts
        self.shape = (A.shape[0] * contrasts.shape[1], A.shape[1] * len(contrasts))
        self.dtype = A.dtype
        self.has_columns = A.has_columns
        self.is_sparse = A.is_sparse
        self.threads = A.threads

    @property
    def single(self) -> Matrix:
        return self._A

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        count, classes = self.contrasts.shape
        by_contrast = x.reshape(-1, self._A.shape[1], count).swapaxes(1, 2)
        if squared:
            means = self._A.times(by_contrast.sum(axis=1) / classes, True, threads)
            z = np.repeat(means, classes, axis=1)
        else:
            images = self._A.times(by_contrast.reshape(-1, self._A.shape[1]), False, threads)
            z = images.reshape(len(by_contrast), count, -1).swapaxes(1, 2) @ self.contrasts
        return z.reshape(*x.shape[:-1], -1)

    def adjoint_times(
        self, s: np.ndarray, squared: bool = False, threads: int | None = None
    ) -> np.ndarray:
        count, classes = self.contrasts.shape
        by_class = s.reshape(-1, self._A.shape[0], classes).swapaxes(1, 2)
        if squared:
            means = self._A.adjoint_times(np.einsum("kci->ki", by_class) / classes, True, threads)
            x = np.repeat(means, count, axis=1)
        else:
            by_contrast = (self.contrasts @ by_class).reshape(-1, self._A.shape[0])
            images = self._A.adjoint_times(by_contrast, False, threads)
            x = images.reshape(len(by_class), count, -1).swapaxes(1, 2)
        return x.reshape(*s.shape[:-1], -1)

    @functools.cached_property
    def costs(self) -> Costs:
        single = self._A.costs
        count = len(self.contrasts)
        return Costs.of(
            self.shape,
            has_columns=False,
            entries=count * single.entries,
            density=None,
            product=count * (single.product - PASS_WORK) + PASS_WORK,
        )


def contrasts_of(A: Matrix, classes: int) -> np.ndarray:
    """Return the M for which A is ``kron(A.single, M^T)``."""
    return A.contrasts if isinstance(A, Contrasts) else np.eye(classes)


def tied_gram(single: Matrix, contrasts: np.ndarray, ties: np.ndarray, threads: int) -> np.ndarray:
    """Return ``A^H W A`` for ``A = kron(single, contrasts^T)``."""
    n = single.shape[1]
    count = len(contrasts)
    weights, differences = zip(*_pairs(contrasts, ties), strict=True)
    grams = np.array([single.gram(each, threads) for each in weights])
    outer_products = np.einsum("pa,pb->pab", differences, differences)
    gram = np.tensordot(grams, outer_products, (0, 0))
    return gram.transpose(0, 2, 1, 3).reshape(n * count, n * count)


def tied_leverages(
    single: Matrix, contrasts: np.ndarray, ties: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Return the sum of each row's leverages over its classes, if ``Q^-1 = root^T root``."""
    from scipy.linalg.blas import dgemm, dsyrk

    by_contrast = root.reshape(-1, len(contrasts))
    leverages = np.zeros(single.shape[0])
    for weights, difference in _pairs(contrasts, ties):
        pair_root = (by_contrast @ difference).reshape(len(root), -1)
        half = dsyrk(1.0, pair_root.T)  # the upper triangle of this difference's covariance
        half[np.diag_indices(len(half))] /= 2
        for rows, entries in single.row_blocks():
            block = as_dense(entries)
            variances = np.einsum("ij,ij->i", dgemm(2.0, block, half), block)
            leverages[rows] += weights[rows] * variances
    return np.maximum(leverages, 0)


def block_sizes(row_precision: np.ndarray, ties: np.ndarray) -> Pair:
    """Return the sum of each block's eigenvalues, and their mean if each is weighted by itself."""
    diagonal = row_precision.reshape(ties.shape)
    squares = ties**2
    others = np.einsum("ic->i", squares)[:, None] - squares
    squared_norms = np.einsum("ic->i", diagonal**2 + squares * others)
    traces = np.einsum("ic->i", diagonal)
    return traces, np.minimum(squared_norms / np.maximum(traces, EPS**4), traces)


def _pairs(contrasts: np.ndarray, ties: np.ndarray) -> Iterator[Pair]:
    """Yield for each two classes the rows' weights, and the difference of their contrasts."""
    for c, d in itertools.combinations(range(ties.shape[1]), 2):
        yield ties[:, c] * ties[:, d], contrasts[:, c] - contrasts[:, d]
