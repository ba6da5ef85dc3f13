"""A Gaussian system by the spectrum of A, for precisions that keep their profiles.

With ``N = diag(rows' profile)^1/2 A diag(columns' profile)^1/2``, the system is a ridge regression
on N. An update changes only the ridge, so the smaller Gram matrix of N is diagonalised once.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastgamp.common import Map, Pair, Reals
from fastgamp.gaussian.system import (
    Cost,
    DegreesOfFreedom,
    GaussianSystem,
    Request,
    cavity,
    explicit_matrix,
)
from fastgamp.matrices import Matrix, Products

# The work of an eigendecomposition with its vectors, over the cube of its order.
SPECTRUM_WORK = 0.12
# The work of a dense product, for each entry of the eigenvectors.
VECTOR_WORK = 0.3


class Spectrum(NamedTuple):
    """The eigenvalues of a Gram matrix, and how many each stands for."""

    values: np.ndarray
    counts: Reals = 1.0

    def degrees_of_freedom(self, ridge: float) -> DegreesOfFreedom:
        """Return ``sum(values / (values + ridge))`` and ``sum(ridge / (values + ridge))``."""
        gains = self.counts / (self.values + ridge)
        return DegreesOfFreedom(float(np.sum(gains * self.values)), float(np.sum(gains) * ridge))


def diagonalised(gram: np.ndarray) -> tuple[Spectrum, np.ndarray]:
    """Return the spectrum of a Gram matrix, which is overwritten, and its eigenvectors."""
    from scipy.linalg import eigh

    if not len(gram):
        return Spectrum(np.zeros(0)), gram
    values, vectors = eigh(gram, overwrite_a=True, check_finite=False, driver="evd")
    return Spectrum(np.maximum(values, 0)), vectors


class Ridge:
    """A system with `profiles` as ``G + ridge I``, where G is the smaller Gram matrix of N.

    Attributes
    ----------
    is_tall : bool
        Whether G is on the columns. Those whose weight is 0 do not count, and nor do such rows.
    long_weights, short_weights : ndarray
        The profile of the side that is summed over, and that of the other.
    ridge : float
    """

    def __init__(self, profiles: Pair) -> None:
        row_weights, column_weights = self._profiles = profiles
        self.is_tall = bool(np.count_nonzero(row_weights) >= np.count_nonzero(column_weights))
        self.long_weights, self.short_weights = profiles if self.is_tall else profiles[::-1]
        self.scales = np.sqrt(self.short_weights)
        self.is_used = self.short_weights > 0

    def update(self, row_variance: np.ndarray, prior_precision: np.ndarray) -> None:
        """Find the multiples of the profiles that these are. Their product is the ridge."""
        row_weights, column_weights = self._profiles
        row_level = float(np.max(row_variance * row_weights)) or 1.0
        column_level = float(np.max(prior_precision * column_weights)) or 1.0
        self.ridge = row_level * column_level
        self._long_level = row_level if self.is_tall else column_level
        self._short_sites = prior_precision if self.is_tall else row_variance

    def gram_product(self, products: Products) -> Map:
        """Return the product with G."""
        scales = self.scales
        weights = self.long_weights
        if self.is_tall:
            normal = products.normal(weights)
            return lambda x: scales * normal(scales * x)
        return lambda s: scales * products.times(weights * products.adjoint_times(scales * s))

    def solve_reduced(self, b: np.ndarray, solve_ridge: Map) -> np.ndarray:
        """Solve with the system's reduced matrix, given a solver for ``G + ridge I``."""
        coupled = self._long_level * self.scales * solve_ridge(self.scales * b)
        return np.where(self.is_used, coupled, b / self._short_sites)


