"""Degrees of freedom and leave-one-out variances from a handful of probes.

A search for prior variances needs only traces of ``Q^-1``, over groups of columns. Hutchinson's
estimate of a trace is good with far fewer probes than a diagonal takes. The probes are the same at
each update, so the estimate is a smooth function of the precisions, and each solve starts from the
last one's answer.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from fastgamp.gaussian.classes import block_sizes, contrasts_of, tied_gram
from fastgamp.gaussian.system import Request, partial_cavities, sum_by_group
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
# A probe's solve ends when its squared residual is this share of the trace.
SOLVE_ERROR = 1e-4
# The cavities are refined by so many steps of GAMP's recursion for its variances.
CAVITY_STEPS = 3
# The logarithm of the factor by which a guess of the cavities may be scaled.
MAX_LOG_FACTOR = 30.0


def probe_count(A: Matrix) -> int:
    """Return how many probes estimate a trace. One of several classes counts as one for each."""
    per_column = A.shape[1] // A.single.shape[1]
    return math.ceil(min(MAX_PROBES, PROBE_ENTRIES / min(A.single.shape)) / per_column)


class TraceProbes:
    """Random signs on one side of a real A, and their latest solutions.

    Those on the shorter side are the less noisy. But those on the rows tell only the total, so they
    serve only if there is one group, beside at most an intercept.
    """

    def __init__(self, A: Matrix, request: Request) -> None:
        assert request.groups is not None
        m, n = A.single.shape
        self._groups = request.groups
        self._is_flat = np.repeat(request.groups < 0, A.shape[1] // n)
        flat = np.flatnonzero(request.groups < 0)
        self._is_on_rows = m < n and request.groups.max() == 0 and len(flat) <= 1
        self._flat_columns = None
        if self._is_on_rows and len(flat):
            self._flat_columns = ColumnMajorMatrix(as_dense(A.single.take_columns(flat)))
        shape = probe_count(A), A.shape[0 if self._is_on_rows else 1]
        bits = np.random.default_rng(request.seed).integers(2, size=shape)
        self._signs = (2 * bits - 1).astype(np.int8)
        self._batch_size = max(int(A.costs.entries // ENTRIES_PER_PROBE), 1)
        self._solutions: np.ndarray | None = None
        self._trace = float(min(m, n))

    def group_dofs(self, system: "IterativeSystem") -> np.ndarray:
        """Return what `GaussianSystem.group_dofs` does, for the system's present precisions."""
        is_flat = self._is_flat
        if self._is_on_rows:
            b = system.adjoint_times(system.weigh_by_root(self._signs))
            penalised = self._forms(system, b, np.ones(1)).sum() - self._flat_form(system, b)
            shares = np.full(len(is_flat), penalised / np.count_nonzero(~is_flat))
        else:
            roots = np.sqrt(system.prior_precision)
            shares = 1 - self._forms(system, self._signs * roots * ~is_flat, roots)
        shares[is_flat] = system.data_diagonal[is_flat] > 0
        self._trace = float(shares.sum())
        return sum_by_group(self._groups, shares)

    def _forms(self, system: "IterativeSystem", b: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """Return each column's term of the mean ``b^T Q^-1 b``. Solutions are kept in `unit`."""
        if self._solutions is not None:
            x = np.divide(self._solutions, unit, out=self._solutions)
        elif self._is_on_rows:
            x = np.zeros_like(b)
        else:
            x = b / (system.data_diagonal + system.prior_precision)
        terms = np.zeros(b.shape[1])
        for batch in slices(len(b), self._batch_size):
            step, residual = system.correct(b[batch], x[batch], SOLVE_ERROR * max(self._trace, 1))
            x[batch] += step
            # With the residual's term, the error of the sum is of second order.
            terms += np.einsum("kj,kj->j", b[batch] + residual, x[batch])
            del step, residual  # before the next batch takes room
        x *= unit
        self._solutions = x
        return terms / len(b)

    def _flat_form(self, system: "IterativeSystem", b: np.ndarray) -> float:
        """Return the mean form of the flat columns alone. Their count would leave its noise in."""
        if self._flat_columns is None:
            return 0.0
        if system.ties is None:
            block = self._flat_columns.gram(system.row_precision)
        else:
            contrasts = contrasts_of(system.A, system.request.classes)
            block = tied_gram(self._flat_columns, contrasts, system.ties, threads=1)
        block += np.diag(system.prior_precision[self._is_flat])
        inputs = b[:, self._is_flat].T
        return float(np.sum(inputs * np.linalg.solve(block, inputs))) / len(b)


def left_out_variances(system: "IterativeSystem", lost_shares: np.ndarray) -> np.ndarray:
    """Return what `GaussianSystem.left_out_variances` does, from the degrees of freedom.

    GAMP's recursion for its variances tells the rows apart, and the degrees of freedom fix their
    level, which correlated columns would put off. Without the recursion a row that alone has some
    column would seem to know it from other rows, which flatters the leave-one-out score.
    """
    classes = system.request.classes
    precision = typical = system.row_precision
    if system.ties is not None:
        precision, typical = block_sizes(system.row_precision, system.ties)
    dof = system.group_dofs().sum()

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
