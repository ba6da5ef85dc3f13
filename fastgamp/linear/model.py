"""A fitted Bayesian linear model, and its predictions."""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Rows
from fastgamp.linear.design import shifted_where_full


class LinearModel(NamedTuple):
    """The posterior of one or more outputs ``z = (x - means) coef + level``, each a row.

    A regression has one output. A classifier has one for its second class, or one for each of
    several against the rest, in units of the probit's noise.
    """

    means: np.ndarray
    coef: np.ndarray
    coef_var: np.ndarray
    inclusion_prob: np.ndarray
    level: np.ndarray
    level_var: np.ndarray
    noise_var: np.ndarray

    @property
    def intercept(self) -> np.ndarray:
        """z where x is 0."""
        return self.level - self.coef @ self.means

    def predict(self, X: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of z plus noise, with a column for each output.

        The variance takes the coefficients as independent, since GAMP gives no covariances.
        """
        if isinstance(X, np.ndarray):
            X, rest = X - self.means, np.zeros_like(self.means)
        else:
            X, rest = shifted_where_full(X, self.means)
        mean = X @ self.coef.T + (self.level - self.coef @ rest)
        spread = (X * X) @ self.coef_var.T - 2 * (X @ (rest * self.coef_var).T)
        spread = np.maximum(spread + self.coef_var @ rest**2, 0)
        return mean, spread + self.level_var + self.noise_var

    def margins(self, X: Rows) -> np.ndarray:
        """The means in units of their deviations, whose normal cdf is a class's probability."""
        mean, variance = self.predict(X)
        return mean / np.sqrt(variance)


def class_probabilities(margins: np.ndarray) -> np.ndarray:
    """From a classifier's margins, a column for each class."""
    from scipy.special import log_ndtr, softmax

    return softmax(log_ndtr(for_each_class(margins)), axis=1)


def for_each_class(margins: np.ndarray) -> np.ndarray:
    """`margins` with a column for the first of two classes too."""
    return np.hstack([-margins, margins]) if margins.shape[1] == 1 else margins
