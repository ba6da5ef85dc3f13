"""magni's stop criteria. A run stops once a criterion's measure is below the tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

__all__ = [
    "MSEConvergence", "NormalisedMSEConvergence", "Residual", "ResidualMeasurementsRatio",
    "ValidatedStopCriterion",
]  # fmt: skip


class Move(NamedTuple):
    before: np.ndarray
    after: np.ndarray
    y: np.ndarray
    residual: Callable[[], np.ndarray]  # it costs a product


class ValidatedStopCriterion:
    """The base of the criteria. `run` refuses subclasses other than this module's.

    Each has a ``judge`` that returns the value for the history, and the tolerance's unit.
    """


class MSEConvergence(ValidatedStopCriterion):
    """``mean((x - last x)^2)``"""

    def judge(self, move: Move) -> tuple[float, float]:
        return float(np.mean((move.after - move.before) ** 2)), 1


class NormalisedMSEConvergence(ValidatedStopCriterion):
    """``|x - last x|^2 / |last x|^2``"""

    def judge(self, move: Move) -> tuple[float, float]:
        size = float(np.sum(move.before**2))
        return float(np.sum((move.after - move.before) ** 2)) / (size or 1), float(size > 0)


class Residual(ValidatedStopCriterion):
    """``mean((y - A x)^2)``"""

    def judge(self, move: Move) -> tuple[float, float]:
        return float(np.mean(move.residual() ** 2)), 1


class ResidualMeasurementsRatio(ValidatedStopCriterion):
    """``|y - A x| / |y|``"""

    def judge(self, move: Move) -> tuple[float, float]:
        return float(np.sum(move.residual() ** 2) ** 0.5), float(np.sum(move.y**2) ** 0.5)