class SpectralSystem(GaussianSystem):
    """It diagonalises once if the request has profiles, and else at each `update`.

    All precisions must be positive, and the rows must have no ties.
    """

    def __init__(self, products: Products, request: Request) -> None:
        super().__init__(products, request)
        self._entries = explicit_matrix(products)
        if request.profiles:
            self._diagonalise(request.profiles)

    @classmethod
    def cost(cls, A: Matrix, request: Request) -> Cost:
        m, n = A.shape
        costs = A.costs
        order = min(A.shape)
        work = SPECTRUM_WORK * float(order) ** 3 + (costs.gram if m >= n else costs.row_gram)
        each_solve = 2 * VECTOR_WORK * order**2
        memory = 4 * 8.0 * order**2 + costs.explicit_bytes
        if request.marginals and m >= n:  # the rows' coordinates are kept
            work += costs.full_product * order
            each_solve += VECTOR_WORK * m * n
            memory += 8.0 * m * n
        if not request.profiles:
            work *= request.updates
        work += costs.explicit_work + request.updates * request.solves * each_solve
        return Cost(work, memory)

    def _prepare(self) -> None:
        if not self.request.profiles:
            self._diagonalise((self.row_precision, 1 / self.prior_precision))
        self._ridge.update(self.row_variance, self.prior_precision)
        self.products.meter.other_work += 2 * VECTOR_WORK * self._vectors.size
        self._gains = 1 / (self.spectrum.values + self._ridge.ridge)

    def _diagonalise(self, profiles: Pair) -> None:
        self._ridge = ridge = Ridge(profiles)
        self.keeps_columns = ridge.is_tall
        self._long_by_short = self._entries if ridge.is_tall else self._entries.H
        gram = self._long_by_short.gram(ridge.long_weights, self.products.threads)
        self.products.meter.other_work += SPECTRUM_WORK * float(len(gram)) ** 3
        gram *= ridge.scales
        gram *= ridge.scales[:, None]
        if ridge.is_used.all():
            self.spectrum, self._vectors = diagonalised(gram)
        else:
            self.spectrum, vectors = diagonalised(gram[ridge.is_used][:, ridge.is_used])
            self._vectors = np.zeros((len(gram), len(vectors)), gram.dtype)
            self._vectors[ridge.is_used] = vectors
        for name in ("_short_squares", "_long_squares"):
            vars(self).pop(name, None)

    def _solve_reduced(self, b: np.ndarray) -> np.ndarray:
        def solve_ridge(scaled: np.ndarray) -> np.ndarray:
            coordinates = (scaled.conj() @ self._vectors).conj()
            return (coordinates * self._gains) @ self._vectors.T

        return self._ridge.solve_reduced(b, solve_ridge)

    def degrees_of_freedom(self) -> DegreesOfFreedom:
        return self.spectrum.degrees_of_freedom(self._ridge.ridge)

    def row_cavities(self) -> np.ndarray:
        return self._cavities(self.row_variance, is_short=not self.keeps_columns)

    def column_cavities(self) -> np.ndarray:
        return self._cavities(self.prior_precision, is_short=self.keeps_columns)

    def _cavities(self, sites: np.ndarray, is_short: bool) -> np.ndarray:
        if not is_short:
            return cavity(sites, self._long_squares @ self._gains)
        data_shares = self._short_squares @ (self._gains * self.spectrum.values)
        site_shares = self._short_squares @ (self._gains * self._ridge.ridge)
        return cavity(sites, data_shares, site_shares)

    @functools.cached_property
    def _short_squares(self) -> np.ndarray:
        """The squared moduli of the eigenvectors' entries."""
        return abs(self._vectors) ** 2

    @functools.cached_property
    def _long_squares(self) -> np.ndarray:
        """The squared moduli of the eigenvectors' images on the longer side of N."""
        scaled = self._ridge.scales[:, None] * self._vectors
        squares = np.empty((self._long_by_short.shape[0], scaled.shape[1]))
        for rows, block in self._long_by_short.row_blocks():
            squares[rows] = abs(block @ scaled) ** 2 * self._ridge.long_weights[rows, None]
        return squares
