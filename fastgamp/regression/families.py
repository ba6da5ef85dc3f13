"""The kinds of response: a core likelihood, with the scores and the dispersion of a regression.

Here z has a row for each output, and a column for each row of the data.
"""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from fastgamp import likelihoods
from fastgamp.common import Pair, Reals
from fastgamp.likelihoods import Likelihood
from fastgamp.linalg.vectors import dot
from fastgamp.model.base import LEARN
from fastgamp.regression.predictor import Link

# A dispersion is kept if the logarithm of its new estimate is within this distance.
DISPERSION_TOL = 0.1
# This stands for the share of a class that has no rows, and for a mean count of 0.
RARE = 1e-9
# The logarithm of a rate is cut off here, so that even a wild prediction has a finite score.
MAX_LOG_RATE = 200.0


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A response y, whose row i counts ``weights[i]`` times.

    Attributes
    ----------
    dispersion : float
        For counts, their variance over their mean.
    has_noise : bool
        Whether y has Gaussian noise, whose variance is unknown and is the unit of the loss.
    has_classes : bool
    link : str
    softening : float
        A variance v of z softens the classes' probabilities as dividing z by
        ``sqrt(1 + softening v)`` does.
    """

    y: np.ndarray
    weights: np.ndarray
    dispersion: float = dataclasses.field(default=1.0, kw_only=True)

    has_noise: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False
    link: ClassVar[Link]
    softening: ClassVar[float] = 0.0

    @abstractmethod
    def likelihood(self, weights: Reals) -> Likelihood:
        """Return the likelihood of all outputs, with these weights and no unknown parameter."""

    @abstractmethod
    def output_likelihood(self, z: np.ndarray, output: int, learns_unit: bool) -> Likelihood:
        """Return the likelihood of one output for a solver, if the others are as in `z`.

        Only a probit leaves it to the caller whether the unit of z is learned.
        """

    @abstractmethod
    def score(self, z: np.ndarray) -> float:
        """Return what scikit-learn would call the score of these predictions."""

    @property
    def contrasts(self) -> np.ndarray:
        """Orthonormal rows that span the combinations of the outputs which the data can tell."""
        return np.ones((1, 1))

    @functools.cached_property
    def total_weight(self) -> float:
        """The count of rows, with their copies."""
        return float(self.weights.sum())

    @property
    def has_unknown_unit(self) -> bool:
        """Whether these are rates in any unit, of which only the dispersion tells the counts."""
        return False

    @property
    def observed(self) -> list[np.ndarray]:
        """All that tells one row from another, beside its features."""
        return [self.y]

    def mean(self, values: np.ndarray) -> float:
        """Return the weighted mean of a value for each row."""
        return dot(self.weights, values) / self.total_weight

    def with_weights(self, weights: np.ndarray) -> Self:
        """Return the same response with other weights."""
        return dataclasses.replace(self, weights=weights)

    def subset(self, rows: np.ndarray) -> Self:
        """Return the response of the rows that indices or a mask select."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        arrays = {name: value[rows] for name, value in values.items() if np.ndim(value)}
        return dataclasses.replace(self, **arrays)

    def loss(self, z: np.ndarray) -> float:
        """Return the weighted sum of the rows' losses."""
        return dot(self.weights, self._one_copy.loss(self._by_row(z)))

    def slopes(self, z: np.ndarray) -> Pair:
        """Return the gradient and the Hessian's diagonal of the loss of one copy of each row."""
        gradient, curvature = self._one_copy.slopes(self._by_row(z))
        return gradient.T.reshape(z.shape), curvature.T.reshape(z.shape)

    def joint_likelihood(self) -> Likelihood:
        """Return the weighted likelihood of one vector that holds all outputs, row by row."""
        return self._one_copy if np.all(self.weights == 1) else self.likelihood(self.weights)

    def ties(self, gradient: np.ndarray) -> np.ndarray | None:
        """Return the t for which ``-t t^T`` is the Hessian of `slopes` off its diagonal, if any."""
        return None

    def log_score(self, z: np.ndarray) -> float:
        """Return the log-likelihood of predictions, at the noise variance that suits them."""
        return -self.loss(z)

    def null_intercepts(self) -> np.ndarray:
        """Return each output's z in the model without features."""
        return np.zeros(1)

    def redispersed(self, z: np.ndarray, effective_dof: float) -> Self:
        """Return the family that suits a fit's residuals, or this one if it is near enough."""
        return self

    @functools.cached_property
    def _one_copy(self) -> Likelihood:
        return self.likelihood(1.0)

    @property
    def _solver_weights(self) -> Reals:
        """The weights, or the number 1 if that is all they are, with which a solver is faster."""
        return 1.0 if np.all(self.weights == 1) else self.weights

    def _by_row(self, z: np.ndarray) -> np.ndarray:
        """Return z in the form that the likelihood takes."""
        return z[0]


