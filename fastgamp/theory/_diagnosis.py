"""A readable answer to "will GAMP converge on my matrix?"."""

import itertools
from dataclasses import dataclass

import numpy as np

from fastgamp.common.floating import entry_point
from fastgamp.matrices import Matrix, MatrixLike, Products, Standardised, prepare_whole
from fastgamp.theory._threshold import kappa, kappa_max, largest_damping, noiseless_slopes

# The causes of a large kappa, in the order in which `diagnose` removes them, and what helps.
_REMEDIES = {
    "non-zero mean": "centre the columns",
    "uneven row scales": "use vector stepsizes",
    "uneven column scales": "use vector stepsizes",
    "correlation": "damp",
}

# A cause is reported only if it multiplies kappa by more than this.
_NOTABLE_FACTOR = 1.2

# A centred sum of squares counts as 0 below this many eps of the uncentred one. Otherwise
# equalising would scale up the rounding errors of a constant column.
_ROUNDING = 100


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What the spectrum of A means for scalar Gaussian GAMP. Print it for a report.

    Attributes
    ----------
    shape : tuple of int
        The shape of A.
    kappa : float
        The `kappa` of A.
    damping : float
        The `critical_damping` of A.
    causes : dict
        If damping is needed, this maps each notable cause to the factor by which it multiplies
        kappa. The largest comes first.
    """

    shape: tuple[int, int]
    kappa: float
    damping: float
    causes: dict[str, float]

    @property
    def slowdown(self) -> float:
        """About how many times more iterations the damping costs, which is ``1 / damping``."""
        return 1 / self.damping

    def __repr__(self) -> str:
        m, n = self.shape
        damping = "none needed" if self.damping == 1 else f"theta < {self.damping:.3g}"
        lines = [
            f"Matrix:     {m} x {n}",
            f"kappa:      {self.kappa:.3g} (undamped GAMP bears {kappa_max(m, n):.3g})",
        ]
        for cause, factor in self.causes.items():
            lines.append(f"Cause:      {cause} ({factor:.3g}x): {_REMEDIES[cause]}")
        lines.append(f"Damping:    {damping}")
        lines.append(f"Slow-down:  about {self.slowdown:.1f}x")
        return "\n".join(lines)


@entry_point
def diagnose(A: MatrixLike) -> Diagnosis:
    """Find A's kappa, the damping that it calls for, and its likely causes.

    The causes come from measuring kappa again after centring the columns, then equalising the
    rows, then the columns. What is left over an i.i.d. matrix's kappa is put down to correlation.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    kappa_of_A = kappa(A)
    damping = largest_damping(kappa_of_A, *noiseless_slopes(*A.shape))
    causes = _notable_causes(A, kappa_of_A) if damping < 1 else {}
    return Diagnosis(A.shape, kappa_of_A, damping, causes)


def _notable_causes(A: Matrix, kappa_of_A: float) -> dict[str, float]:
    """Return the factor by which kappa falls as each notable cause is removed, largest first."""
    iid_kappa = (1 + (min(A.shape) / max(A.shape)) ** 0.5) ** 2
    remedied = [max(iid_kappa, value) for value in _kappas_after_remedies(A)]
    kappas = [kappa_of_A, *remedied, iid_kappa]
    factors = [before / after for before, after in itertools.pairwise(kappas)]
    ranked = sorted(zip(factors, _REMEDIES, strict=True), reverse=True)
    return {cause: factor for factor, cause in ranked if factor > _NOTABLE_FACTOR}


def _kappas_after_remedies(A: Matrix) -> list[float]:
    """Return kappa once the columns are centred, then the rows equalised, and then the columns."""
    m, n = A.shape
    # The means are weighted like the rows, or those of the large rows would swamp the small.
    roughly_centred = _centred(A, _reciprocal(A.squares.rows))
    row_weights = _reciprocal(_row_squares(roughly_centred, np.ones(n)))
    centred = _centred(A, row_weights)
    column_weights = _reciprocal(_column_squares(centred, row_weights))
    return [
        _weighted_kappa(_centred(A, np.ones(m)), np.ones(m), np.ones(n)),
        _weighted_kappa(centred, row_weights, np.ones(n)),
        _weighted_kappa(centred, row_weights, column_weights),
    ]


def _centred(A: Matrix, row_weights: np.ndarray) -> Standardised:
    """Return a view of A's columns less their weighted means."""
    shares = row_weights / (row_weights.sum() or 1.0)
    means = A.adjoint_times(shares).conj()
    return Standardised(A, centres=means, scales=np.ones(A.shape[1]))


def _weighted_kappa(C: Standardised, row_weights: np.ndarray, column_weights: np.ndarray) -> float:
    """Return the kappa of ``diag(row_weights)^1/2 C diag(column_weights)^1/2``."""
    squared_frobenius = row_weights @ _row_squares(C, column_weights)
    if not squared_frobenius:
        return 1.0
    peak = Products(C).squared_norm(np.sqrt(row_weights), np.sqrt(column_weights))
    return float(min(C.shape) * peak / squared_frobenius)


def _row_squares(C: Standardised, column_weights: np.ndarray) -> np.ndarray:
    """Return ``|C|^2 @ column_weights``, with 0 where centring has left only rounding."""
    squares = C.times(column_weights, squared=True)
    uncentred = C.source.times(column_weights, squared=True)
    return np.where(squares > _ROUNDING * C.eps * uncentred, squares, 0)


def _column_squares(C: Standardised, row_weights: np.ndarray) -> np.ndarray:
    """Return ``row_weights @ |C|^2``, with 0 where centring has left only rounding."""
    squares = C.adjoint_times(row_weights, squared=True)
    uncentred = C.source.adjoint_times(row_weights, squared=True)
    return np.where(squares > _ROUNDING * C.eps * uncentred, squares, 0)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Return ``1 / values``, with 0 in the place of a value that is 0."""
    return 1 / np.where(values > 0, values, np.inf)
