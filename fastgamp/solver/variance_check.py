"""Whether a run's variances can be trusted, and exact ones where those cost little.

GAMP's variances hold if A is enough like a matrix of independent entries. Scale the columns to norm
1. A column's *excess correlation* is then the sum of its squared correlations with the others, less
what independent entries would give. It is about the share by which that entry's variance is too
small. A negative excess shows orthogonal or short columns, whose variances GAMP takes too large.
"""

import contextlib
import math
import weakref
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import Entries
from fastgamp.linalg import blas
from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.matrices import Matrix, Meter, Products, as_dense, prepare
from fastgamp.matrices.correlation import affordable_columns, correlated_pairs
from fastgamp.methods import Messages, Problem
from fastgamp.methods.base import GivenModels
from fastgamp.methods.gamp.centred import is_centred
from fastgamp.methods.site_system import has_cheap_exact_variances, with_exact_variances
from fastgamp.model.base import Message
from fastgamp.posteriors.marginals import score_scale

# A column whose variance is below this share of its mean square serves as an intercept.
CONSTANT_COLUMN_VARIANCE = 1e-4

# At these limits a standard deviation is about a tenth too small, or a tenth too large.
MAX_EXCESS_CORRELATION = 0.15
MAX_VARIANCE_SURPLUS = 0.25
# An estimate must pass its limit by so many standard errors, lest chance raise a warning.
STANDARD_ERRORS = 5.0
# A close look takes probes with about so many entries in all, but no more probes than this.
PROBE_ENTRIES = 4000
MAX_PROBES = 16
# The variation of the columns' squared norms, times the root of a column's length, above which they
# are uneven. Normal entries give 1.4 to 1.7.
UNEVEN_NORMS = 4.0

# Two columns are a correlated pair above this correlation, if it rests on so many rows.
PAIR_CORRELATION = 0.6
MIN_PAIR_OVERLAP = 4.0
# The search starts from entries whose mean square is above this share of what the data can resolve.
MIN_IMPORTANCE = 0.1
# It screens so many rows of a dense matrix, which give that correlation by chance once in 1e13.
SCREENED_ROWS = 128
# Of the pairs that the screen finds, so many are tested on their whole columns.
MAX_TESTED_PAIRS = 50
# The multiply-adds that it may spend for each entry of A, which come to a few sweeps.
DENSE_SEARCH_WORK = 16
SPARSE_SEARCH_WORK = 1
# A smaller matrix gets the work of one with so many entries.
MIN_DENSE_SEARCH_ENTRIES = 4e6
MIN_SPARSE_SEARCH_ENTRIES = 1e6
# It screens a copy of at most so many entries of a sparse A, which takes 300 MB.
MAX_SCREENED_ENTRIES = 25_000_000

_SEED = 0x5EED_CAFE  # not one that A itself is likely to have been drawn with


class ColumnView(NamedTuple):
    """How a run saw A's columns."""

    is_centred: bool = False
    is_scaled: bool = True  # or else it took them all to have one norm


class ExcessCorrelation(NamedTuple):
    """Two estimates of the columns' average excess correlation, and their standard error."""

    mean: float
    weighted_mean: float  # by their squared norms, lest a few large columns go unseen
    error: float


