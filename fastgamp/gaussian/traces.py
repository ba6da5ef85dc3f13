"""Degrees of freedom and leave-one-out variances from a handful of probes.

A search for prior variances needs only traces of ``Q^-1``, over groups of columns. Hutchinson's
estimate of a trace is good with far fewer probes than a diagonal takes. The probes are the same at
each update, so the estimate is a smooth function of the precisions, and each solve starts from the
last one's answer.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.common import EPS
from fastgamp.gaussian.classes import block_sizes, contrasts_of, tied_gram
from fastgamp.gaussian.system import Request, partial_cavities, sum_by_group
from fastgamp.linalg.cholesky import CholeskyFactor
from fastgamp.matrices import ColumnMajorMatrix, Matrix, as_dense
from fastgamp.matrices.entries import slices

if TYPE_CHECKING:
    from fastgamp.gaussian.iterative import IterativeSystem

# There are at most so many probes, and fewer once they have the second count of entries in all. A
# trace's relative error is about the root of 2 over its product with the count of probes.
MAX_PROBES = 4
PROBE_ENTRIES = 10_000
# Probes that are solved together share the reading of A, but each takes a dozen vectors. So a batch
# has one for each so many entries of A.
ENTRIES_PER_PROBE = 500_000
# A probe's solve ends when its squared residual is this share of the degrees of freedom that are
# determined, or of those that the rows have left if they are fewer. Either counts as at least 1.
SOLVE_ERROR = 1e-4
# Up to so many flat columns are written out, to take their noise out of the rows' probes.
MAX_WRITTEN_FLAT = 32
# The cavities are refined by so many steps of GAMP's recursion for its variances.
CAVITY_STEPS = 3
# The logarithm of the factor by which a guess of the cavities may be scaled.
MAX_LOG_FACTOR = 30.0


def probe_count(A: Matrix) -> int:
    """Return how many probes estimate a trace. One of several classes counts as one for each."""
    per_column = A.shape[1] // A.single.shape[1]
    return math.ceil(min(MAX_PROBES, PROBE_ENTRIES / min(A.single.shape)) / per_column)


class _Probes:
    """Random signs of some `length` for a real A, and their latest solutions."""

    def __init__(self, A: Matrix, request: Request, length: int) -> None:
        assert request.groups is not None
        self._per_column = A.shape[1] // A.single.shape[1]
        self._groups = request.groups
        self._is_flat = np.repeat(request.groups < 0, self._per_column)
        bits = np.random.default_rng(request.seed).integers(2, size=(probe_count(A), length))
        self._signs = (2 * bits - 1).astype(np.int8)
        self._batch_size = max(int(A.costs.entries // ENTRIES_PER_PROBE), 1)
        self._solutions: np.ndarray | None = None
        self._scale = float(min(A.single.shape))  # of the error that a solve may leave

    def _forms(self, system: "IterativeSystem", b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return each column's term of the mean ``b^T Q^-1 b``, and make x the solutions."""
        terms = np.zeros(b.shape[1])
        for batch in slices(len(b), self._batch_size):
            step, residual = system.correct(b[batch], x[batch], SOLVE_ERROR * max(self._scale, 1))
            x[batch] += step
            # With the residual's term, the error of the sum is of second order.
            terms += np.einsum("kj,kj->j", b[batch] + residual, x[batch])
            del step, residual  # before the next batch takes room
        return terms / len(b)


class ColumnProbes(_Probes):
    """Probes of the columns, which tell the groups apart."""

    def __init__(self, A: Matrix, request: Request) -> None:
        super().__init__(A, request, A.shape[1])

    def group_dofs(self, system: "IterativeSystem") -> np.ndarray:
        """Return what `GaussianSystem.group_dofs` does, for the system's present precisions."""
        roots = np.sqrt(system.prior_precision)
        b = self._signs * roots * ~self._is_flat
        if self._solutions is None:
            x = b / (system.data_diagonal + system.prior_precision)
        else:
            x = np.divide(self._solutions, roots, out=self._solutions)
        shares = 1 - self._forms(system, b, x)
        self._solutions = np.multiply(x, roots, out=x)  # in which unit they change least
        shares[self._is_flat] = system.data_diagonal[self._is_flat] > 0
        self._scale = float(shares.sum())
        return sum_by_group(self._groups, shares)


