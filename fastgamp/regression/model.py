"""What is stored of a fit. A model file and a pickled estimator hold these same arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self, cast, get_args

import numpy as np

from fastgamp.regression.predictor import Covariance, Link, Predictor

VERSION = 4
MISFIT = "the model is damaged: its arrays do not fit together"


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
        """The predictor, under the name by which a `Fit` gives one with a covariance."""
        return self.predictor

    @property
    def stored(self) -> Self:
        """Itself, under the name by which a `Fit` gives one."""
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
                raise ValueError(MISFIT)
            return array

        n, outputs, link = np.size(arrays["means"]), np.size(arrays["level"]), str(arrays["link"])
        if link not in get_args(Link):
            raise ValueError(f"the model is damaged: its link is {link!r}")
        parts = [checked("means", n), checked("coef", outputs, n)]
        parts += [checked("level", outputs), checked("noise_var", outputs)]
        covariances: tuple[Covariance, ...] = ()
        if link == "identity" or "covariance_own" in arrays:
            rank = np.size(arrays["covariance_signs"])
            factor = checked("covariance_factor", rank, n + 1)
            signs = checked("covariance_signs", rank)
            diagonals = checked("covariance_own", *[outputs] * (link != "identity"), n + 1)
            covariances = tuple(Covariance(own, factor, signs) for own in np.atleast_2d(diagonals))
        if not all(np.isfinite(own).all() for group in (parts, *covariances) for own in group):
            raise ValueError("the model is damaged: its arrays are not finite")
        means, coef, level, noise_var = parts
        return cls(
            Predictor(means, coef, level, noise_var, cast(Link, link), covariances),
            checked("coef_var", outputs, n),
            checked("intercept_var", outputs),
            checked("inclusion_prob", outputs, n),
            float(checked("dof")),
            float(checked("loo_score")),
        )
