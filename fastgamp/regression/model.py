"""What is stored of a fit. A model file and a pickled estimator hold these same arrays."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self, cast, get_args

import numpy as np

from fastgamp.regression.predictor import Covariance, Link, Predictor

VERSION = 4
INCONSISTENT = "the model is damaged: its arrays do not fit together"


class Model(NamedTuple):
    """A predictor and the uncertainty of its coefficients, without any training row.

    Attributes
    ----------
    predictor : Predictor
        That of a regression has a covariance, from `disclosure.safe_covariance`.
    coef_var, intercept_var, inclusion_prob : ndarray
        With a row for each output.
    dof : float
        The degrees of freedom of its Student's t, which are infinite without Gaussian noise.
    loo_score : float
    """

    predictor: Predictor
    coef_var: np.ndarray
    intercept_var: np.ndarray
    inclusion_prob: np.ndarray
    dof: float
    loo_score: float

    @property
    def with_covariance(self) -> Predictor:
        """The predictor, under the name by which a `BayesianFit` gives one with a covariance."""
        return self.predictor

    @property
    def stored(self) -> Self:
        """Itself, under the name by which a `BayesianFit` gives one."""
        return self

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays of ``docs/formats.md``."""
        means, coef, level, noise_var, link, covariances = self.predictor
        arrays = {
            "means": means,
            "coef": coef,
            "level": level,
            "noise_var": noise_var,
            "link": link,
        }
        if covariances:
            diagonals = np.array([covariance.independent for covariance in covariances])
            arrays["covariance_own"] = diagonals[0] if link == "identity" else diagonals
            arrays["covariance_factor"] = covariances[0].factor
            arrays["covariance_signs"] = covariances[0].signs
        return arrays | {
            "coef_var": self.coef_var,
            "intercept_var": self.intercept_var,
            "inclusion_prob": self.inclusion_prob,
            "dof": self.dof,
            "loo_score": self.loo_score,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Return the model that `to_arrays` gave, once the shapes are seen to agree."""

        def checked(name: str, *shape: int) -> np.ndarray:
            array = np.asarray(arrays[name], float)
            if array.shape != shape:
                raise ValueError(INCONSISTENT)
            return array

        n = np.size(arrays["means"])
        outputs = np.size(arrays["level"])
        link = str(arrays["link"])
        if link not in get_args(Link):
            raise ValueError(f"the model is damaged: its link is {link!r}")
        means = checked("means", n)
        coef = checked("coef", outputs, n)
        level = checked("level", outputs)
        noise_var = checked("noise_var", outputs)
        needed = [means, coef, level, noise_var]  # by a prediction
        covariances: tuple[Covariance, ...] = ()
        if link == "identity" or "covariance_own" in arrays:
            rank = np.size(arrays["covariance_signs"])
            factor = checked("covariance_factor", rank, n + 1)
            signs = checked("covariance_signs", rank)
            shape = (n + 1,) if link == "identity" else (outputs, n + 1)
            diagonals = np.atleast_2d(checked("covariance_own", *shape))
            covariances = tuple(Covariance(diagonal, factor, signs) for diagonal in diagonals)
            needed += [diagonals, factor, signs]
        if not all(np.isfinite(array).all() for array in needed):
            raise ValueError("the model is damaged: its arrays are not finite")
        return cls(
            predictor=Predictor(means, coef, level, noise_var, cast(Link, link), covariances),
            coef_var=checked("coef_var", outputs, n),
            intercept_var=checked("intercept_var", outputs),
            inclusion_prob=checked("inclusion_prob", outputs, n),
            dof=float(checked("dof")),
            loo_score=float(checked("loo_score")),
        )


class Estimates(Protocol):
    """What a `Model` and a `BayesianFit` both know of their coefficients."""

    @property
    def predictor(self) -> Predictor: ...
    @property
    def coef_var(self) -> np.ndarray: ...
    @property
    def intercept_var(self) -> np.ndarray: ...
    @property
    def inclusion_prob(self) -> np.ndarray: ...
    @property
    def dof(self) -> float: ...


def summary(fit: Estimates, level: float) -> dict[str, np.ndarray]:
    """Return statistics with a row for each output, and a last column for the intercept.

    The intervals have the probability `level` under Student's t with the posterior's moments.
    """
    from scipy.special import stdtrit

    mean = np.column_stack([fit.predictor.coef, fit.predictor.intercept])
    std = np.sqrt(np.column_stack([fit.coef_var, fit.intercept_var]))
    half_width = std * stdtrit(fit.dof, (1 + level) / 2) * math.sqrt(1 - 2 / fit.dof)
    has_intercept = (std[:, -1] > 0) | (mean[:, -1] != 0)
    return {
        "mean": mean,
        "std": std,
        "low": mean - half_width,
        "high": mean + half_width,
        "inclusion_prob": np.column_stack([fit.inclusion_prob, has_intercept]),
    }
