"""The interface of a Gaussian system.

A system is the distribution of x whose precision matrix is::

    Q = A^H W A + diag(prior_precision)

where W holds the rows' precisions. Q is also Newton's Hessian, and the matrix of the linear step of
EP and VAMP. With ``R = W^-1``, solving with it is the same as solving for s and x together::

    R s - A x                 = row_input
    A^H s + prior_precision x = column_input

Eliminating s leaves Q. Eliminating x leaves ``R + A diag(1 / prior_precision) A^H``, which is the
smaller if A is wide. Either is called the *reduced* matrix.

A row's *cavity* is the variance of its z given all the other rows. A column's cavity is the
precision that the data give its entry of x, beyond that of its own prior.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fastgamp.common import EPS, Map, Pair, Reals
from fastgamp.gaussian.classes import block_sizes
from fastgamp.kernels.jit import inline
from fastgamp.matrices import Matrix, Products

# This stands for a row's precision of 0 where that must be inverted.
LEAST_ROW_PRECISION = 1e-250


class Request(NamedTuple):
    """What a caller needs of a system, from which its cost follows.

    Attributes
    ----------
    updates : int
        How many values the precisions will take.
    solves : int
        How many right-hand sides each of those will have.
    steps : int
        How many steps of conjugate gradients a solve has been seen to need, if it has.
    reduction : float
        The factor by which a solve has to cut its residual, if the caller goes on to correct it.
        With 0, a solve is accurate by itself.
    is_hasty : bool
        Whether a system with `profiles` may cut its solves short, and estimate its spectrum from
        few products. That suits a caller whose first ridges are tiny, but whose last ones are not.
    marginals : bool
        Whether each row's or column's own variance or cavity will be read.
    error : float
        The relative standard error that a marginal standard deviation may have.
    tolerance : float
        If it is not 0, the probes go on until no deviation of x is likely to be off by this share.
    profiles : pair of ndarray, optional
        Weights of the rows and of the columns. They promise that W is always a multiple of the
        first, and ``1 / prior_precision`` of the second. A row or column whose weight is 0 is
        exempt, and is taken to be independent of the rest.
    groups : ndarray, optional
        The number from 0 of the group of each column of ``A.single``, or -1 if its prior is flat.
        Of the marginals, only `group_dofs` and `left_out_variances` will then be read, and they
        may have the errors of `traces`. A must be real, and Q is the reduced matrix.
    classes : int
        Above 1, W is block diagonal, and ties each so many neighbouring rows together.
    rows : int, optional
        How many rows are not empty, over all the processes that hold some. By default, A's count.
    seed : int
        That of the random probes.
    progress : bool, optional
        Whether the probes show a progress bar. With None they do so on a terminal.
    """

    updates: int = 1
    solves: int = 1
    steps: int = 0
    reduction: float = 0.0
    is_hasty: bool = False
    marginals: bool = False
    error: float = 0.0
    tolerance: float = 0.0
    profiles: Pair | None = None
    groups: np.ndarray | None = None
    classes: int = 1
    rows: int | None = None
    seed: int = 0
    progress: bool | None = False


class Cost(NamedTuple):
    """Work, in the time of one entry of a sparse sweep, and peak memory, in bytes."""

    work: float
    memory: float


class DegreesOfFreedom(NamedTuple):
    """The split of the shorter side's dimension, each part without cancellation."""

    determined: float  # by the data: the trace of Q^-1 A^H W A
    remaining: float


