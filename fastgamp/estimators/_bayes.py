"""The Bayesian estimators."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from fastgamp.common import Pair, checks
from fastgamp.estimators._base import Estimator, Features
from fastgamp.linear.bayes import Fit, Settings, fit_classification, fit_regression
from fastgamp.linear.model import class_probabilities, for_each_class
from fastgamp.priors import Prior

_DEFAULTS = Settings()


class _Bayesian(Estimator):
    def __init__(
        self,
        prior: Prior | None = None,
        *,
        fit_intercept: bool = True,
        tol: float = _DEFAULTS.tol,
        max_iter: int = _DEFAULTS.max_iter,
    ) -> None:
        self.prior, self.fit_intercept = prior, fit_intercept
        self.tol, self.max_iter = tol, max_iter

    def _settings(self) -> Settings:
        checks.instance("prior", self.prior, Prior | None, "None or one of fastgamp.priors")
        return Settings(self.prior, self.fit_intercept, self.tol, self.max_iter)

    def _adopt(self, fit: Fit, outputs: int | slice) -> None:
        self._model = model = fit.model
        self.coef_, self.intercept_ = model.coef[outputs], model.intercept[outputs]
        self.coef_std_ = np.sqrt(model.coef_var[outputs])
        self.inclusion_prob_, self.loo_score_ = model.inclusion_prob[outputs], fit.loo_score
        self.n_iter_ = max(result.n_iter for result in fit.results)


class GAMPRegressor(RegressorMixin, _Bayesian):
    """Bayesian linear regression, ``y = X coef + intercept + N(0, noise_var)``, with no tuning.

    Parameters
    ----------
    prior : Prior, optional
        The coefficients' prior; what it leaves out is learned. By default, whichever of a
        spike-and-slab and a Gaussian prior predicts better by leave-one-out, with columns of very
        different ranges brought closer first.
    fit_intercept : bool
    tol : float
    max_iter : int
        As for `fastgamp.solve`.

    Attributes
    ----------
    coef_, coef_std_ : ndarray of shape (n_features,)
        The posterior means and standard deviations.
    inclusion_prob_ : ndarray of shape (n_features,)
        The probability that each coefficient is not zero. Under a Gaussian prior it is 1.
    intercept_, noise_var_ : float
    loo_score_ : float
        The approximate leave-one-out R^2.
    n_iter_ : int
    """

    def fit(self, X: Features, y: ArrayLike) -> Self:
        """Fit to dense or sparse features `X` and targets `y`."""
        X, y = self._training_data(X, y, y_numeric=True)
        fit = fit_regression(X, y.astype(float), self._settings())
        self._adopt(fit, 0)
        self.noise_var_ = float(fit.model.noise_var[0])
        self._warn_unless(fit.converged)
        return self

    def predict(self, X: Features, return_std: bool = False) -> np.ndarray | Pair:
        """The posterior mean of y and, if asked, its standard deviation, noise included."""
        X = self._features(X)
        mean, variance = self._model.predict(X)
        return (mean[:, 0], np.sqrt(variance[:, 0])) if return_std else mean[:, 0]


class GAMPClassifier(ClassifierMixin, _Bayesian):
    """Bayesian probit classification, ``P(y = 1) = Phi(X coef + intercept)``, with no tuning.

    Several classes are each fitted against the rest.

    Parameters
    ----------
    prior, fit_intercept, tol, max_iter
        As for `GAMPRegressor`.

    Attributes
    ----------
    classes_ : ndarray
    coef_, coef_std_, inclusion_prob_ : ndarray of shape (1 or n_classes, n_features)
    intercept_ : ndarray of shape (1 or n_classes,)
    loo_score_ : float
        The approximate leave-one-out accuracy.
    n_iter_ : int
    """

    def fit(self, X: Features, y: ArrayLike) -> Self:
        """Fit to dense or sparse features `X` and labels `y`."""
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must have at least two classes, but has one class, {classes[0]}")
        fit = fit_classification(X, codes, self._settings())
        self.classes_ = classes
        self._adopt(fit, slice(None))
        self._warn_unless(fit.converged)
        return self

    def decision_function(self, X: Features) -> np.ndarray:
        """``(X coef + intercept) / sqrt(1 + its variance)``; 1-d for two classes."""
        margins = self._margins(X)
        return margins[:, 0] if len(self.classes_) == 2 else margins

    def predict_proba(self, X: Features) -> np.ndarray:
        """Each class's probability, averaged over the coefficients' uncertainty."""
        return class_probabilities(self._margins(X))

    def predict(self, X: Features) -> np.ndarray:
        """The most probable class."""
        best = for_each_class(self._margins(X)).argmax(axis=1)
        return self.classes_[best]

    def _margins(self, X: Features) -> np.ndarray:
        X = self._features(X)
        return self._model.margins(X)
