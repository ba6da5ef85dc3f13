"""The responses of linear models. Each is a likelihood of z, which has a row for each output."""

import dataclasses
import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from fastgamp import likelihoods
from fastgamp.common import Pair
from fastgamp.linalg.krylov import dot
from fastgamp.model.base import LEARN
from fastgamp.regression.predictor import Link

# Of DISPERSION_TOL, MAX_DISPERSIONS: of its logarithm; and the fits that may find it.
DISPERSION_TOL = 0.1


class Curvature(NamedTuple):
    """Each row's Hessian by z, ``diag(own) - ties ties^T``, in the family's `contrasts`."""

    own: np.ndarray
    ties: np.ndarray | None = None
    contrasts: np.ndarray = np.ones((1, 1))

    def times(self, z: np.ndarray) -> np.ndarray:
        """For any number of z, along the first axis."""
        if self.ties is None:
            return self.own * z
        z = np.einsum("ac,...ai->...ci", self.contrasts, z)
        found = self.own * z - self.ties * np.sum(self.ties * z, axis=-2, keepdims=True)
        return np.einsum("ac,...ci->...ai", self.contrasts, found)

    def root_times(self, e: np.ndarray) -> np.ndarray:
        """``R e`` with ``R R^T`` the Hessian. Each e has a row for each output."""
        found = np.sqrt(self.own) * e
        if self.ties is None:
            return found
        found -= self.ties * found.sum(axis=-2, keepdims=True)  # for a softmax's are its own
        return np.einsum("ac,...ci->...ai", self.contrasts, found)

    def entry(self, a: int, b: int) -> np.ndarray:
        if self.ties is None:
            return self.own[0]
        first, second = self.contrasts[a], self.contrasts[b]
        tied = np.einsum("c,ci", first, self.ties) * np.einsum("c,ci", second, self.ties)
        return np.einsum("c,ci", first * second, self.own) - tied

    def sizes(self) -> Pair:
        """The sum of its eigenvalues, and their mean if each is weighted by itself."""
        if self.ties is None:
            return self.own[0], self.own[0]
        squares = self.ties**2
        diagonal, tied = np.maximum(self.own - squares, 0), squares.sum(axis=0)
        energy = np.sum(diagonal**2 + squares * (tied - squares), axis=0)
        trace = diagonal.sum(axis=0)
        return trace, np.minimum(energy / np.where(trace > 0, trace, 1), trace)


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Row i counts ``weights[i]`` times, which the figures for single rows leave out."""

    y: np.ndarray
    weights: np.ndarray
    dispersion: float = dataclasses.field(default=1.0, kw_only=True)  # of counts

    has_noise: ClassVar[bool] = False  # whose variance is unknown, and is the unit of the loss
    is_label: ClassVar[bool] = False
    link: ClassVar[Link]
    softening: ClassVar[float] = 0.0  # a variance v of z acts as a temperature sqrt(1 + this v)

    @property
    def contrasts(self) -> np.ndarray:
        """Orthonormal rows that span the combinations of the outputs which the data can tell."""
        return np.ones((1, 1))

    @functools.cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    def mean(self, values: np.ndarray) -> float:
        return dot(self.weights, values) / self.total

    @property
    def observed(self) -> list[np.ndarray]:
        """All that tells one row from another, beside its features."""
        return [self.y]

    def weighted(self, weights: np.ndarray) -> Self:
        return dataclasses.replace(self, weights=weights)

    def of_rows(self, rows: np.ndarray) -> Self:
        arrays = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return dataclasses.replace(self, **arrays)

    @abstractmethod
    def losses(self, z: np.ndarray) -> np.ndarray:
        """``-log p(y | z)``, but for a term without z."""

    @abstractmethod
    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, Curvature]:
        """The gradient and the Hessian of those."""

    @abstractmethod
    def likelihood(self, z: np.ndarray, output: int, learns: bool) -> likelihoods.Likelihood:
        """That of one output, if the others are as in `z`. A probit `learns` its unit if told."""

    @abstractmethod
    def score(self, z: np.ndarray) -> float:
        """What scikit-learn would call that of these predictions."""

    def conditional(self, z: np.ndarray, output: int) -> Pair:
        """The gradient and the curvature by one output."""
        gradient, curvature = self.slopes(z)
        return gradient[0], curvature.own[0]

    def log_score(self, z: np.ndarray) -> float:
        """The log-likelihood of predictions, at the noise that suits them."""
        return -dot(self.weights, self.losses(z))

    def intercepts(self) -> np.ndarray:
        """Those of the model without features."""
        return np.zeros(1)

    def redispersed(self, z: np.ndarray, freedom: float) -> Self:
        """The family that suits a fit's residuals: this one, unless that is clearly another."""
        return self


