"""The elastic net along a path of penalties, each solved from the last to a duality gap.

With weights w that add up to 1, it minimises::

    sum_i w_i (y_i - X_i coef - intercept)^2 / 2  +  l1 |coef|_1  +  l2 |coef|^2 / 2

A step checks every column, and then minimises over a working set as Newton's method does
(`fastgamp.methods.convex`). The steps share the table, and the Gram matrix of the columns so far.
"""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from fastgamp.common import EPS
from fastgamp.gaussian import cost
from fastgamp.kernels.optimality import Survey, survey
from fastgamp.kernels.task import Task
from fastgamp.linalg import blas
from fastgamp.linalg.krylov import dot
from fastgamp.methods.convex import faces
from fastgamp.methods.convex.hessians import Gram, Hessian, Implicit, Sparse
from fastgamp.methods.convex.kinks import Kinks
from fastgamp.methods.convex.method import STALLED
from fastgamp.methods.convex.newton import MIN_NEWCOMERS
from fastgamp.methods.progress import AT_ROUNDING
from fastgamp.regression.table import Table

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# A gap falls about as the subgradient does, and a step aims this far below tol.
GAP_MARGIN = 0.3
# Of tol, for a fit whose coefficients are read, and not only its score.
SINGLE_GAP = 0.01
# A column's pull over the penalty, from which a step may well bring it in.
NEARLY_ACTIVE = 0.9


class Solution(NamedTuple):
    coef: np.ndarray
    intercept: float
    gap: float
    n_iter: int
    converged: bool


class _Point(NamedTuple):
    """The coefficients of the table's columns, with the centred residual and its gradient."""

    x: np.ndarray
    residual: np.ndarray
    gradient: np.ndarray


