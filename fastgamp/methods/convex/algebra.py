"""Chooses how a Newton step does its linear algebra, from what each way would cost.

A factorisation takes over once it is cheaper than the *effort*, in passes, that iterating has
needed or would need at least. So neither can waste much more than the other's cost.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from fastgamp.common import EPS, Entries, Index, Map
from fastgamp.gaussian import GaussianSystem, Request, choose, cost
from fastgamp.linalg.krylov import written_out
from fastgamp.matrices import Matrix, Products
from fastgamp.matrices.gram import gram, gram_work
from fastgamp.methods.convex.fit import Fitter
from fastgamp.methods.convex.hessians import Gram, Hessian, Implicit, Sparse
from fastgamp.methods.convex.objective import Objective
from fastgamp.methods.convex.point import Point
from fastgamp.methods.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Of DENSE_ENTRY, BLAS_WORK, CHOLESKY_WORK: for m n, m n^2 and n^3.
DENSE_ENTRY = 0.3
# The least that is worth a thread.
THREAD_WORK = 75_000
# Of LEAST_EFFORT, FISTA_EFFORT: passes that iterating takes even on an easy model.
FISTA_EFFORT = 200

Found = TypeVar("Found")


def useful_threads(problem: Problem) -> int:
    """A small problem is solved in a few dozen sweeps, which do not repay splitting."""
    if not problem.A.has_columns:
        return problem.threads
    return min(max(int(_work(problem.A) // THREAD_WORK), 1), problem.threads)


def _work(A: Matrix) -> float:
    return A.shape[0] * A.shape[1] * (A.columns().density or DENSE_ENTRY)


class Algebra:
    """For the movable columns of one objective."""

    def __init__(self, problem: Problem, objective: Objective, fitter: Fitter) -> None:
        A, self._objective, self._fitter = problem.A, objective, fitter
        self._products = fitter.products
        self._A, self._threads = A, problem.threads
        self._request = Request(classes=objective.stride, rows=objective.height)
        self._systems: dict[type[GaussianSystem], GaussianSystem] = {}
        # Entries would not show how a likelihood ties its rows together.
        self._columns = A.columns() if A.has_columns and objective.stride == 1 else None
        self._indices = np.arange(A.shape[1])[objective.movable]
        self._density = self._columns.density if self._columns else None
        hidden = cost.HIDDEN_ENTRIES * (objective.height + len(self._indices))
        self._sweep_work = (_work(A) if A.has_columns else hidden) + cost.PASS_WORK

    def normal(self, point: Point) -> Map:
        """The product with the first term of the point's Hessian, until the next call."""
        product, objective = self._fitter.normal, self._objective
        product.weights[:] = point.weights
        if objective.stride > 1:
            product.ties[:] = objective.ties(point.rows)
        return lambda x: product(objective.whole(objective.shared(x), 0))[objective.movable]

    def led(self, point: Point, work: Callable[[], Found]) -> Found:
        """What the first process finds by `work`, while any others take part in its products.

        It takes far too many decisions for each to be shared.
        """
        objective, found = self._objective, None
        if self._A.team.rank:
            self.normal(point)
            while (x := objective.shared(None)) is not None:
                self._fitter.normal(objective.whole(x, 0))
        else:
            found = work()
            objective.shared(None)
        return cast(Found, objective.shared(found))

    def system(self, point: Point, effort: int) -> GaussianSystem:
        """Return the point's Hessian as the system that is cheapest after this `effort`."""
        objective, ridge, diagonal = self._objective, point.ridge, point.diagonal
        kind = self.cheapest_system(effort)
        if kind not in self._systems:
            self._systems[kind] = kind(self._movable_products, self._request)
        system = self._systems[kind]
        if not system.keeps_columns:  # which needs some ridge on every entry
            ridge = np.where(ridge > 10 * EPS * diagonal, ridge, EPS**0.5 * diagonal)
        ties = None
        if (k := objective.stride) > 1:
            ties = objective.ties(point.rows)
            # One scale for all classes keeps their sum at rest.
            pooled = objective.whole(diagonal).reshape(-1, k).mean(axis=1)
            diagonal = np.repeat(pooled, k)[objective.movable]
        normal = self.normal(point)
        return system.update(point.weights, ridge, ties, normal=normal, diagonal=diagonal)

    def cheapest_system(self, effort: int) -> type[GaussianSystem]:
        """Return the kind of system to use, if one solve has taken `effort` steps."""
        return choose(self._movable_products.matrix, self._request._replace(steps=effort))

    @functools.cached_property
    def _movable_products(self) -> Products:
        products, movable = self._products, self._objective.movable
        if isinstance(movable, slice):
            return products
        is_complex = products.dtype.kind == "c"
        return Products(self._A[:, movable], is_complex, self._threads, products.meter)

    def hessian(self, point: Point, effort: int, working: np.ndarray) -> Hessian:
        """The Hessian on the `working` set."""
        k, own = len(working), (point.diagonal[working], point.ridge[working])
        weights, precision = point.weights, self._A.eps
        if self._density:
            B = cast("csc_array", self._take(self._indices[working]))
            work = gram_work(B.shape, B.size / B.shape[0] / k)
            if not self._is_cheap(work, k, effort, B.size):
                roots = np.sqrt(weights)
                B.data = B.data * (roots[B.indices] if np.ptp(roots) else roots[0])
                return Sparse(*own, B)
            return Gram(*own, gram(B, weights, self._threads), precision)
        effort = max(effort, FISTA_EFFORT * self._may_copy(k))
        if not self._is_cheap(self._gram_work(k), k, effort):
            return Implicit(*own, self._normal_on(point, working))
        if self._may_copy(k):
            written = gram(self._take(self._indices[working]), weights, self._threads)
        else:
            written = self._probed(point, working)
        return Gram(*own, written, precision)

    def _normal_on(self, point: Point, indices: np.ndarray) -> Map:
        def on_indices(x: np.ndarray) -> np.ndarray:
            whole[indices] = x
            return normal(whole)[indices]

        normal, whole = self.normal(point), np.zeros(len(self._indices), self._products.dtype)
        return on_indices

    def _probed(self, point: Point, indices: np.ndarray) -> np.ndarray:
        """The Hessian's first term at `indices`, from a product for each."""
        written = written_out(self._normal_on(point, indices), len(indices), self._products.dtype)
        return np.ascontiguousarray(written + written.conj().T) / 2

    def _may_copy(self, count: int) -> bool:
        is_small = self._A.shape[0] * count <= cost.COPY_BUDGET
        return self._columns is not None and (is_small or self._density is not None)

    def _gram_work(self, count: int) -> float:
        if not self._may_copy(count):
            return count * self._sweep_work
        return gram_work((self._A.shape[0], count), self._density)

    def _is_cheap(self, work: float, size: int, effort: int, entries: int | None = None) -> bool:
        """Whether a Gram matrix of this `work` and `size` beats passes over A, or its `entries`."""
        each = self._sweep_work if entries is None else entries + cost.PASS_WORK
        work += size**3 * cost.CHOLESKY_WORK
        return size <= cost.MAX_SHORTER_SIDE and work <= max(effort, cost.LEAST_EFFORT) * each

    def _take(self, indices: Index) -> Entries:
        assert self._columns
        self._products.meter.sweeps += 1
        entries = self._columns.take(indices)
        return entries.astype(np.result_type(entries.dtype, float), copy=False)
