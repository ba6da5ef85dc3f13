"""Minimises a convex quadratic plus a nonsmooth penalty on a working set of A's columns.

A step of Newton's method and a step along the lasso's path both do three things:

1. `choose_members` takes the entries that are off their kinks, and those that most want to be.
2. `HessianBuilder.build` gives their Hessian, in the form that costs least.
3. `minimise` finds by a first-order method which of them rest at a kink. On the others, the *face*,
   the objective is smooth, and a linear solve finishes what correlated columns would make slow.
"""

from typing import Any

import numpy as np

from fastgamp.common import Map
from fastgamp.gaussian import Request
from fastgamp.gaussian.cholesky import factorisation_cost
from fastgamp.gaussian.cost import is_within
from fastgamp.gaussian.iterative import LEAST_STEPS
from fastgamp.linalg.krylov import written_out
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix, Products, Standardised
from fastgamp.matrices.costs import gram_work
from fastgamp.matrices.entries import ALL, dense_slices, in_double
from fastgamp.matrices.sparse_copy import SparseCopy
from fastgamp.methods.convex.hessians import (
    GramHessian,
    Hessian,
    ImplicitHessian,
    SparseGram,
    SparseHessian,
    restricted,
)
from fastgamp.methods.convex.penalties import NonsmoothPenalty

# A working set may double at each step. From nothing, it starts with this many entries.
MIN_NEWCOMERS = 50

# Dense columns have no coordinate descent, and FISTA takes this many passes even on an easy model.
LEAST_FISTA_PASSES = 200
# Each cached column costs a product with every new one, so no more are kept outside a working set.
MAX_IDLE_COLUMNS = 2000
# A whole sparse Gram matrix that costs no more passes than this is cheaper than its pieces.
WHOLE_GRAM_PASSES = 30

# After this many faces in a row, each smaller than the last, descent may free entries again.
MAX_FACES = 10
# A step on a face with groups is halved at most so many times, until it is downhill.
MAX_HALVINGS = 4
# On a nearly singular face, a Newton step meets a kink within this share of its length. The solve
# is then damped. The damping starts at the least, and rises or falls as steps are blocked or not.
BLOCKED_LENGTH = 0.1
LEAST_FACE_DAMPING = 1e-8
FACE_DAMPING_RISE = 10.0
FACE_DAMPING_FALL = 0.3

_ONE_FACTORISATION = Request()


def choose_members(kkt_violations: np.ndarray) -> np.ndarray:
    """Return the sorted indices of the free entries, and of as many of the worst violators.

    A free entry, which is off its kinks, has an infinite violation. One that is 0 is never chosen.
    """
    candidates = np.flatnonzero(kkt_violations != 0)
    violations = kkt_violations[candidates]
    free_count = int(np.count_nonzero(violations == np.inf))
    size = free_count + max(MIN_NEWCOMERS, free_count)
    if len(candidates) <= size:
        return candidates
    return np.sort(candidates[np.argpartition(violations, -size)[-size:]])


