"""A readable answer to "will GAMP converge on my matrix?"."""

import itertools
from dataclasses import dataclass

import numpy as np

from fastgamp.matrices import Matrix, MatrixLike, Products, prepare_whole
from fastgamp.theory._threshold import kappa, kappa_max, largest_damping

# In the order in which they are taken out, each with what helps.
_REMEDIES = {
    "non-zero mean": "centre the columns",
    "uneven row scales": "use vector stepsizes",
    "uneven column scales": "use vector stepsizes",
    "correlation": "damp",
}
_NOTABLE = 1.2


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What the spectrum of A means for scalar Gaussian GAMP. Print it for a report.

    Attributes
    ----------
    shape : tuple of int
    kappa : float
    damping : float
        The `critical_damping`.
    causes : dict
        If damping is needed: each notable cause and the factor it puts on kappa, largest first.
    """

    shape: tuple[int, int]
    kappa: float
    damping: float
    causes: dict[str, float]

    @property
    def slowdown(self) -> float:
        """About how many times more iterations the damping costs: ``1 / damping``."""
        return 1 / self.damping

    def __repr__(self) -> str:
        m, n = self.shape
        causes = ((cause, factor, _REMEDIES[cause]) for cause, factor in self.causes.items())
        lines = [
            f"Matrix:     {m} x {n}",
            f"kappa:      {self.kappa:.3g} (undamped GAMP bears {kappa_max(m, n):.3g})",
            *(f"Cause:      {cause} ({factor:.3g}x): {remedy}" for cause, factor, remedy in causes),
            f"Damping:    {'none needed' if self.damping == 1 else f'theta < {self.damping:.3g}'}",
            f"Slow-down:  about {self.slowdown:.1f}x",
        ]
        return "\n".join(lines)


def diagnose(A: MatrixLike) -> Diagnosis:
    """Find A's kappa, the damping that it calls for, and its likely cause.

    The causes come from measuring kappa again after centring the columns, then equalising the
    rows, then the columns. What is left over an i.i.d. matrix's kappa is put down to correlation.

    Parameters
    ----------
    A : array_like, sparse matrix or Matrix
    """
    A = prepare_whole(A)
    ratio = kappa(A)
    damping, causes = largest_damping(ratio, A.shape), {}
    if damping < 1:
        iid = (1 + (min(A.shape) / max(A.shape)) ** 0.5) ** 2
        stages = [ratio, *(max(iid, stage) for stage in _kappas_after_remedies(A)), iid]
        factors = (before / after for before, after in itertools.pairwise(stages))
        ranked = sorted(zip(factors, _REMEDIES, strict=True), reverse=True)
        causes = {cause: factor for factor, cause in ranked if factor > _NOTABLE}
    return Diagnosis(A.shape, ratio, damping, causes)


def _kappas_after_remedies(A: Matrix) -> list[float]:
    products, (m, n) = Products(A), A.shape

    def means_of(rows: np.ndarray) -> np.ndarray:
        return products.backward(rows / (rows.sum() or 1.0))[0].conj()

    def centred(cross: np.ndarray, raw: np.ndarray, shift: np.ndarray) -> np.ndarray:
        squares = raw - 2 * cross.real + shift
        return np.where(squares > 100 * products.eps * raw, squares, 0)

    def row_squares(means: np.ndarray, columns: np.ndarray) -> np.ndarray:
        cross, raw = products.forward(means.conj() * columns, columns)
        return centred(cross, raw, np.abs(means) ** 2 @ columns)

    def measure(rows: np.ndarray, columns: np.ndarray) -> float:
        means = means_of(rows)
        total = rows @ row_squares(means, columns)
        peak = products.squared_norm(np.sqrt(rows), np.sqrt(columns), means)
        return float(min(m, n) * peak / total) if total else 1.0

    # The means are weighted like the rows, or those of the large rows would swamp the small.
    rows = _reciprocal(row_squares(means_of(_reciprocal(A.squares.rows)), np.ones(n)))
    means, (cross, raw) = means_of(rows), products.backward(rows, rows)
    columns = _reciprocal(centred(means * cross, raw, np.abs(means) ** 2 * rows.sum()))
    return [measure(np.ones(m), np.ones(n)), measure(rows, np.ones(n)), measure(rows, columns)]


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return 1 / np.where(values > 0, values, np.inf)
