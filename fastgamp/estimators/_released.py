"""Estimators that the first release pickled."""

import math
from typing import Any

from fastgamp.linear.model import LinearModel


class ReleasedFit:
    """What a `Fit` would tell, from the model that such an estimator holds."""

    dof = math.inf

    def __init__(self, model: LinearModel, has_classes: bool, loo_score: float) -> None:
        self.predictor = self.with_covariance = model.predictor(has_classes)
        self.coef_var, self.inclusion_prob = model.coef_var, model.inclusion_prob
        self.intercept_var = model.level_var + model.coef_var @ model.means**2
        self.loo_score = loo_score


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """A Bayesian estimator's attributes, as they are now."""
    if "_model" not in state:
        return state
    state = {
        name: own for name, own in state.items() if name not in ("coef_std_", "inclusion_prob_")
    }
    fit = ReleasedFit(state.pop("_model"), "classes_" in state, state.pop("loo_score_"))
    return state | {"_fit": fit}