class Path:
    """Solves one penalty after another. Call `aim` first."""

    def __init__(self, table: Table, weights: np.ndarray, positive: bool) -> None:
        self._table, self._weights, self._positive = table, weights / weights.sum(), positive
        self._intercept = intercept = table.centre
        self._means = table.adjoint_times(self._weights) * intercept
        self._squares = table.deviations(self._weights, self._means)[1]
        self._gram, self._places = np.zeros((0, 0)), np.full(table.shape[1], -1)
        self._cached, self._effort = np.zeros(0, int), 0
        self._given, self._urges = np.tile(self._squares, (3, 1)), np.zeros(table.shape[1])
        self._penalties, self._sums = np.zeros(3), np.zeros(len(Survey._fields))
        arguments = self._given, self._penalties, int(positive), self._urges, self._sums
        self._survey = Task(survey, *arguments)

    def aim(self, y: np.ndarray, start: np.ndarray | None = None) -> None:
        """Take a new response, and the coefficients to start from."""
        self._level = (y[0] + dot(self._weights, y - y[0])) * self._intercept
        self._y, table = y - self._level, self._table
        self._energy = dot(self._weights * self._y, self._y)
        x = np.zeros(table.shape[1]) if start is None else start[table.kept].astype(float)
        self._point = self._at(np.maximum(x, 0) if self._positive else x)
        self._before: list[tuple[float, _Point]] = []

    @property
    def largest_penalty(self) -> float:
        """At a start of 0, the least l1 that leaves it there."""
        return self._surveyed(self._point, 0.0, 0.0).strongest

    @np.errstate(divide="ignore", invalid="ignore")
    def solve(self, l1: float, l2: float, tol: float, max_iter: int) -> Solution:
        """Until the gap is at most `tol` times the weighted mean square of the centred y."""
        point, n_iter, last = self._predicted(l1 + l2), 0, np.inf
        while True:
            sums = self._surveyed(point, l1, l2)
            gap, left = self._gap(point, sums, l1, l2), sums.left
            # No gap can close on rounding errors, and without a penalty there is no other test.
            rounding = (STALLED * EPS) ** 2 * (self._energy + sums.energy)
            is_stuck = left <= rounding or (last <= left <= AT_ROUNDING**2 * rounding)
            if (converged := gap <= tol * self._energy or is_stuck) or n_iter == max_iter:
                break
            strictness = (min(tol * self._energy / gap, 1) * GAP_MARGIN) ** 2
            goal = max(left * strictness if l1 or l2 else 0.0, rounding)
            with blas.within_quota():
                point = self._step(point, self._working_set(int(sums.used)), l1, l2, goal)
            last, n_iter = left, n_iter + 1
        self._point, self._before = point, [*self._before[-1:], (l1 + l2, point)]

        table, coef = self._table, np.zeros(self._table.width)
        coef[table.kept] = point.x
        intercept = self._level - dot(self._means + table.pivots, point.x)
        return Solution(coef, intercept, min(gap, left) if is_stuck else gap, n_iter, converged)

    def finish(self, l1: float, l2: float, tol: float, max_iter: int) -> Solution:
        """`solve`, aiming lower: a gap bounds only the square of the coefficients' error."""
        found = self.solve(l1, l2, tol * SINGLE_GAP, max_iter)
        return found._replace(converged=found.converged or found.gap <= tol * self._energy)

    def _at(self, x: np.ndarray) -> _Point:
        residual = self._y - self._table.times(x) + dot(self._means, x)
        return _Point(x, residual, -self._adjoint(residual))

    def _adjoint(self, z: np.ndarray) -> np.ndarray:
        weighted = self._weights * z
        return self._table.adjoint_times(weighted) - self._means * weighted.sum()

    def _predicted(self, penalty: float) -> _Point:
        """A lasso's path is a straight line until a column enters or leaves."""
        if len(self._before) < 2 or self._before[0][0] == self._before[1][0]:
            return self._point
        (earlier, old), (last, new) = self._before
        share = min((penalty - last) / (last - earlier), 1.0)
        x = new.x + share * (new.x - old.x)
        if (is_lost := (x * new.x <= 0) & (x != 0)).any():
            x[is_lost] = 0
            return self._at(x)
        residual = new.residual + share * (new.residual - old.residual)
        return _Point(x, residual, new.gradient + share * (new.gradient - old.gradient))

    def _surveyed(self, point: _Point, l1: float, l2: float) -> Survey:
        self._given[0], self._given[1] = point.x, point.gradient
        self._penalties[:] = l1, l2, NEARLY_ACTIVE * l1
        self._survey(0, 0, len(point.x))
        return Survey(*self._sums.tolist())

    def _gap(self, point: _Point, sums: Survey, l1: float, l2: float) -> float:
        """The lesser of two: at the residual scaled to be feasible, and with a ridge at itself."""
        weighted = self._weights * point.residual
        misfit, overlap = dot(weighted, point.residual), dot(weighted, self._y)
        squares, scale = misfit + l2 * sums.square, l1 / max(sums.strongest, l1) if l1 else 0.0
        dual = scale * overlap - scale**2 * squares / 2
        if l2:
            dual = max(dual, overlap - misfit / 2 - sums.beyond / (2 * l2))
        return max(squares / 2 + l1 * sums.absolute - dual, 0.0)

    def _working_set(self, used: int) -> np.ndarray:
        """The columns in use, and as many that are about to be."""
        own, room = np.flatnonzero(self._urges > 0), used + max(MIN_NEWCOMERS, used)
        if len(own) <= room:
            return own
        return np.sort(own[np.argpartition(self._urges[own], -room)[-room:]])

    def _step(self, point: _Point, own: np.ndarray, l1: float, l2: float, goal: float) -> _Point:
        x = point.x.copy()
        hessian = self._hessian(own, l2)
        # A sparse Hessian is not centred, and has a last entry for the intercept.
        size, count = len(hessian.diagonal), len(own)
        start, slope, rate, low = np.zeros((4, size))
        start[:count], slope[:count], rate[:count] = x[own], point.gradient[own] + l2 * x[own], l1
        low[count * self._positive :] = -np.inf
        kinks = Kinks(rate, low, np.full(size, np.inf))
        x[own] = faces.minimise(hessian, kinks, start, slope, goal)[:count]
        self._effort = hessian.effort or self._effort
        return self._at(x)

    def _hessian(self, own: np.ndarray, l2: float) -> Hessian:
        table, ridge = self._table, np.full(len(own), l2)
        if table.is_sparse:
            entries = np.diff(table.entries.indptr)[own].sum()
            effort = max(self._effort, cost.LEAST_EFFORT)
            is_dear = len(own) ** 3 * cost.CHOLESKY_WORK > effort * (entries + cost.PASS_WORK)
            if is_dear or len(own) > cost.MAX_SHORTER_SIDE:
                return self._sparse(own, ridge)
        elif len(own) > cost.MAX_SHORTER_SIDE:
            return Implicit(self._squares[own] + l2, ridge, lambda x: self._normal(own, x))
        return Gram(self._squares[own] + l2, ridge, self._gram_of(own), EPS)

    def _sparse(self, own: np.ndarray, ridge: np.ndarray) -> Sparse:
        from scipy.sparse import csc_array

        B, m = cast("csc_array", self._table.take(own)), len(self._weights)
        data, rows, starts = B.data, B.indices, B.indptr
        diagonal = self._squares[own] + self._means[own] ** 2 + ridge
        if self._intercept:
            data = np.append(data, np.ones(m))
            rows = np.append(rows, np.arange(m, dtype=rows.dtype))
            starts = np.append(starts, starts[-1:] + m)
            diagonal, ridge = np.append(diagonal, 1.0), np.append(ridge, 0.0)
        data *= np.sqrt(self._weights)[rows]
        return Sparse(diagonal, ridge, csc_array((data, rows, starts), (m, len(ridge))))

    def _normal(self, own: np.ndarray, values: np.ndarray) -> np.ndarray:
        x = np.zeros(len(self._means))
        x[own] = values
        return self._adjoint(self._table.times(x) - dot(self._means, x))[own]

    def _gram_of(self, own: np.ndarray) -> np.ndarray:
        """That of some centred columns. Only those that are new to the path cost a product."""
        new = own[self._places[own] < 0]
        if len(new) and self._table.is_sparse and len(self._places) <= cost.MAX_FACTORED:
            new = np.arange(len(self._places))  # which cost little more than a few
        if len(self._cached) + len(new) > cost.MAX_SHORTER_SIDE:
            self._places[:], self._cached, new = -1, own[:0], own
        if len(new):
            old, self._cached = len(self._cached), np.append(self._cached, new)
            size = len(self._cached)
            self._places[new] = np.arange(old, size)
            if size > len(self._gram):
                self._gram = np.pad(self._gram[:old, :old], (0, size + size // 2 - old))
            rows = self._products(len(new))
            self._gram[old:size, :size], self._gram[:size, old:size] = rows, rows.T
        return self._gram.take(self._places[own], 0).take(self._places[own], 1)

    def _products(self, count: int) -> np.ndarray:
        """Those of the last `count` cached columns with all of them."""
        from scipy.linalg.blas import dgemm

        columns, weights = self._cached, self._weights[:, None]
        means, found = self._means[columns], np.zeros((count, len(columns)), order="F")
        if self._table.is_sparse:
            B = cast("csc_array", self._table.take(columns))
            found += (B.T @ (B[:, -count:] * weights)).toarray().T
            return found - means[-count:, None] * means
        for rows, block in self._table.rows(columns):
            block -= means
            found += dgemm(1.0, block[:, -count:] * weights[rows], block, trans_a=True)
        return found
