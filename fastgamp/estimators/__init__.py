"""scikit-learn estimators. They need the ``sklearn`` extra."""

from fastgamp.common import require

require("sklearn", "sklearn", "fastgamp.estimators")

from fastgamp.estimators._bayes import GAMPClassifier, GAMPPoissonRegressor, GAMPRegressor
from fastgamp.estimators._cross_validated import ElasticNetCV, LassoCV
from fastgamp.estimators._paths import enet_path, lasso_path
from fastgamp.estimators._penalised import ElasticNet, Lasso

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GAMPClassifier",
    "GAMPPoissonRegressor",
    "GAMPRegressor",
    "Lasso",
    "LassoCV",
    "enet_path",
    "lasso_path",
]