@dataclass(eq=False, kw_only=True)
class VarianceCheck:
    """The evidence on whether one result's variances hold.

    A result must not keep A alive, so a run that converges probes it once. A closer look costs
    nothing until it is wanted, and is taken then if the caller still has the matrix.
    """

    given_models: GivenModels | None = None
    has_variances: bool = True  # fixed stepsizes give none
    is_exact: bool = False
    correlation: ExcessCorrelation | None = None
    score_scale: float | None = None  # over all processes' rows, if there are several

    view: ColumnView = field(default_factory=ColumnView)
    given_matrix: "weakref.ref[Any] | None" = None  # as the caller passed it
    shape: tuple[int, int] = (0, 0)  # this and the next tell the matrix that was solved
    squared_frobenius_norm: float = 0.0

    has_looked_closely: bool = False
    has_correlated_pair: bool = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"given_matrix": None}

    def objection(
        self, columns: Message, is_exact_on_trees: bool, A: Matrix | None = None
    ) -> str | None:
        """Return why the variances may be wrong, or None. `A` stands in for the given matrix.

        Short columns do no harm to a method that `is_exact_on_trees`.
        """
        if not self.has_variances:
            return "fixed stepsizes give no variances"
        if A is not None and not self._was_solved(A):
            return "A is not the matrix that was solved"
        if not self.has_looked_closely:
            with contextlib.suppress(ValueError):  # the caller may have spoilt the matrix since
                A = self._recovered_matrix() if A is None else A
                if A is not None:
                    self._look_closely(A, columns, is_exact_on_trees)
        if self.has_correlated_pair:
            return "some columns of A are much alike"
        return self._objection_to_average(columns, is_exact_on_trees)

    def _was_solved(self, A: Matrix) -> bool:
        if A.shape != self.shape:
            return False
        return math.isclose(_squared_frobenius_norm(A), self.squared_frobenius_norm, rel_tol=1e-4)

    def _recovered_matrix(self) -> Matrix | None:
        """Return the matrix that was solved, if the caller still has it unchanged."""
        given = self.given_matrix() if self.given_matrix else None
        if given is None:
            return None
        A = prepare(given)
        return A if self._was_solved(A) else None

    def _look_closely(self, A: Matrix, columns: Message, is_exact_on_trees: bool) -> None:
        """Probe A with more care and, if its average passes, search it for a correlated pair."""
        n_probes = _probe_count(A)
        if n_probes > 1 or self.correlation is None:
            self.correlation = excess_correlation(A, self.view, n_probes)
        if A.has_columns and not self._objection_to_average(columns, is_exact_on_trees):
            self.has_correlated_pair = has_correlated_pair(A, columns)
        self.has_looked_closely = True

    def _objection_to_average(self, columns: Message, is_exact_on_trees: bool) -> str | None:
        """Return what the average excess correlation says against the variances, or None."""
        if self.correlation is None:
            return "A is not at hand to be checked"
        mean, weighted_mean, error = self.correlation
        slack = STANDARD_ERRORS * error
        if not max(mean, weighted_mean) <= MAX_EXCESS_CORRELATION + slack:  # or it is NaN
            return "the columns of A are correlated"
        # A negative excess inflates an entry's variance only as far as the data, and not the prior,
        # decide that entry. The denoiser's derivative is that share.
        _, x_var = columns.outputs()[0]
        derivatives = np.minimum(x_var * columns.cavity, 1)
        surplus = -(mean + slack) * squared_norm(derivatives)
        if not is_exact_on_trees and surplus > MAX_VARIANCE_SURPLUS * derivatives.sum():
            return "the columns of A are too short or too nearly orthogonal for this method"
        return None