class Normal(Family):
    """Real numbers, which have been standardised, in Gaussian noise."""

    has_noise, link = True, "identity"

    def losses(self, z: np.ndarray) -> np.ndarray:
        return (z[0] - self.y) ** 2 / 2

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, Curvature]:
        return z - self.y, Curvature(np.ones_like(z))

    def likelihood(self, z: np.ndarray, output: int, learns: bool) -> likelihoods.Likelihood:
        return likelihoods.Gaussian(self.y, weights=_plain(self.weights))

    def score(self, z: np.ndarray) -> float:
        energy = self.mean((self.y - self.mean(self.y)) ** 2)
        return 1 - 2 * self.mean(self.losses(z)) / (energy or 1.0)

    def log_score(self, z: np.ndarray) -> float:
        return -self.total / 2 * math.log(self.mean(self.losses(z)) or np.finfo(float).tiny)


class Probit(Family):
    """Two classes, as -1 and 1, with ``P(y) = Phi(y z)``."""

    is_label, link, softening = True, "probit", 1.0

    def losses(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        return -log_ndtr(self.y * z[0])

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, Curvature]:
        from scipy.special import erfcx

        margins = self.y * z
        hazard = math.sqrt(2 / math.pi) / erfcx(-margins / math.sqrt(2))
        return -self.y * hazard, Curvature(np.clip(hazard * (hazard + margins), 0, 1))

    def likelihood(self, z: np.ndarray, output: int, learns: bool) -> likelihoods.Likelihood:
        var = LEARN if learns else 1
        return likelihoods.Probit(self.y, var=var, weights=_plain(self.weights))

    def score(self, z: np.ndarray) -> float:
        return self.mean(1.0 * ((z[0] > 0) == (self.y > 0)))

    def intercepts(self) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(np.clip([self.mean(1.0 * (self.y > 0))], _RARE, 1 - _RARE))


@dataclass(frozen=True, eq=False)
class Softmax(Family):
    """Classes that are numbered from 0, with ``P(y = c) = exp(z_c) / sum(exp(z))``."""

    count: int

    is_label, link, softening = True, "softmax", math.pi / 4

    @property
    def contrasts(self) -> np.ndarray:
        from scipy.linalg import helmert

        return helmert(self.count)

    def losses(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import log_softmax

        return -log_softmax(z, axis=0)[self.y, np.arange(len(self.y))]

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, Curvature]:
        shares = _shares(z)
        gradient = shares - (self.y == np.arange(self.count)[:, None])
        return gradient, Curvature(shares, shares, self.contrasts)

    def conditional(self, z: np.ndarray, output: int) -> Pair:
        share = _shares(z)[output]
        return share - (self.y == output), share * (1 - share)

    def likelihood(self, z: np.ndarray, output: int, learns: bool) -> likelihoods.Likelihood:
        offset = -np.logaddexp.reduce(np.delete(z, output, axis=0), axis=0)
        return likelihoods.Logistic(self.y == output, weights=_plain(self.weights), offset=offset)

    def score(self, z: np.ndarray) -> float:
        return self.mean(1.0 * (z.argmax(axis=0) == self.y))

    def intercepts(self) -> np.ndarray:
        found = np.log(np.bincount(self.y, self.weights, self.count) / self.total + _RARE)
        return found - found.mean()


@dataclass(frozen=True, eq=False)
class Counts(Family):
    """``y ~ Poisson(exposure exp(z))``, but for a factor of `dispersion` in its variance."""

    exposure: np.ndarray

    link = "log"

    @property
    def observed(self) -> list[np.ndarray]:
        return [self.y, self.exposure]

    def losses(self, z: np.ndarray) -> np.ndarray:
        from scipy.special import kl_div

        return kl_div(self.y, self._means(z)[0]) / self.dispersion  # half the deviance

    def slopes(self, z: np.ndarray) -> tuple[np.ndarray, Curvature]:
        means = self._means(z)
        return (means - self.y) / self.dispersion, Curvature(means / self.dispersion)

    def likelihood(self, z: np.ndarray, output: int, learns: bool) -> likelihoods.Likelihood:
        return likelihoods.Poisson(self.y, exposure=self.exposure, weights=_plain(self.weights))

    def score(self, z: np.ndarray) -> float:
        null = self.mean(self.losses(self.intercepts()[None]))
        return 1 - self.mean(self.losses(z)) / (null or 1.0)

    def intercepts(self) -> np.ndarray:
        return np.log([(self.mean(self.y) or _RARE) / self.mean(self.exposure)])

    def redispersed(self, z: np.ndarray, freedom: float) -> Self:
        """By Pearson's statistic. Whole numbers are taken to vary at least as Poisson's do."""
        means = self._means(z)[0]
        found = dot(self.weights, (self.y - means) ** 2 / means) / max(self.total - freedom, 1)
        found = max(found, _RARE * self.mean(self.y) if np.any(self.y % 1) else 1.0)
        is_near = abs(math.log(found / self.dispersion)) < DISPERSION_TOL
        return self if is_near else dataclasses.replace(self, dispersion=found)

    def _means(self, z: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(np.clip(z, -_MAX_LOG, _MAX_LOG))


_RARE = 1e-9  # stands for the share of a class that has no rows
_MAX_LOG = 200.0


def _shares(z: np.ndarray) -> np.ndarray:
    from scipy.special import softmax

    return softmax(z, axis=0)


def _plain(weights: np.ndarray) -> float | np.ndarray:
    """Likelihoods are faster without weights."""
    return 1.0 if np.all(weights == 1) else weights
