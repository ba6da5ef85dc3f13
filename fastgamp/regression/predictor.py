"""A fitted linear model, and its predictions."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.matrices import Matrix, Standardised
from fastgamp.regression.table import FeatureMatrix, blocks

Link = Literal["identity", "probit", "softmax", "log"]


class Covariance(NamedTuple):
    """The matrix ``diag(independent) + factor^T diag(signs) factor``.

    It is the covariance of the coefficients and, last, of the level.
    """

    independent: np.ndarray
    factor: np.ndarray
    signs: np.ndarray

    @classmethod
    def from_factor(cls, factor: np.ndarray) -> "Covariance":
        """Return the covariance ``factor^T factor``."""
        return cls(np.zeros(factor.shape[1]), factor, np.ones(len(factor)))

    @property
    def diagonal(self) -> np.ndarray:
        """The variances."""
        joint = np.einsum("r,rj,rj->j", self.signs, self.factor, self.factor)
        return np.maximum(self.independent + joint, 0)


class Predictor(NamedTuple):
    """The outputs ``z = (x - means) coef + level``, and how y depends on them.

    A regression has one output, and so have two classes. Several "probit" outputs are each one
    class against the rest.

    Attributes
    ----------
    means : ndarray
        One for each feature.
    coef, level : ndarray
        They have a row for each output.
    noise_var : ndarray
        What is added to each output's variance. Classes see z over the root of that sum.
    link : {"identity", "probit", "softmax", "log"}
    covariances : tuple of Covariance
        One for each output, or none.
    """

    means: np.ndarray
    coef: np.ndarray
    level: np.ndarray
    noise_var: np.ndarray
    link: Link
    covariances: tuple[Covariance, ...] = ()

    @property
    def intercept(self) -> np.ndarray:
        """The value of z where x is 0."""
        return self.level - self.coef @ self.means

    def mean(self, X: FeatureMatrix) -> np.ndarray:
        """Return the mean of z, with a column for each output."""
        mean = np.empty((X.shape[0], len(self.coef)))
        for rows, centred in _centred_blocks(X, self.means, len(self.coef)):
            mean[rows] = centred.times(self.coef).T + self.level
        return mean

    def variance(self, X: FeatureMatrix) -> np.ndarray:
        """Return the variance of z plus noise, with a column for each output."""
        variance = np.zeros((X.shape[0], len(self.coef)))
        for output, (independent, factor, signs) in enumerate(self.covariances):
            for rows, centred in _centred_blocks(X, self.means, len(factor)):
                joint = signs @ (centred.times(factor[:, :-1]) + factor[:, -1:]) ** 2
                separate = centred.times(independent[:-1], squared=True) + independent[-1]
                variance[rows, output] = joint + separate
        return np.maximum(variance, 0) + self.noise_var

    def margins(self, X: FeatureMatrix) -> np.ndarray:
        """Return the means in units of their standard deviations."""
        return self.mean(X) / np.sqrt(self.variance(X))

    def log_probabilities(self, X: FeatureMatrix) -> np.ndarray:
        """Return the logarithm of each class's probability, with a column for each class."""
        from scipy.special import log_ndtr, log_softmax

        margins = for_each_class(self.margins(X))
        return log_softmax(log_ndtr(margins) if self.link == "probit" else margins, axis=1)


def for_each_class(margins: np.ndarray) -> np.ndarray:
    """Return `margins` with a column for the first of two classes too."""
    return np.hstack([-margins, margins]) if margins.shape[1] == 1 else margins


class _Block(Matrix):
    """Some new rows. NumPy or SciPy multiplies them, so that a prediction compiles nothing."""

    dtype = np.dtype(float)

    def __init__(self, entries: Rows) -> None:
        self.shape = (entries.shape[0], entries.shape[1])
        self._entries = entries

    def times(self, x: np.ndarray, squared: bool = False, threads: int | None = None) -> np.ndarray:
        entries: Any = self._entries * self._entries if squared else self._entries
        return (entries @ x.T).T


def _centred_blocks(
    X: FeatureMatrix, means: np.ndarray, vector_count: int
) -> Iterator[tuple[slice, Matrix]]:
    """Yield blocks of the rows of ``X - means``, each worth multiplying by so many vectors."""
    m, n = X.shape
    if isinstance(X, Matrix):
        for rows, block in X.row_blocks():
            for part, centred in _centred_blocks(block, means, vector_count):
                yield slice(rows.start + part.start, rows.start + part.stop), centred
    elif isinstance(X, np.ndarray):
        for rows in blocks(m, max(n, vector_count)):
            yield rows, _Block(X[rows] - means)
    else:
        for rows in blocks(m, max(X.nnz // max(m, 1), vector_count), least=n * vector_count):
            # Only a full column can lie so far from 0 that implicit centring would cancel digits.
            block = X[rows].astype(float)
            is_full = np.bincount(block.indices, minlength=n) == block.shape[0]
            block.data -= (means * is_full)[block.indices]
            yield rows, Standardised(_Block(block), means * ~is_full, np.ones(n))