class VarianceChecker:
    """Makes a run's variances exact if that is cheap, and otherwise gathers evidence on them.

    One serves all the problems that share a matrix, so that the matrix is probed only once.
    """

    def __init__(self, given_matrix: object, problem: Problem, method: object) -> None:
        self._A = problem.A.single
        self._may_factorise = method in ("auto", "convex")
        has_fixed_steps = problem.steps.are_fixed or method == "pdhg"
        self._has_variances = not has_fixed_steps and problem.likelihood.traits.separable
        self._view = ColumnView(is_centred(problem), is_scaled=problem.steps.rows is None)
        self._correlation: ExcessCorrelation | None = None
        self._given_matrix = None
        if problem.A.team.size == 1:  # or else a later look at it would wait for all processes
            with contextlib.suppress(TypeError):  # a list, say, has no weak references
                self._given_matrix = weakref.ref(given_matrix)

    def check(
        self, problem: Problem, messages: Messages, meter: Meter, converged: bool
    ) -> tuple[Messages, VarianceCheck]:
        """Return the messages to report, and the evidence on whether their variances hold."""
        check = self.without_evidence()
        exact = self._exact_messages(problem, messages, meter) if converged else None
        if exact is not None:
            check.is_exact = True
            return exact, check
        is_distributed = self._A.team.size > 1
        if converged or is_distributed:
            check.correlation = self._probed_correlation(meter)
        if is_distributed and problem.mode == "map":
            check.score_scale = score_scale(messages[0], self._A.team)
        return messages, check

    def without_evidence(self) -> VarianceCheck:
        """Return a check that knows the run and its matrix, but has measured nothing yet."""
        return VarianceCheck(
            has_variances=self._has_variances,
            view=self._view,
            given_matrix=self._given_matrix,
            shape=self._A.shape,
            squared_frobenius_norm=_squared_frobenius_norm(self._A),
        )

    def _exact_messages(
        self, problem: Problem, messages: Messages, meter: Meter
    ) -> Messages | None:
        """Return messages with the exact variances, if the problem is small and Gaussian."""
        if not (self._may_factorise and has_cheap_exact_variances(problem)):
            return None
        meter.sweeps += 1
        with blas.limited(problem.threads):
            return with_exact_variances(self._A, messages)

    def _probed_correlation(self, meter: Meter) -> ExcessCorrelation | None:
        """Return a quick estimate of the excess correlation, if it is worth its products."""
        if not self._has_variances:
            return None
        # Columns of uneven norms are seldom independent, so the probe would most likely be wasted.
        # If A is gone before a closer look, a warning will do.
        if self._given_matrix is not None and _has_uneven_norms(self._A):
            return None
        if self._correlation is None:
            self._correlation = probe_correlation(self._A, self._view, meter)
        return self._correlation


def probe_correlation(A: Matrix, view: ColumnView, meter: Meter) -> ExcessCorrelation:
    """Estimate the excess correlation from one probe, or from more if that leaves a doubt."""
    first = excess_correlation(A, view, 1, meter)
    over_limit = max(first.mean, first.weighted_mean) - MAX_EXCESS_CORRELATION
    n_probes = _probe_count(A)
    is_in_doubt = 0 < over_limit < STANDARD_ERRORS * first.error
    if A.team.shared(is_in_doubt and n_probes > 1):
        return excess_correlation(A, view, n_probes, meter)
    return first


@np.errstate(all="ignore")
def excess_correlation(
    A: Matrix, view: ColumnView, n_probes: int, meter: Meter | None = None
) -> ExcessCorrelation:
    """Estimate the columns' average excess correlation, from two products for each probe.

    With N the centred and scaled A, a probe v of random signs gives::

        (|N^H N v - v|^2 - sum_i |row i of N|^2 |(N v)_i|^2) / |v|^2

    The second term has the first one's mean if the entries are independent, and most of its noise.
    """
    total = A.team.total
    is_used_row = A.squares.rows > 0
    is_used_column = A.squares.columns > 0
    m = total(np.count_nonzero(is_used_row))
    n = np.count_nonzero(is_used_column)
    if n == 0:
        return ExcessCorrelation(0.0, 0.0, 0.0)
    means = A.means if view.is_centred else np.zeros_like(A.means)
    squares = A.squares.columns - m * abs(means) ** 2
    if A.team.shared(np.any(squares < CONSTANT_COLUMN_VARIANCE * A.squares.columns)):
        # Centring has emptied an intercept, for which the other columns' means stand in.
        return ExcessCorrelation(math.inf, math.inf, 0.0)
    assumed_squares = squares if view.is_scaled else squares[is_used_column].mean()
    scales = np.where(is_used_column, assumed_squares**-0.5, 0)
    products = Products(A, meter=meter)
    rng = np.random.default_rng(_SEED)

    def probe(amplitudes: np.ndarray) -> tuple[float, float]:
        """Return one probe's estimate, and the standard error of the average of all probes."""
        signs = 2.0 * rng.integers(2, size=len(amplitudes)) - 1
        v = signs * amplitudes
        z, row_squares = products.forward(scales * v, scales**2)
        z = np.where(is_used_row, z - np.sum(means * scales * v), 0)
        row_squares = row_squares * (n / total(row_squares.sum()))
        off_diagonal = scales * products.backward(z)[0] - v
        excess = squared_norm(off_diagonal) - total(dot(row_squares * z, z))
        error = total(squared_norm(row_squares)) / n * math.sqrt(2 / n / n_probes) + 1 / m
        return excess / squared_norm(v), error

    mean, error = np.mean([probe(is_used_column) for _ in range(n_probes)], axis=0)
    if A.team.shared(_variation(squares) <= 1):  # the weights would change little
        return ExcessCorrelation(mean, mean, error)
    norms = np.sqrt(squares / squares.max())
    weighted_mean = sum(probe(norms)[0] for _ in range(n_probes)) / n_probes
    return ExcessCorrelation(mean, weighted_mean, error)


