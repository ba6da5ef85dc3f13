"""magni's stop criteria. A run stops once a criterion's measure is below the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

__all__ = [
    "MSEConvergence", "NormalisedMSEConvergence", "Residual", "ResidualMeasurementsRatio",
    "ValidatedStopCriterion",
]  # fmt: skip


class Iterate(NamedTuple):
    """The outcome of one iteration."""

    x: np.ndarray
    x_var: np.ndarray
    previous_x: np.ndarray
    y: np.ndarray
    residual: Callable[[], np.ndarray]  # y - A x costs a product, so it is computed on demand.


class ValidatedStopCriterion:
    """The base of the criteria. `run` refuses subclasses other than this module's."""

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        """Return a value and a scale. The run stops if ``value < tolerance * scale``.

        The history records the value, and not the ratio, as magni's does.
        """
        raise NotImplementedError


class MSEConvergence(ValidatedStopCriterion):
    """The criterion whose measure is ``mean((x - previous x)^2)``."""

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        return float(np.mean((iterate.x - iterate.previous_x) ** 2)), 1.0


class NormalisedMSEConvergence(ValidatedStopCriterion):
    """The criterion whose measure is ``|x - previous x|^2 / |previous x|^2``."""

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        squared_change = float(np.sum((iterate.x - iterate.previous_x) ** 2))
        squared_norm = float(np.sum(iterate.previous_x**2))
        if not squared_norm:
            return squared_change, 0.0  # A step from zero never ends the run.
        return squared_change / squared_norm, 1.0


class Residual(ValidatedStopCriterion):
    """The criterion whose measure is ``mean((y - A x)^2)``."""

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        return float(np.mean(iterate.residual() ** 2)), 1.0


class ResidualMeasurementsRatio(ValidatedStopCriterion):
    """The criterion whose measure is ``|y - A x| / |y|``."""

    def measure(self, iterate: Iterate) -> tuple[float, float]:
        residual_norm = float(np.sum(iterate.residual() ** 2) ** 0.5)
        y_norm = float(np.sum(iterate.y**2) ** 0.5)
        return residual_norm, y_norm
