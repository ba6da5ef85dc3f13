"""The Bayesian estimators."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from fastgamp.common import Pair, checks
from fastgamp.common.accuracy import warn_caller
from fastgamp.common.floating import entry_points
from fastgamp.estimators._base import Features, checked_features, warn_unless
from fastgamp.estimators._posterior import DEFAULTS, Bayesian
from fastgamp.matrices import Matrix, Standardised, as_dense
from fastgamp.priors import Prior
from fastgamp.regression import responses
from fastgamp.regression.columns import column_mask
from fastgamp.regression.predictor import for_each_class
from fastgamp.regression.settings import Weighting
from fastgamp.regression.table import FeatureMatrix

_NO_EXPOSURE = (
    "The fit was given an exposure, and this call was not. In cross-validation, make it a column of"
    " X and name that as exposure_column."
)


@entry_points
class GAMPRegressor(RegressorMixin, Bayesian):
    """Bayesian linear regression, ``y = X coef + intercept + N(0, noise_var)``, with no tuning.

    Parameters
    ----------
    prior : Prior, optional
        That of the coefficients, in the data's units. It learns as in `fastgamp.solve`. By default,
        a Gaussian and a spike-and-slab prior on standardised columns, mixed by leave-one-out.
    groups : array_like of shape (n_features,), optional
        A label for each column. Those with one label share a unit and a Gaussian prior, whose
        variance is learned. With a `prior`, each label has a copy of that.
    unpenalized : array_like, optional
        The columns with a flat prior: their indices, their names, or a mask.
    weighting : {"relative", "frequency"}
        With "relative", each row is one observation, and multiplying all of `sample_weight` by a
        constant changes nothing. With "frequency", a row counts as many times as its weight.
    fit_intercept : bool
    tol : float
    max_iter : int
        They end the search for the Gaussian prior: `tol` bounds the square of a step in its log
        variance. With a `prior`, they are as for `fastgamp.solve`.

    Attributes
    ----------
    coef_, coef_std_ : ndarray of shape (n_features,)
    intercept_, intercept_std_ : float
        The posterior means and standard deviations.
    inclusion_prob_ : ndarray of shape (n_features,)
        The probability that each is not zero; by default, under the spike-and-slab prior.
    noise_var_ : float
    group_var_ : ndarray of shape (n_groups,)
        If there are `groups`, the prior variances, in the order of the sorted labels.
    loo_score_ : float
        The R^2 on rows that are left out of the fit.
    n_iter_ : int

    Notes
    -----
    These hold for `GAMPClassifier` and `GAMPPoissonRegressor` too.

    **The default prior.**

    - Columns are centred, implicitly if X is sparse, and divided by their variance over their mean
      absolute deviation. That is 1.25 standard deviations of a normal column, but 1/2 for any
      column of 0 and 1. One that is constant but for rounding gets the coefficient 0.
    - Without `groups`, the residual is searched for nearly collinear columns whose effects cancel,
      such as powers of the year. If Zellner's g-prior on those predicts left-out rows clearly
      better, they get it. Their `inclusion_prob_` is then that of the whole set.
    - The spike-and-slab prior is skipped with `groups`, and `inclusion_prob_` is then 1. Of the two
      priors, one that leads by 10 nats is taken alone.
    - If the Gaussian fit has under one degree of freedom for 100 rows, the prior hardly matters,
      and the fit ends once its variance has maximised the marginal likelihood.

    **Units.** The units, offsets and storage of X and y change no prediction, with these
    exceptions:

    - Offsets matter with ``fit_intercept=False``, and the unit of whole-number counts matters.
    - Under a given `prior` that is not flat, nothing is rescaled.
    - The columns of a group keep their ratios. So may those of a table with ten or more columns a
      row whose sizes differ only moderately, as the genes of an array do, if that leads by one nat.
      A ``StandardScaler`` before the estimator rules it out.
    - If the columns with under ten entries plainly share a unit, none of them is scaled up further
      than their lower quartile, unless it is over 30 times smaller.

    **Weights** that are relative are scaled to the mean 1, as in weighted least squares. So
    `noise_var_` and the deviations of predictions are those of a row with the mean weight.
    Frequencies are the same as repeated rows. Under the default prior, if a table has at least half
    as many columns as distinct rows, a few copies of a row count as one row of more weight. A
    bootstrap sample would otherwise seem to have no noise.

    **Standard deviations** come from the posterior's covariance. The Gaussian prior's is exact if
    the fit factorises, as it does for up to about 800 rows or unknowns, and is otherwise from
    `fastgamp.posterior`. It is Laplace's approximation for classes and counts, and is widened as
    Student's t is for the estimated noise. Under the spike-and-slab prior, `coef_std_` and
    `inclusion_prob_` are from chains that average over the prior's parameters and the noise. The
    deviations of the intercept and the predictions are from six more chains like the fit's, so they
    include its own error. Under a flat prior, a coefficient that collinear columns leave open gets
    a huge deviation.

    `loo_score_` refits on folds of at most a tenth, until about 2500 rows have been left out. For
    over 500 rows it takes a closed form where that is near enough. `inclusion_prob_` does not
    depend on the spike-and-slab prior's share in the predictions.

    **Memory.** A fit holds one copy of X, in its own type: float32 and bytes are not widened,
    unless X is small. Sums and `coef_` are float64. The standard deviations, `inclusion_prob_` and
    `loo_score_` are computed when first asked for, which may widen X. For that the estimator holds
    a copy of the training data. Its pickle does not: pickling, or copying, computes them all and
    stores the arrays of a model file, with the same limit on the covariance.

    **Matrices.** X may be any real `fastgamp.Matrix` in one process: prepared, mapped, genotypes
    or a view. The copy of genotypes takes a byte an entry, or eight if any call is missing.

    **Frames.** A pandas column of type ``category`` becomes a feature of 0 and 1 for each category
    that it holds, so `coef_` is then longer than `n_features_in_`, and `summary` names its entries.
    `groups` and `unpenalized` still refer to the columns. A date is its days since 1970.
    """

    def fit(self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to features `X` and targets `y`. See `weighting` for `sample_weight`."""
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        fit = responses.fit_regression(X, checks.real_vector("y", y), weights, self._settings())
        self._adopt(fit)
        self.noise_var_ = float(fit.noise_var)
        warn_unless(fit.converged, type(self).__name__, self.tol)
        return self

    def predict(self, X: Features, return_std: bool = False) -> np.ndarray | Pair:
        """Return the posterior mean of y and, if asked, its standard deviation, noise included."""
        fit = self._fitted
        predictor, X = self._for_prediction(X, fit.with_covariance if return_std else fit.predictor)
        mean = predictor.mean(X)[:, 0]
        return (mean, np.sqrt(predictor.variance(X)[:, 0])) if return_std else mean