def has_correlated_pair(A: Matrix, columns: Message) -> bool:
    """Return True if an important column has another much like it, which no average would show."""
    x, x_var = columns.outputs()[0]
    importance = (x_var + abs(x) ** 2) * columns.cavity
    importance = importance.reshape(A.shape[1], -1).max(axis=1)  # over any tied problems
    density = A.costs.density
    if density is None:
        screen: Entries = _some_rows(A)
        work = DENSE_SEARCH_WORK * max(math.prod(A.shape), MIN_DENSE_SEARCH_ENTRIES)
    else:  # of a very large matrix, only the most important columns are copied
        n_copied = 1 + int(MAX_SCREENED_ENTRIES / (A.shape[0] * density + 1))
        copied = np.sort(np.argsort(-importance)[:n_copied])
        screen = A.take_columns(copied).astype(A.layout.dtype, copy=False)
        importance = importance[copied]
        work = SPARSE_SEARCH_WORK * max(screen.size, MIN_SPARSE_SEARCH_ENTRIES)

    ranked = np.argsort(-importance)[: np.count_nonzero(importance > MIN_IMPORTANCE)]
    suspects = correlated_pairs(
        screen, affordable_columns(screen, ranked, work), PAIR_CORRELATION, most=1
    )
    pairs = np.sort(np.column_stack([suspects.first, suspects.second]), axis=1)
    for pair in pairs[:MAX_TESTED_PAIRS]:
        whole_columns = A.take_columns(pair) if density is None else screen[:, pair]
        if _are_correlated(as_dense(whole_columns).astype(screen.dtype)):
            return True
    return False


def _some_rows(A: Matrix) -> np.ndarray:
    """Return a random sample of a dense matrix's rows."""
    rows = np.random.default_rng(_SEED).permutation(A.shape[0])[:SCREENED_ROWS]
    return as_dense(A[rows].take_columns(slice(None)))


def _are_correlated(two_columns: np.ndarray) -> bool:
    """Return True if two columns are much alike, and not only since they meet in a row or two."""
    a, b = (two_columns - two_columns.mean(axis=0)).T
    squared_product = abs(np.vdot(a, b)) ** 2
    threshold = PAIR_CORRELATION**2 * squared_norm(a) * squared_norm(b)
    by_chance = MIN_PAIR_OVERLAP * squared_norm(a * b)
    return bool(squared_product > max(threshold, by_chance))


def _has_uneven_norms(A: Matrix) -> bool:
    """Return True if the columns' norms vary far more than those of an i.i.d. matrix would."""
    density = A.costs.density if A.has_columns else None
    column_length = A.shape[0] * (density or 1.0)
    return _variation(A.squares.columns) > UNEVEN_NORMS / math.sqrt(column_length)


def _variation(squares: np.ndarray) -> float:
    """Return the standard deviation of the positive `squares`, over their mean."""
    positive = squares[squares > 0]
    return float(np.std(positive / positive.mean())) if len(positive) else 0.0


def _probe_count(A: Matrix) -> int:
    return min(PROBE_ENTRIES // A.shape[1] + 1, MAX_PROBES)


def _squared_frobenius_norm(A: Matrix) -> float:
    return float(A.squares.columns.sum())
