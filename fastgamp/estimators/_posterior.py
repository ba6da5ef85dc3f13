"""What the Bayesian estimators share: their priors' options, and what they tell of a posterior."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fastgamp.common import checks, require
from fastgamp.estimators._base import Estimator
from fastgamp.priors import Prior
from fastgamp.regression.bayes import Fit
from fastgamp.regression.columns import column_mask, group_codes
from fastgamp.regression.model import Model
from fastgamp.regression.settings import Settings
from fastgamp.regression.summary import summary

if TYPE_CHECKING:
    import pandas

DEFAULTS = Settings()
_DEAR = "coef_std_", "intercept_std_", "inclusion_prob_", "loo_score_"


class Bayesian(Estimator):
    _fit: Fit | Model  # the second once it has been pickled
    _outputs: int | slice = 0  # a regression's attributes have no axis for them

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        groups: ArrayLike | None = None,
        unpenalized: ArrayLike | None = None,
        fit_intercept: bool = True,
        tol: float = DEFAULTS.tol,
        max_iter: int = DEFAULTS.max_iter,
    ) -> None:
        self.prior, self.groups, self.unpenalized = prior, groups, unpenalized
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter

    def __dir__(self) -> list[str]:
        """Without the attributes that are dear, since a notebook reads all that are listed."""
        return [name for name in object.__dir__(self) if name not in _DEAR and hasattr(self, name)]

    @property
    def coef_std_(self) -> np.ndarray:
        """The coefficients' posterior standard deviations."""
        return np.sqrt(self._fitted.coef_var[self._outputs])

    @property
    def intercept_std_(self) -> float | np.ndarray:
        """The intercept's."""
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
        """A table of the coefficients and then the intercept, by name, and by class if several.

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
        names = self._coef_names() + ["intercept"] * self.fit_intercept
        index = pandas.Index(names, name="name")
        if len(columns["mean"]) > 1:
            index = pandas.MultiIndex.from_product([self.classes_, names], names=["class", "name"])
        flat = {title: own[:, : len(names)].ravel() for title, own in columns.items()}
        return pandas.DataFrame(flat, index)

    @property
    def _fitted(self) -> Fit | Model:
        check_is_fitted(self, "coef_")
        return self._fit

    def _owners(self) -> np.ndarray:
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
        n, names = self.n_features_in_, getattr(self, "feature_names_in_", None)
        groups = free = None
        if self.groups is not None:
            groups = group_codes("groups", self.groups, n)[1][self._owners()]
        if self.unpenalized is not None:
            free = column_mask("unpenalized", self.unpenalized, n, names)[self._owners()]
        return Settings(self.prior, self.fit_intercept, self.tol, self.max_iter, groups, free)

    def _adopt(self, fit: Fit) -> None:
        self._fit, self.n_iter_ = fit, max(len(fit.residuals), 1)
        self.coef_ = fit.predictor.coef[self._outputs]
        self.intercept_ = fit.predictor.intercept[self._outputs]
        if self.groups is not None:
            self.group_var_ = fit.group_var
        elif hasattr(self, "group_var_"):
            del self.group_var_
