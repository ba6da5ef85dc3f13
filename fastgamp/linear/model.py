"""The model that version 1 files and the pickled estimators of that release hold."""

from typing import NamedTuple

import numpy as np

from fastgamp.linear.predictor import Covariance, Predictor


class LinearModel(NamedTuple):
    """A `Predictor` whose coefficients are independent, and whose classes are probits."""

    means: np.ndarray
    coef: np.ndarray
    coef_var: np.ndarray
    inclusion_prob: np.ndarray
    level: np.ndarray
    level_var: np.ndarray
    noise_var: np.ndarray

    def predictor(self, has_classes: bool) -> Predictor:
        variances = np.column_stack([self.coef_var, self.level_var])
        each = tuple(Covariance(own, np.zeros((0, len(own))), np.zeros(0)) for own in variances)
        mean = self.means, self.coef, self.level
        return Predictor(*mean, self.noise_var, "probit" if has_classes else "identity", each)
