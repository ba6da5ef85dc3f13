"""A readable answer to "will GAMP converge on my matrix?"."""

import itertools
from dataclasses import dataclass

import numpy as np

from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole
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
    roughly_centred = _Centred(A, _reciprocal(A.squares.rows))
    row_weights = _reciprocal(roughly_centred.row_squares(np.ones(n)))
    equalised = _Centred(A, row_weights)
    column_weights = _reciprocal(equalised.column_squares())
    return [
        _Centred(A, np.ones(m)).kappa(np.ones(n)),
        equalised.kappa(np.ones(n)),
        equalised.kappa(column_weights),
    ]


class _Centred:
    """The matrix C of A's columns less their means, with a weight for each row."""

    def __init__(self, A: Matrix, row_weights: np.ndarray) -> None:
        self._products = Products(A)
        self._row_weights = row_weights
        shares = row_weights / (row_weights.sum() or 1.0)
        self._means = self._products.backward(shares)[0].conj()

    def row_squares(self, column_weights: np.ndarray) -> np.ndarray:
        """Return ``|C|^2 @ column_weights``."""
        cross, raw = self._products.forward(self._means.conj() * column_weights, column_weights)
        return self._expand_square(raw, cross, np.abs(self._means) ** 2 @ column_weights)

    def column_squares(self) -> np.ndarray:
        """Return ``row_weights @ |C|^2``."""
        weights = self._row_weights
        sums, raw = self._products.backward(weights, weights)
        mean_squares = np.abs(self._means) ** 2 * weights.sum()
        return self._expand_square(raw, self._means * sums, mean_squares)

    def kappa(self, column_weights: np.ndarray) -> float:
        """Return the kappa of ``diag(row_weights)^1/2 C diag(column_weights)^1/2``."""
        squared_frobenius = self._row_weights @ self.row_squares(column_weights)
        if not squared_frobenius:
            return 1.0
        row_scales = np.sqrt(self._row_weights)
        peak = self._products.squared_norm(row_scales, np.sqrt(column_weights), self._means)
        return float(min(self._products.shape) * peak / squared_frobenius)

    def _expand_square(self, raw: np.ndarray, cross: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return sums of ``|a - mean|^2`` from its three terms, or 0 if only rounding is left."""
        squares = raw - 2 * cross.real + means
        return np.where(squares > 100 * self._products.eps * raw, squares, 0)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Return ``1 / values``, with 0 in the place of a value that is 0."""
    return 1 / np.where(values > 0, values, np.inf)
