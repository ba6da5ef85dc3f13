"""A table of features as a matrix for the solver: centred and scaled, but sparse if it was."""

import numpy as np

from fastgamp.common import Csr, Rows
from fastgamp.matrices import Matrix, as_dense, prepare
from fastgamp.matrices.centred import WithIntercept

# Columns whose ranges are within this factor of the median's are taken to share its unit.
SAME_UNIT = 5.0


class Design:
    """``A = [(X - means) scales, 1]``, for a finite float64 array or canonical CSR array X.

    Without `centre`, the means and the last column are 0.

    Attributes
    ----------
    A : Matrix
    means, scales : ndarray
        With `centre`, a constant column has the scale 0, and so drops out.
    """

    A: Matrix

    def __init__(self, X: Rows, centre: bool, equalise: bool) -> None:
        (m, n), (low, high) = X.shape, (np.ravel(as_dense(end)) for end in (X.min(0), X.max(0)))
        ranges = high - low if centre else np.maximum(high, -low)
        self.means = np.asarray(X.mean(axis=0)).ravel() if centre else np.zeros(n)
        self.scales, varying = 1.0 * (ranges > 0), ranges > 0
        if equalise and varying.any():
            unit = np.median(ranges[varying])
            wanted = np.clip(ranges[varying], unit / SAME_UNIT, unit * SAME_UNIT)
            self.scales[varying] = wanted / ranges[varying]

        if isinstance(X, np.ndarray):
            A = np.full((m, n + 1), float(centre))
            np.subtract(X, self.means, out=A[:, :n])
            A[:, :n] *= self.scales
            self.A = prepare(A)
        else:
            X, rest = shifted_where_full(X, self.means)
            X.data *= self.scales[X.indices]
            X.resize(m, n + (not centre))  # type: ignore[call-arg]
            self.A = WithIntercept(prepare(X), rest * self.scales) if centre else prepare(X)


def shifted_where_full(X: Csr, means: np.ndarray) -> tuple[Csr, np.ndarray]:
    """A copy of the CSR array X with `means` taken from its full columns, and what is left of them.

    Only a full column can lie far from 0 beside its spread, where implicit centring would cancel.
    """
    full = np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0]
    X = X.copy()
    X.data -= (means * full)[X.indices]
    return X, means * ~full