class RowProbes(_Probes):
    """Probes of the rows, which tell only the total, but are the less noisy if A is wide.

    They also keep the digits of what the rows have left when a fit all but interpolates. A
    leave-one-out score divides by that.
    """

    def __init__(self, A: Matrix, request: Request) -> None:
        super().__init__(A, request, A.shape[0])
        flat = np.flatnonzero(self._groups < 0)
        self._flat_columns = None
        if 0 < len(flat) <= MAX_WRITTEN_FLAT:
            self._flat_columns = ColumnMajorMatrix(as_dense(A.single.take_columns(flat)))

    def total_dof(self, system: "IterativeSystem") -> float:
        """Return the degrees of freedom that the data determine in all columns together."""
        b = system.adjoint_times(system.weigh_by_root(self._signs))
        if self._solutions is None:
            self._solutions = np.zeros_like(b)
        total = float(self._forms(system, b, self._solutions).sum())
        if self._flat_columns is not None:
            # The flat columns' directions are known. Only the share of the others is estimated.
            length = self._signs.shape[1]
            flat_dof = self.flat_dof(system)
            flat_form = self._flat_form(system, b, self._flat_columns)
            total = flat_dof + (length - flat_dof) * (total - flat_form) / (length - flat_form)
        self._scale = min(total, system.A.single.shape[0] * self._per_column - total)
        return total

    def flat_dof(self, system: "IterativeSystem") -> int:
        """Return the count of the flat columns that are not empty."""
        return int(np.count_nonzero(system.data_diagonal[self._is_flat]))

    def _flat_form(self, system: "IterativeSystem", b: np.ndarray, columns: Matrix) -> float:
        """Return the mean ``b^T Q^-1 b`` of a system that has only the flat `columns`."""
        if system.ties is None:
            block = columns.gram(system.row_precision)
        else:
            contrasts = contrasts_of(system.A, system.request.classes)
            block = tied_gram(columns, contrasts, system.ties, threads=1)
        inputs = b[:, self._is_flat]
        factor = CholeskyFactor(block, EPS, system.prior_precision[self._is_flat])
        return float(np.sum(inputs * factor.solve(inputs))) / len(b)


class Traces:
    """The degrees of freedom of a system whose request has groups, from the side that suits each.

    They are computed once for each update, of which `forget` must be told.
    """

    def __init__(self, A: Matrix, request: Request) -> None:
        assert request.groups is not None
        m, n = A.single.shape
        is_wide = np.count_nonzero(request.groups < 0) < m < n
        self._rows = RowProbes(A, request) if is_wide else None
        self._columns = None
        if not is_wide or request.groups.max() > 0:
            self._columns = ColumnProbes(A, request)
        self.forget()

    def forget(self) -> None:
        """Drop the figures of the last precisions."""
        self._group_dofs: np.ndarray | None = None
        self._total_dof: float | None = None

    def group_dofs(self, system: "IterativeSystem") -> np.ndarray:
        """Return what `GaussianSystem.group_dofs` does."""
        if self._columns is None:
            assert self._rows is not None
            flat_dof = self._rows.flat_dof(system)
            return np.array([self.total_dof(system) - flat_dof, flat_dof])
        if self._group_dofs is None:
            self._group_dofs = self._columns.group_dofs(system)
        return self._group_dofs

    def total_dof(self, system: "IterativeSystem") -> float:
        """Return the sum of those, which is the more accurate if A is wide."""
        if self._rows is None:
            return float(self.group_dofs(system).sum())
        if self._total_dof is None:
            self._total_dof = self._rows.total_dof(system)
        return self._total_dof


def left_out_variances(
    system: "IterativeSystem", dof: float, lost_shares: np.ndarray
) -> np.ndarray:
    """Return what `GaussianSystem.left_out_variances` does, from the degrees of freedom.

    GAMP's recursion for its variances tells the rows apart, and the degrees of freedom fix their
    level, which correlated columns would put off. Without the recursion a row that alone has some
    column would seem to know it from other rows, which flatters the leave-one-out score.
    """
    classes = system.request.classes
    precision = typical = system.row_precision
    if system.ties is not None:
        precision, typical = block_sizes(system.row_precision, system.ties)

    def cavities_given(column_cavities: np.ndarray) -> np.ndarray:
        _, guess = system.products.forward(0, 1 / (column_cavities + system.prior_precision))
        return scaled_to_dof(guess[::classes], precision, typical, dof)

    cavities = cavities_given(system.data_diagonal)
    for _ in range(CAVITY_STEPS):
        nu_s = system.row_precision / np.repeat(1 + typical * cavities, classes)
        cavities = cavities_given(system.products.backward(0, nu_s)[1])
    return partial_cavities(cavities, typical, lost_shares)


def scaled_to_dof(
    guess: np.ndarray, precision: np.ndarray, lost_precision: np.ndarray, dof: float
) -> np.ndarray:
    """Return the multiple of a `guess` at the rows' cavities whose leverages add up to `dof`.

    A row of this `precision`, whose cavity c lacks the `lost_precision`, has the leverage
    ``precision c / (1 + lost_precision c)``.
    """
    from scipy.optimize import brentq

    # SciPy leaves its function in a reference cycle, so a closure would keep these arrays alive.
    arguments = precision * guess, lost_precision * guess, dof
    if _excess_dof(-MAX_LOG_FACTOR, *arguments) >= 0:
        return guess * math.exp(-MAX_LOG_FACTOR)
    if _excess_dof(MAX_LOG_FACTOR, *arguments) <= 0:
        return guess * math.exp(MAX_LOG_FACTOR)
    return guess * math.exp(brentq(_excess_dof, -MAX_LOG_FACTOR, MAX_LOG_FACTOR, arguments))


def _excess_dof(log_factor: float, odds: np.ndarray, lost_odds: np.ndarray, dof: float) -> float:
    """Return the leverages' sum less `dof`, if both odds are scaled by a factor."""
    return float(np.sum(odds / (math.exp(-log_factor) + lost_odds))) - dof
