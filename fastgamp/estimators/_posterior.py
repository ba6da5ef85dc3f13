"""What the Bayesian estimators share: their priors' options, and what they tell of a posterior."""

from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fastgamp.common import checks, require
from fastgamp.common.floating import entry_points
from fastgamp.estimators._base import Estimator
from fastgamp.priors import Prior
from fastgamp.regression.bayes import BayesianFit
from fastgamp.regression.columns import column_mask, group_codes
from fastgamp.regression.model import Model, summary
from fastgamp.regression.settings import Settings, Weighting

if TYPE_CHECKING:
    import pandas

DEFAULTS = Settings()
# These are computed when they are first read, which can take several times as long as the fit.
_LAZY_ATTRIBUTES = "coef_std_", "intercept_std_", "inclusion_prob_", "loo_score_"


@entry_points
class Bayesian(Estimator):
    """An estimator with a prior, whose fit has a posterior."""

    _fit: BayesianFit | Model  # the second once it has been pickled
    _outputs: int | slice = 0  # a regression's attributes have no axis for them

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        groups: ArrayLike | None = None,
        unpenalized: ArrayLike | None = None,
        weighting: Weighting = DEFAULTS.weighting,
        fit_intercept: bool = True,
        tol: float = DEFAULTS.tol,
        max_iter: int = DEFAULTS.max_iter,
    ) -> None:
        self.prior = prior
        self.groups = groups
        self.unpenalized = unpenalized
        self.weighting = weighting
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle. Weights were frequencies in the releases that had no `weighting`."""
        super().__setstate__({"weighting": "frequency"} | state)

    def __dir__(self) -> list[str]:
        """Leave out the lazy attributes, since a notebook reads all that are listed."""
        return [
            name
            for name in object.__dir__(self)
            if name not in _LAZY_ATTRIBUTES and hasattr(self, name)
        ]

    @property
    def coef_std_(self) -> np.ndarray:
        """The coefficients' posterior standard deviations."""
        return np.sqrt(self._fitted.coef_var[self._outputs])

    @property
    def intercept_std_(self) -> float | np.ndarray:
        """The intercept's posterior standard deviation."""
        return np.sqrt(self._fitted.intercept_var[self._outputs])

    @property
    def inclusion_prob_(self) -> np.ndarray:
        """The probability that each coefficient is not zero."""
        return self._fitted.inclusion_prob[self._outputs]

    @property
    def loo_score_(self) -> float:
        """The `score` on rows that are left out of the fit."""
        return self._fitted.loo_score

    def summary(self, level: float = 0.95) -> "pandas.DataFrame":
        """Return a table of the coefficients and the intercept, by name and by class if several.

        Parameters
        ----------
        level : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            With the columns mean, std, low, high and inclusion_prob. An interval is that of a
            Student's t or, without Gaussian noise, of a normal with this mean and deviation.
        """
        pandas = require("pandas", "sklearn", "summary")
        columns = summary(self._fitted, checks.fraction("level", level))
        names = self._coef_names()
        if self.fit_intercept:
            names.append("intercept")
        index = pandas.Index(names, name="name")
        if len(columns["mean"]) > 1:
            index = pandas.MultiIndex.from_product([self.classes_, names], names=["class", "name"])
        flat = {title: values[:, : len(names)].ravel() for title, values in columns.items()}
        return pandas.DataFrame(flat, index)

    @property
    def _fitted(self) -> BayesianFit | Model:
        check_is_fitted(self, "coef_")
        return self._fit

    def _source_columns(self) -> np.ndarray:
        """Return the column of X that each coefficient belongs to."""
        widths = 1 if self._rules is None else [rule.width for rule in self._rules]
        return np.repeat(np.arange(self.n_features_in_), widths)

    def _coef_names(self) -> list[str]:
        numbered = (f"x{j}" for j in range(self.n_features_in_))
        names = list(getattr(self, "feature_names_in_", numbered))
        if self._rules is None:
            return names
        rules = [rule._replace(name=name) for rule, name in zip(self._rules, names, strict=True)]
        return [name for rule in rules for name in rule.feature_names(0)]

    def _settings(self) -> Settings:
        checks.instance("prior", self.prior, Prior | None, "None or one of fastgamp.priors")
        checks.choice("weighting", self.weighting, get_args(Weighting))
        n = self.n_features_in_
        names = getattr(self, "feature_names_in_", None)
        groups = is_unpenalized = None
        if self.groups is not None:
            groups = group_codes("groups", self.groups, n)[1][self._source_columns()]
        if self.unpenalized is not None:
            mask = column_mask("unpenalized", self.unpenalized, n, names)
            is_unpenalized = mask[self._source_columns()]
        return Settings(
            self.prior,
            self.fit_intercept,
            self.tol,
            self.max_iter,
            groups,
            is_unpenalized,
            self.weighting,
        )

    def _adopt(self, fit: BayesianFit) -> None:
        """Keep a fit, and set the attributes that it has at once."""
        self._fit = fit
        self.n_iter_ = max(len(fit.residuals), 1)
        self.coef_ = fit.predictor.coef[self._outputs]
        self.intercept_ = fit.predictor.intercept[self._outputs]
        if self.groups is not None:
            self.group_var_ = fit.group_var
        elif hasattr(self, "group_var_"):
            del self.group_var_