class GaussianSystem(ABC):
    """Solves, marginal variances, leverages and draws for one A. Call `update` first.

    Several vectors are the rows of an array. Whatever is not a solve is computed on request.

    Attributes
    ----------
    is_exact : bool
        Whether the results have only rounding errors.
    keeps_columns : bool
        Whether the reduced matrix is Q. If not, every prior precision must be positive.
    """

    is_exact: ClassVar[bool] = True
    keeps_columns: bool

    def __init__(self, products: Products, request: Request) -> None:
        self.products = products
        self.A = products.matrix
        self.request = request

    @classmethod
    @abstractmethod
    def cost(cls, A: Matrix, request: Request) -> Cost:
        """Return what it would cost to serve the whole request."""

    def update(
        self,
        row_precision: np.ndarray,
        prior_precision: np.ndarray,
        ties: np.ndarray | None = None,
        *,
        normal: Map | None = None,
        diagonal: np.ndarray | None = None,
    ) -> Self:
        """Take new precisions, and return this system.

        Parameters
        ----------
        row_precision, prior_precision : ndarray
            The diagonal of W, and that of the prior's precision. Neither may be changed later.
        ties : ndarray, optional
            One for each row, if the request has several classes. A block of W must then be a
            multinomial's Hessian: minus the outer product of its ties off the diagonal, with rows
            that add up to 0.
        normal : callable, optional
            The product with ``A^H W A``, if the caller has one that should be used.
        diagonal : ndarray, optional
            That of Q, if the caller knows it.
        """
        self.row_precision = row_precision
        self.prior_precision = prior_precision
        self.ties = None if ties is None else ties.reshape(-1, self.request.classes)
        self._given_normal = normal
        self._given_diagonal = diagonal
        self._prepare()
        return self

    @abstractmethod
    def _prepare(self) -> None:
        """Do the work that all solves with the new precisions share."""

    @abstractmethod
    def _solve_reduced(self, b: np.ndarray) -> np.ndarray:
        """Return the inverse of the reduced matrix times b."""

    @abstractmethod
    def row_cavities(self) -> np.ndarray:
        """Return the variance of each ``z_i`` without row i. The rows must have no ties."""

    @abstractmethod
    def column_cavities(self) -> np.ndarray:
        """Return ``1 / variances - prior_precision``, without that difference's cancellation."""

    def is_resolved(self) -> bool:
        """Return False if some direction of x is so free that its variance came out too small."""
        return True

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return ``Q^-1 b``."""
        if self.keeps_columns:
            return self._solve_reduced(b)
        return self.solve_jointly(np.zeros(1), b)[1]

    def solve_jointly(self, row_input: np.ndarray, column_input: np.ndarray) -> Pair:
        """Return the s and the x that solve the module's two equations."""
        if self.keeps_columns:
            x = self._solve_reduced(column_input - self.adjoint_times(self.weigh(row_input)))
            return self.weigh(row_input + self.times(x)), x
        s = self._solve_reduced(row_input + self.times(column_input / self.prior_precision))
        return s, (column_input - self.adjoint_times(s)) / self.prior_precision

    def variances(self) -> np.ndarray:
        """Return the diagonal of ``Q^-1``."""
        return 1 / (self.column_cavities() + self.prior_precision)

    def leverages(self) -> np.ndarray:
        """Return the diagonal of ``W A Q^-1 A^H``: each row's share in deciding its own z."""
        odds = self.row_precision * self.row_cavities()
        return odds / (1 + odds)

    def shares(self, most: int | None = None) -> Iterator[tuple[Pair, float]]:
        """Yield ever better estimates of two diagonals, and how many probes each rests on.

        They are one minus each row's leverage, and the data's share in each column's precision.
        Probes make their sums right, though not any one of them. Exact ones count as infinitely
        many probes. For tied rows the first has no meaning. There are as many probes as the
        request asks for, unless `most` is given.
        """
        if self.ties is None:
            row_shares = 1 / (1 + self.row_precision * self.row_cavities())
        else:
            row_shares = np.ones(self.A.shape[0])
        cavities = self.column_cavities()
        yield (row_shares, cavities / (cavities + self.prior_precision)), math.inf

    def degrees_of_freedom(self) -> DegreesOfFreedom:
        """Return how many directions of x the data determine, and how many more they could."""
        determined = float(np.sum(self.column_cavities() * self.variances()))
        return DegreesOfFreedom(determined, min(self.A.shape) - determined)

    def group_dofs(self) -> np.ndarray:
        """Return the degrees of freedom that the data determine in each of the request's groups.

        Those are sums of the diagonal of ``Q^-1 A^H W A``. The last is that of the flat columns.
        """
        assert self.request.groups is not None
        shares = 1 - self.prior_precision * self.variances()
        return sum_by_group(self.request.groups, np.maximum(shares, 0))

    def left_out_variances(self, lost_shares: np.ndarray) -> np.ndarray:
        """Return the variance of each row's z if that row alone loses a share of its precision.

        Tied rows have one share and one variance, which is their mean under their block of W.
        """
        if self.ties is None:
            return partial_cavities(self.row_cavities(), self.row_precision, lost_shares)
        traces, typical = block_sizes(self.row_precision, self.ties)
        variances = self._tied_leverages() / np.maximum(traces, EPS)
        lost = np.maximum(lost_shares * typical, LEAST_ROW_PRECISION)
        return cavity(1 / lost, lost * variances)

    def _tied_leverages(self) -> np.ndarray:
        """Return the sum of the leverages of each block of tied rows."""
        return self.leverages().reshape(-1, self.request.classes).sum(axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return `count` draws from ``N(0, Q^-1)``, by solving for perturbed data and prior."""
        m, n = self.A.shape
        row_noise = standard_normal(rng, (count, m), self.products.dtype)
        column_noise = standard_normal(rng, (count, n), self.products.dtype)
        column_input = np.sqrt(self.prior_precision) * column_noise
        if self.keeps_columns:
            return self.solve(column_input - self.adjoint_times(self.weigh_by_root(row_noise)))
        return self.solve_jointly(np.sqrt(self.row_variance) * row_noise, column_input)[1]

    def times(self, x: np.ndarray) -> np.ndarray:
        """Return ``A x``, as accurately as this system solves."""
        return self.products.times(x)

    def adjoint_times(self, s: np.ndarray) -> np.ndarray:
        """Return ``A^H s``, as accurately as this system solves."""
        return self.products.adjoint_times(s)

    @property
    def row_variance(self) -> np.ndarray:
        """The diagonal R, which is finite."""
        return 1 / np.maximum(self.row_precision, LEAST_ROW_PRECISION)

    def weigh(self, z: np.ndarray) -> np.ndarray:
        """Return ``W z``."""
        if self.ties is None:
            return self.row_precision * z
        by_class = z.reshape(*z.shape[:-1], *self.ties.shape)
        tied = self.ties * np.sum(self.ties * by_class, axis=-1, keepdims=True)
        return self._untied_precision() * z - tied.reshape(z.shape)

    def weigh_by_root(self, noise: np.ndarray) -> np.ndarray:
        """Return ``F noise``, for an F with ``F F^H = W``."""
        if self.ties is None:
            return np.sqrt(self.row_precision) * noise
        # A block of W is D (I - u u^T) D, and (I - shrink u u^T)^2 = I - u u^T.
        roots = np.sqrt(self._untied_precision()).reshape(self.ties.shape)
        u = np.divide(self.ties, roots, out=np.zeros_like(roots), where=roots > 0)
        shrink = 1 / (1 + np.sqrt(np.maximum(1 - np.sum(u * u, axis=1, keepdims=True), 0)))
        by_class = noise.reshape(*noise.shape[:-1], *self.ties.shape)
        along = np.sum(u * by_class, axis=-1, keepdims=True)
        return (roots * (by_class - shrink * u * along)).reshape(noise.shape)

    def _untied_precision(self) -> np.ndarray:
        """Return the diagonal from which the ties' whole outer products are taken."""
        assert self.ties is not None
        return self.row_precision + self.ties.ravel() ** 2

    def _normal(self) -> Map:
        """Return the product with ``A^H W A``, whose next call may overwrite its result."""
        if self._given_normal is None:
            normal = self.products.normal(self.row_precision, self.request.classes)
            if self.ties is not None:
                normal.ties[:] = self.ties.ravel()
            self._given_normal = normal
        return self._given_normal


def explicit_matrix(products: Products) -> Matrix:
    """Return A with its entries at hand, and count the passes that this takes."""
    A = products.matrix
    products.meter.sweeps += 1 if A.has_columns else min(A.shape) * A.product_sweeps
    return A.explicit()


@inline
def cavity(site: Reals, data_share: Reals, site_share: Reals | None = None) -> np.ndarray:
    """Return the cavity that stands to a `site` as the data's share does to the site's share.

    For a row, the site is its variance and the data's share its leverage. The cavity is then its
    leave-one-out variance. For a column, the site is its prior precision. The shares add up to 1,
    and a caller that knows the second without cancellation gives it too.
    """
    if site_share is None:
        site_share = 1 - data_share
    return site * np.maximum(data_share, 0) / np.maximum(site_share, EPS)


def partial_cavities(
    cavities: np.ndarray, precision: np.ndarray, lost_shares: np.ndarray
) -> np.ndarray:
    """Return the rows' variances if each loses only a share of its precision, and not all of it."""
    return cavities / (1 + (1 - lost_shares) * precision * cavities)


def sum_by_group(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sums of `values` over the groups from 0 up, and last over group -1.

    Each entry of `groups` may stand for several neighbouring values.
    """
    totals = np.einsum("jc->j", values.reshape(len(groups), -1))
    sums = np.bincount(groups + 1, totals)
    return np.append(sums[1:], sums[0])


def standard_normal(
    rng: np.random.Generator, shape: tuple[int, int], dtype: np.dtype
) -> np.ndarray:
    """Return numbers of variance 1, which are circular if `dtype` is complex."""
    parts = 2 if dtype.kind == "c" else 1
    return rng.standard_normal((shape[0], parts * shape[1])).view(dtype) / parts**0.5
