"""The Gaussian problem that a run's last messages pose, factorised once."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import Entries, Pair
from fastgamp.gaussian import cost
from fastgamp.matrices import Matrix
from fastgamp.matrices.correlation import squared_norms
from fastgamp.methods import sites
from fastgamp.methods.base import Messages
from fastgamp.methods.ep import gaussian
from fastgamp.methods.ep.exact import Exact
from fastgamp.methods.problem import Problem

# The same in a last factorisation, on either side of A.
LONG_MARGIN = 1e-6
SHORT_MARGIN = 1e-15
# A variance's error from it; each trial gains 6 digits.
HARMLESS_MARGIN = 1e-3
MARGIN_TRIALS = 3
# A precision below this share of its column's diagonal may be rounding error.
RESOLVED = 1e-10
# And on a wide A, a site below this swamps the other columns.
WIDE_RESOLVED = 1e-14


class _Stacked(NamedTuple):
    """Products with vectors that are the rows of an array."""

    A: Entries

    def times(self, x: np.ndarray) -> np.ndarray:
        return x @ self.A.T

    def adjoint_times(self, s: np.ndarray) -> np.ndarray:
        return (s.conj() @ self.A).conj()


class Direct:
    """It has the sites' `own` spreads and their `cavities`, for the rows and for the columns."""

    def __init__(self, A: Entries, messages: Messages) -> None:
        algebra, self.products = Exact(A), _Stacked(A)
        self._is_tall = algebra.is_tall
        wanted = [sites.own_spreads(message) for message in messages]
        # The longer side's spreads are divided by, so a flat prior or exact data gets a small one.
        margins = (LONG_MARGIN, SHORT_MARGIN)[:: 1 if algebra.is_tall else -1]
        self.cavities: Pair = messages[0].cavity, messages[1].cavity
        for _ in range(MARGIN_TRIALS):
            R, C = (np.maximum(wanted[k], margins[k] * self.cavities[k]) for k in (0, 1))
            self._inverse, rows, columns = algebra.factor(R, C)
            self.own, self.cavities = (R, C), (np.asarray(rows), np.asarray(columns))
            is_harmless = np.all(C - wanted[1] <= HARMLESS_MARGIN * (columns + wanted[1]))
            if is_harmless:
                break
        if algebra.is_tall:
            is_resolved = columns + C >= RESOLVED * squared_norms(A, 1 / R)
        else:
            is_resolved = WIDE_RESOLVED * squared_norms(A, 1 / (R + rows)) <= C
        self.is_sound = bool(is_harmless and is_resolved.all())

    def solve(self, on_rows: np.ndarray, on_columns: np.ndarray) -> Pair:
        """s and x for some fields, which are the rows of two arrays."""
        fields = on_rows, on_columns
        return gaussian.solve(self.products, self._is_tall, self._inverse, self.own, fields)

    def covariance_times(self, b: np.ndarray) -> np.ndarray:
        """The covariance of x times each row of `b`."""
        return self._inverse(b) if self._is_tall else self.solve(np.zeros(1), b)[1]


def entry_count(A: Matrix) -> float:
    """About how many numbers `entries_of` gives."""
    return math.prod(A.shape) * ((A.columns().density or 1.0) if A.has_columns else 1.0)


def direct_work(A: Matrix) -> float:
    """About how many multiply-adds a `Direct` takes."""
    return max(entry_count(A), min(A.shape) ** 2) * min(A.shape)


def entries_of(A: Matrix, dtype: np.dtype) -> Entries:
    """A stored matrix in double precision, and sparse if it is held so."""
    return A.columns().take(slice(None)).astype(dtype, copy=False)


def is_small_gaussian(problem: Problem) -> bool:
    """Whether exact variances cost little, and the options allow them."""
    A, is_free = problem.A, problem.damping is None and problem.steps.rows is None
    is_gaussian = problem.prior.traits.gaussian and problem.likelihood.traits.gaussian
    if not (is_gaussian and is_free and A.has_columns) or problem.rotate is False:
        return False
    return direct_work(A) <= cost.EP_WORK and entry_count(A) <= cost.COPY_BUDGET


@np.errstate(all="ignore")
def with_exact_spreads(A: Matrix, messages: Messages) -> Messages | None:
    """Messages that give the same means, and the exact variances, unless rounding hides those."""
    direct = Direct(entries_of(A, A.layout.dtype), messages)
    rows, columns = (sites.with_spread(messages[k], direct.cavities[k]) for k in (0, 1))
    is_finite = np.isfinite(rows.denoiser_input).all() and np.isfinite(columns.denoiser_input).all()
    return (rows, columns) if direct.is_sound and is_finite else None