class Normal(Family):
    """Real numbers, which have been standardised, in Gaussian noise."""

    has_noise = True
    link = "identity"

    def likelihood(self, weights: Reals) -> Likelihood:
        return likelihoods.Gaussian(self.y, var=1, weights=weights)

    def output_likelihood(self, z: np.ndarray, output: int, learns_unit: bool) -> Likelihood:
        return likelihoods.Gaussian(self.y, weights=self._solver_weights)

    def score(self, z: np.ndarray) -> float:
        variance = self.mean((self.y - self.mean(self.y)) ** 2)
        return 1 - 2 * self.loss(z) / self.total_weight / (variance or 1.0)

    def log_score(self, z: np.ndarray) -> float:
        mean_loss = self.loss(z) / self.total_weight
        return -self.total_weight / 2 * math.log(mean_loss or np.finfo(float).tiny)


class Probit(Family):
    """Two classes, as -1 and 1, with ``P(y) = Phi(y z)``."""

    has_classes = True
    link = "probit"
    softening = 1.0

    def likelihood(self, weights: Reals) -> Likelihood:
        return likelihoods.Probit(self.y, var=1, weights=weights)

    def output_likelihood(self, z: np.ndarray, output: int, learns_unit: bool) -> Likelihood:
        var = LEARN if learns_unit else 1
        return likelihoods.Probit(self.y, var=var, weights=self._solver_weights)

    def score(self, z: np.ndarray) -> float:
        return self.mean(1.0 * ((z[0] > 0) == (self.y > 0)))

    def null_intercepts(self) -> np.ndarray:
        from scipy.special import ndtri

        share = self.mean(1.0 * (self.y > 0))
        return ndtri(np.clip([share], RARE, 1 - RARE))


@dataclass(frozen=True, eq=False)
class Softmax(Family):
    """A `count` of classes, numbered from 0, with ``P(y = c) = exp(z_c) / sum(exp(z))``."""

    count: int

    has_classes = True
    link = "softmax"
    softening = math.pi / 4

    def likelihood(self, weights: Reals) -> Likelihood:
        return likelihoods.Multinomial(self.y, classes=self.count, weights=weights)

    def output_likelihood(self, z: np.ndarray, output: int, learns_unit: bool) -> Likelihood:
        offset = -np.logaddexp.reduce(np.delete(z, output, axis=0), axis=0)
        return likelihoods.Logistic(self.y == output, weights=self._solver_weights, offset=offset)

    def score(self, z: np.ndarray) -> float:
        return self.mean(1.0 * (z.argmax(axis=0) == self.y))

    @functools.cached_property
    def contrasts(self) -> np.ndarray:
        from scipy.linalg import helmert

        return helmert(self.count)

    def joint_likelihood(self) -> Likelihood:
        return super().joint_likelihood().flattened((len(self.y), self.count))

    def ties(self, gradient: np.ndarray) -> np.ndarray:
        probabilities = gradient.copy(order="K")
        probabilities[self.y, np.arange(len(self.y))] += 1
        return probabilities

    def null_intercepts(self) -> np.ndarray:
        shares = np.bincount(self.y, self.weights, self.count) / self.total_weight
        logarithms = np.log(shares + RARE)
        return logarithms - logarithms.mean()

    def _by_row(self, z: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(z.T)


@dataclass(frozen=True, eq=False)
class Counts(Family):
    """``y ~ Poisson(exposure exp(z))``, but for a factor of `dispersion` in its variance."""

    exposure: np.ndarray

    link = "log"

    def likelihood(self, weights: Reals) -> Likelihood:
        weights = weights / self.dispersion
        return likelihoods.Poisson(self.y, exposure=self.exposure, weights=weights)

    def output_likelihood(self, z: np.ndarray, output: int, learns_unit: bool) -> Likelihood:
        return self.likelihood(self._solver_weights)

    def score(self, z: np.ndarray) -> float:
        null_loss = self.loss(np.broadcast_to(self.null_intercepts(), z.shape))
        return 1 - self.loss(z) / (null_loss or self.total_weight)

    @property
    def has_unknown_unit(self) -> bool:
        return bool(np.any(self.y[self.weights > 0] % 1))

    @property
    def observed(self) -> list[np.ndarray]:
        return [self.y, self.exposure]

    def null_intercepts(self) -> np.ndarray:
        return np.log([(self.mean(self.y) or RARE) / self.mean(self.exposure)])

    def redispersed(self, z: np.ndarray, effective_dof: float) -> Self:
        """Use Pearson's statistic. Whole numbers are taken to vary at least as Poisson's do."""
        means = self.exposure * np.exp(self._by_row(z))
        statistic = dot(self.weights, (self.y - means) ** 2 / means)
        least = RARE * self.mean(self.y) if self.has_unknown_unit else 1.0
        dispersion = max(statistic / max(self.total_weight - effective_dof, 1), least)
        if abs(math.log(dispersion / self.dispersion)) < DISPERSION_TOL:
            return self
        return dataclasses.replace(self, dispersion=dispersion)

    def _by_row(self, z: np.ndarray) -> np.ndarray:
        return np.clip(z[0], -MAX_LOG_RATE, MAX_LOG_RATE)