@entry_points
class GAMPPoissonRegressor(RegressorMixin, Bayesian):
    """Bayesian regression of counts, ``y ~ Poisson(exposure exp(X coef + intercept))``.

    Parameters
    ----------
    prior, groups, unpenalized, weighting, fit_intercept, tol, max_iter
        As for `GAMPRegressor`.
    exposure_column : str or int, optional
        The name or the index of a column of X that holds the exposure. It is no feature, so its
        coefficient is 0. Splitters and scorers carry it with the rows, as they do not the
        `exposure` of `fit`.

    Attributes
    ----------
    coef_, coef_std_, intercept_, intercept_std_, inclusion_prob_, group_var_, n_iter_
        As for `GAMPRegressor`.
    dispersion_ : float
        The variance of y over its mean, which widens the standard deviations as in a quasi-Poisson
        model. For whole numbers it is at least 1, and is 1 under a given `prior` that is not flat.
        Fractions may be in any unit, as counts over an exposure that is the `sample_weight` are.
    loo_score_ : float
        The `score` on rows that are left out of the fit.
    """

    _needs_exposure = False

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        groups: ArrayLike | None = None,
        unpenalized: ArrayLike | None = None,
        exposure_column: str | int | None = None,
        weighting: Weighting = DEFAULTS.weighting,
        fit_intercept: bool = True,
        tol: float = DEFAULTS.tol,
        max_iter: int = DEFAULTS.max_iter,
    ) -> None:
        super().__init__(
            prior,
            groups=groups,
            unpenalized=unpenalized,
            weighting=weighting,
            fit_intercept=fit_intercept,
            tol=tol,
            max_iter=max_iter,
        )
        self.exposure_column = exposure_column

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Mark an exposure that is no column as a model file does, by an empty name."""
        state = super().__getstate__()
        if state.pop("_needs_exposure", False):
            state["model"]["exposure"] = ""
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._needs_exposure = "exposure" in state.get("model", {})
        super().__setstate__(state)

    def fit(
        self,
        X: Features,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit to counts `y`, each over its `exposure`. See `weighting` for `sample_weight`."""
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        exposures = self._exposures(X, exposure)
        if self.exposure_column is not None:  # an empty column gets the coefficient 0
            X = _with_empty_column(X, self._exposure_place())
        fit = responses.fit_counts(X, y, exposures, weights, self._settings())
        self._adopt(fit)
        self._needs_exposure = exposure is not None
        self.dispersion_ = fit.family.dispersion
        warn_unless(fit.converged, type(self).__name__, self.tol)
        return self

    def predict(self, X: Features, exposure: ArrayLike | None = None) -> np.ndarray:
        """Return ``exposure exp(X coef + intercept)``, with a warning if only the fit had one."""
        rates, exposures = self._rates(X, exposure)
        if exposure is None and self._needs_exposure:
            warn_caller(f"These are rates, not counts. {_NO_EXPOSURE}", UserWarning)
        return exposures * rates

    def score(
        self,
        X: Features,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """Return the share of the Poisson deviance that is explained, beyond one common rate."""
        if exposure is None and self._needs_exposure:
            raise ValueError(f"Counts cannot be scored without their exposure. {_NO_EXPOSURE}")
        rates, exposures = self._rates(X, exposure)
        y = checks.sizes("y", y)
        checks.length("y", y, len(rates), f"X has {len(rates)} rows")
        weights = responses.row_weights("sample_weight", sample_weight, len(y)) * exposures
        return d2_tweedie_score(y / exposures, rates, sample_weight=weights, power=1)

    def _rates(self, X: Features, exposure: ArrayLike | None) -> Pair:
        """Return the rates and the exposures of new rows."""
        predictor, X = self._for_prediction(X, self._fitted.predictor)
        return np.exp(predictor.mean(X)[:, 0]), self._exposures(X, exposure)

    def _exposures(self, X: FeatureMatrix, exposure: ArrayLike | None) -> np.ndarray:
        if self.exposure_column is None:
            return responses.exposures("exposure", exposure, X.shape[0])
        if exposure is not None:
            raise ValueError("give either exposure_column or exposure, and not both")
        place = [self._exposure_place()]
        column = as_dense(X.take_columns(place) if isinstance(X, Matrix) else X[:, place])[:, 0]
        return responses.exposures("exposure_column", column, X.shape[0])

    def _exposure_place(self) -> int:
        """Return the place of the `exposure_column` among the features."""
        n = self.n_features_in_
        names = getattr(self, "feature_names_in_", None)
        mask = column_mask("exposure_column", np.array(self.exposure_column), n, names)
        places = np.flatnonzero(mask[self._source_columns()])
        if len(places) != 1:
            raise ValueError("exposure_column must be one column of numbers")
        return int(places[0])


def _with_empty_column(X: FeatureMatrix, column: int) -> FeatureMatrix:
    """Return X with zeros in one column."""
    scales = np.ones(X.shape[1])
    scales[column] = 0
    if isinstance(X, Matrix):
        return Standardised(X, np.zeros(X.shape[1]), scales)
    return checked_features(X * scales)


@entry_points
class GAMPClassifier(ClassifierMixin, Bayesian):
    """Bayesian classification with no tuning, of ``z = X coef + intercept``.

    Two classes have ``P(y = 1) = Phi(z)``, and more have ``P(y = c) = exp(z_c) / sum(exp(z))``.

    Parameters
    ----------
    prior, groups, unpenalized, weighting, fit_intercept, tol, max_iter
        As for `GAMPRegressor`.
    class_weight : dict or "balanced", optional
        A factor on the weights of each class's rows. "balanced" makes all classes count the same.
        `weighting` applies to the product.

    Attributes
    ----------
    classes_ : ndarray
    coef_, coef_std_, inclusion_prob_ : ndarray of shape (1 or n_classes, n_features)
    intercept_, intercept_std_ : ndarray of shape (1 or n_classes,)
    group_var_, n_iter_
        As for `GAMPRegressor`.
    loo_score_ : float
        The accuracy on rows that are left out of the fit.
    """

    _outputs = slice(None)

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        groups: ArrayLike | None = None,
        unpenalized: ArrayLike | None = None,
        class_weight: Mapping[Any, float] | Literal["balanced"] | None = None,
        weighting: Weighting = DEFAULTS.weighting,
        fit_intercept: bool = True,
        tol: float = DEFAULTS.tol,
        max_iter: int = DEFAULTS.max_iter,
    ) -> None:
        super().__init__(
            prior,
            groups=groups,
            unpenalized=unpenalized,
            weighting=weighting,
            fit_intercept=fit_intercept,
            tol=tol,
            max_iter=max_iter,
        )
        self.class_weight = class_weight

    def fit(self, X: Features, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to features `X` and labels `y`. See `weighting` for `sample_weight`."""
        X, y, weights = self._training_data(X, y, sample_weight)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must have at least two classes, but has one class, {classes[0]}")
        if self.class_weight == "balanced":
            weights *= responses.balancing(codes, weights)[codes]
        else:
            factors = compute_class_weight(self.class_weight, classes=classes, y=y)
            weights *= checks.sizes("class_weight", factors)[codes]
        fit = responses.fit_classification(X, codes, weights, self._settings())
        self.classes_ = classes
        self._adopt(fit)
        warn_unless(fit.converged, type(self).__name__, self.tol)
        return self

    def decision_function(self, X: Features) -> np.ndarray:
        """Return the z whose probabilities are `predict_proba`'s.

        For two classes it is 1-d, and is ``X coef + intercept`` over ``sqrt(1 + v)``, where v is
        the variance of that at a typical row.
        """
        margins = self._margins(X)
        return margins[:, 0] if len(self.classes_) == 2 else margins

    def predict_log_proba(self, X: Features) -> np.ndarray:
        """Return the logarithms of `predict_proba`, which stay finite where it underflows."""
        predictor, X = self._for_prediction(X, self._fitted.predictor)
        return predictor.log_probabilities(X)

    def predict_proba(self, X: Features) -> np.ndarray:
        """Return each class's probability, which allows for the coefficients' uncertainty."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Features) -> np.ndarray:
        """Return the most probable class."""
        best = for_each_class(self._margins(X)).argmax(axis=1)
        return self.classes_[best]

    def _margins(self, X: Features) -> np.ndarray:
        predictor, X = self._for_prediction(X, self._fitted.predictor)
        return predictor.margins(X)
