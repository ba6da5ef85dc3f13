"""scikit-learn estimators. They need the ``sklearn`` extra."""

from fastgamp.common import require

require("sklearn", "sklearn", "fastgamp.estimators")

from fastgamp.estimators._bayes import GAMPClassifier, GAMPRegressor  # noqa: E402
from fastgamp.estimators._penalised import ElasticNet, Lasso  # noqa: E402

__all__ = ["ElasticNet", "GAMPClassifier", "GAMPRegressor", "Lasso"]