class HessianBuilder:
    """Makes the Hessians of one matrix's working sets.

    Parameters
    ----------
    products : Products
        Those of A. Its meter counts a pass for each reading of columns.
    has_ties : bool
        Whether W ties rows together, as for several classes. The Hessian then comes from products.
    cache : GramCache, optional
        It serves if W never changes. Its rounding depends on the order in which columns arrived, so
        a run that must resume to the same bits has none.
    """

    def __init__(
        self, products: Products, has_ties: bool = False, cache: "GramCache | None" = None
    ) -> None:
        self._products = products
        self._A = products.matrix
        self._cache = cache
        self._reads_entries = self._A.has_columns and not has_ties
        self._is_sparse = self._reads_entries and _has_sparse_columns(self._A)

    def build(
        self,
        columns: np.ndarray,
        *,
        weights: np.ndarray,
        normal: Map,
        ridge: np.ndarray,
        diagonal: np.ndarray,
        passes: int,
    ) -> Hessian:
        """Return the Hessian on some columns of A.

        Parameters
        ----------
        weights, normal
            The diagonal of W, and the product with all of ``A^H W A``.
        ridge, diagonal : ndarray
            The Hessian's diagonal term and its whole diagonal, on these columns.
        passes : int
            How many a minimisation has been seen to take when its Hessian was not written out.
        """
        normal = restricted(normal, columns, self._A.shape[1])
        new_count = self._cache.count_new(columns) if self._cache else len(columns)
        copy = self._copy(columns) if self._is_sparse and new_count else None
        if self._is_worth_writing_out(len(columns), new_count, copy, passes):
            gram = self._gram(columns, copy, weights, normal)
            return GramHessian(diagonal, ridge, gram, self._A.eps)
        if self._is_sparse:
            gram_form = _sparse_gram(copy or self._copy(columns), weights)
            return SparseHessian(diagonal, ridge, gram_form)
        return ImplicitHessian(diagonal, ridge, normal)

    def _is_worth_writing_out(
        self, order: int, new_count: int, copy: Matrix | None, passes: int
    ) -> bool:
        """Return True if a factorisation fits in memory, and costs less than iterating would.

        So neither way can waste much more than the other costs.
        """
        pass_work = (copy or self._A).costs.product
        least_passes = LEAST_STEPS
        if copy:
            work = copy.costs.gram
        elif self._reads_entries and not self._is_sparse:
            work = gram_work((self._A.shape[0], order), density=None)
            least_passes = LEAST_FISTA_PASSES
        else:
            work = order * pass_work
        cost = factorisation_cost(order, work * new_count / order, _ONE_FACTORISATION)
        return is_within(cost, max(passes, least_passes) * pass_work)

    def _gram(
        self, columns: np.ndarray, copy: Matrix | None, weights: np.ndarray, normal: Map
    ) -> np.ndarray:
        """Return ``A^H W A`` on these columns, as a new array."""
        if self._cache:
            return self._cache.gram(columns)
        if copy:
            return copy.gram(weights, self._products.threads)
        if self._reads_entries:
            self._products.meter.sweeps += 1
            return self._A[:, columns].gram(weights, self._products.threads)
        gram = written_out(normal, len(columns), self._products.dtype)
        return np.ascontiguousarray(gram + gram.conj().T) / 2

    def _copy(self, columns: np.ndarray) -> Matrix:
        self._products.meter.sweeps += 1
        return _sparse_copy(self._A, columns)


class GramCache:
    """The entries of ``A^T diag(weights) A`` for the columns that have been asked for so far.

    A must be real, and have its columns at hand.
    """

    def __init__(self, A: Matrix, weights: np.ndarray) -> None:
        self._A = A
        self._weights = weights
        self._columns = np.zeros(0, int)
        self._places = np.full(A.shape[1], -1)  # of each of A's columns among those, if it has one
        self._gram = np.zeros((0, 0))  # which has room to grow

    def count_new(self, columns: np.ndarray) -> int:
        """Return how many of these columns are not in the cache."""
        return int(np.count_nonzero(self._places[columns] < 0))

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of some columns, as a new array."""
        if self.count_new(columns):
            self._include(columns)
        places = self._places[columns]
        return self._gram.take(places, 0).take(places, 1)

    def _include(self, columns: np.ndarray) -> None:
        A = self._A
        if _has_sparse_columns(A) and A.costs.gram <= WHOLE_GRAM_PASSES * A.costs.product:
            self._places = np.arange(A.shape[1])
            self._gram = A.gram(self._weights)
            return
        new = columns[self._places[columns] < 0]
        if len(self._columns) + len(new) > len(columns) + MAX_IDLE_COLUMNS:
            self._places.fill(-1)
            self._columns = columns[:0]
            new = columns

        old_size = len(self._columns)
        size = old_size + len(new)
        self._columns = np.append(self._columns, new)
        self._places[new] = np.arange(old_size, size)
        if size > len(self._gram):
            capacity = size + size // 2
            self._gram = np.pad(self._gram[:old_size, :old_size], (0, capacity - old_size))
        rows = self._last_rows(len(new))
        self._gram[old_size:size, :size] = rows
        self._gram[:size, old_size:size] = rows.T

    def _last_rows(self, count: int) -> np.ndarray:
        """Return the products of the last `count` cached columns with all of them."""
        from scipy.linalg.blas import dgemm

        A = self._A
        columns = self._columns
        if _has_sparse_columns(A):
            return _sparse_gram(_sparse_copy(A, columns), self._weights).last_rows(count)
        products = np.zeros((count, len(columns)), order="F")
        for rows in dense_slices(A.shape[0], len(columns)):
            block = in_double(A.submatrix(rows, columns))
            weighted = block[:, -count:] * self._weights[rows, None]
            products = dgemm(1.0, weighted, block, 1.0, products, trans_a=True, overwrite_c=True)
        return products


def _has_sparse_columns(A: Matrix) -> bool:
    """Return True if A's columns are sparse, or are real sparse ones that a view has centred."""
    if isinstance(A, Standardised) and A.intercept is None and not A.layout.is_complex:
        A = A.source
    return A.costs.density is not None


