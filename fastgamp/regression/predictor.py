"""A fitted linear model, and its predictions."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.regression.table import blocks

Link = Literal["identity", "probit", "softmax", "log"]


class Covariance(NamedTuple):
    """``diag(own) + factor^T diag(signs) factor``, of the coefficients and, last, the level."""

    own: np.ndarray
    factor: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, factor: np.ndarray) -> "Covariance":
        return cls(np.zeros(factor.shape[1]), factor, np.ones(len(factor)))

    @property
    def diagonal(self) -> np.ndarray:
        return np.maximum(self.own + np.einsum("r,rj,rj->j", self.signs, *[self.factor] * 2), 0)


class Predictor(NamedTuple):
    """Outputs ``z = (x - means) coef + level``, each a row, and how y depends on them.

    A regression has one output, and so have two classes. Several "probit" outputs are each one
    class against the rest.

    Attributes
    ----------
    noise_var : ndarray
        What is added to each output's variance. Classes see z over the root of that sum.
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
        """z where x is 0."""
        return self.level - self.coef @ self.means

    def mean(self, X: Rows) -> np.ndarray:
        """That of z, with a column for each output."""
        coef, found = np.ascontiguousarray(self.coef.T), np.empty((X.shape[0], len(self.coef)))
        for rows, block, rest in _centred(X, self.means):
            found[rows] = block @ coef + (self.level - rest @ coef)
        return found

    def variance(self, X: Rows) -> np.ndarray:
        """That of z plus noise, likewise."""
        found = np.zeros((X.shape[0], len(self.coef)))
        for output, (own, factor, signs) in enumerate(self.covariances):
            ties = np.ascontiguousarray(factor[:, :-1].T)
            for rows, block, rest in _centred(X, self.means, len(factor)):
                apart = (block * block) @ own[:-1] - 2 * (block @ (rest * own[:-1]))
                joint = (block @ ties + (factor[:, -1] - rest @ ties)) ** 2 @ signs
                found[rows, output] = apart + rest**2 @ own[:-1] + own[-1] + joint
        return np.maximum(found, 0) + self.noise_var

    def margins(self, X: Rows) -> np.ndarray:
        """The means in units of their deviations."""
        return self.mean(X) / np.sqrt(self.variance(X))

    def log_probabilities(self, X: Rows) -> np.ndarray:
        """With a column for each class."""
        from scipy.special import log_ndtr, log_softmax

        margins = for_each_class(self.margins(X))
        return log_softmax(log_ndtr(margins) if self.link == "probit" else margins, axis=1)


def for_each_class(margins: np.ndarray) -> np.ndarray:
    """`margins` with a column for the first of two classes too."""
    return np.hstack([-margins, margins]) if margins.shape[1] == 1 else margins


def _centred(
    X: Rows, means: np.ndarray, width: int = 1
) -> Iterator[tuple[slice, Rows, np.ndarray]]:
    """Blocks of rows in double precision, less the means but for a rest, which keeps them sparse.

    Only a full column can lie far from 0 beside its spread, where the rest would cancel digits.
    """
    m, n = X.shape
    if isinstance(X, np.ndarray):
        yield from ((rows, X[rows] - means, 0 * means) for rows in blocks(m, max(n, width)))
        return
    for rows in blocks(m, max(X.nnz // max(m, 1), width), least=n * width):
        block = X[rows].astype(float)
        is_full = np.bincount(block.indices, minlength=n) == block.shape[0]
        block.data -= (means * is_full)[block.indices]
        yield rows, block, means * ~is_full