def _sparse_copy(A: Matrix, columns: np.ndarray) -> Matrix:
    """Return a copy of some columns of a matrix that `_has_sparse_columns`, which stays sparse."""
    if isinstance(A, Standardised) and A.costs.density is None:
        copy = SparseCopy(A.source.take_columns(columns))
        return Standardised(copy, A.centres[columns], A.scales[columns])
    return SparseCopy(A.take_columns(columns))


def _sparse_gram(copy: Matrix, weights: np.ndarray) -> SparseGram:
    """Return ``copy^H diag(weights) copy`` as factors, which overwrite a `_sparse_copy`."""
    source = copy.source if isinstance(copy, Standardised) else copy
    B: Any = source.submatrix(ALL, ALL)
    left = right = np.zeros((B.shape[1], 0))
    if isinstance(copy, Standardised):
        # (B - 1 c^T)^T W (B - 1 c^T) = B^T W B - h c^T - c h^T,  with h = B^T w - c sum(w) / 2
        if np.any(copy.scales != 1):
            B.data *= np.repeat(copy.scales, np.diff(B.indptr))
        c = copy.centres * copy.scales
        h = weights @ B - c * weights.sum() / 2
        left = np.column_stack([h, c])
        right = -np.column_stack([c, h])
    are_equal = np.all(weights == weights[0])
    B.data *= np.sqrt(weights[0]) if are_equal else np.sqrt(weights)[B.indices]
    return SparseGram(B, left, right)


def minimise(
    hessian: Hessian, penalty: NonsmoothPenalty, x: np.ndarray, gradient: np.ndarray, goal: float
) -> np.ndarray:
    """Return a point near the minimum of a quadratic plus `penalty`.

    It starts from x, where the quadratic has this `gradient`. It stops once the least subgradient
    has ``sum(|subgradient|^2 / hessian.diagonal) <= goal``, or the Hessian's rounds are used up.
    """
    x = x.copy()
    gradient = gradient.copy()

    def has_reached_goal() -> bool:
        subgradient = gradient + penalty.opposing_subgradient(x, gradient)
        return not dot(subgradient, subgradient / hessian.diagonal) > goal  # NaN ends it too

    for max_passes in hessian.round_passes:
        hessian.descend(x, gradient, penalty, goal, max_passes)
        if has_reached_goal():
            break
        for _ in range(MAX_FACES):
            if not _step_on_face(hessian, penalty, x, gradient, goal, max_passes):
                break
        if has_reached_goal():
            break
    return x


def _step_on_face(
    hessian: Hessian,
    penalty: NonsmoothPenalty,
    x: np.ndarray,
    gradient: np.ndarray,
    goal: float,
    max_passes: int,
) -> bool:
    """Take a Newton step on x's face, in place. Return True if it ended on a smaller face."""
    face = np.flatnonzero(~penalty.is_at_kink(x))
    if not len(face):
        return False
    total_gradient = penalty.gradient(x) + gradient
    penalty_hessian = penalty.subset(face).hessian(x[face]) if penalty.groups else None
    direction = np.zeros_like(x)
    direction[face] = hessian.solve(
        -total_gradient[face], face, penalty_hessian, goal / 4, max_passes
    )

    # Each entry stops at its kink. The step to the first kink is always downhill, and longer ones
    # often are. So try the whole step, and then those to the kinks ..., 8, 4, 2 and 1.
    kinks, kink_lengths = penalty.next_kinks(x, direction)
    is_ahead = kink_lengths > 0
    breakpoints = np.sort(kink_lengths[is_ahead & (kink_lengths < 1)])
    ranks = 2 ** np.arange(len(breakpoints).bit_length())[::-1]
    lengths = [1.0, *breakpoints[ranks - 1]]
    if penalty.groups:  # a group only passes near its kink, so even that step may be uphill
        lengths.extend(lengths[-1] / 2 ** np.arange(1, MAX_HALVINGS + 1))
    best = None
    best_change = 0.0
    for length in lengths:
        trial = np.where(is_ahead & (kink_lengths <= length), kinks, x + length * direction)
        move = trial - x
        image = hessian.times(move)
        change = dot(move, total_gradient + image / 2) + penalty.excess_over_tangent(x, trial)
        if change < best_change:
            best = trial, image, length
            best_change = change
        elif best:
            break
    if not best:
        return False

    trial, image, length = best
    x[:] = trial
    gradient += image
    if length < BLOCKED_LENGTH:
        hessian.damping = min(max(hessian.damping * FACE_DAMPING_RISE, LEAST_FACE_DAMPING), 1.0)
    else:
        hessian.damping *= FACE_DAMPING_FALL
    return len(breakpoints) > 0
