"""A prior on a finite alphabet."""

from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np

from fastgamp.common import checks
from fastgamp.common.checks import Parameter
from fastgamp.model.base import Traits
from fastgamp.model.pieces import Normal, Piece, log
from fastgamp.priors._base import Prior
from fastgamp.priors._mixture import mixture, positive_components


class Discrete(Prior):
    """``P(x = values_k) = weights_k``. It has the MMSE mode only.

    Parameters
    ----------
    values : array_like
        The alphabet that all entries share: real numbers, or a complex constellation.
    weights : array_like, optional
        They are scaled to add up to 1. By default all are equal.
    """

    values: checks.Vector
    _: KW_ONLY
    weights: Annotated[Parameter, checks.weights] = None

    tables = ("values", "weights")
    denoisers = {"mmse": mixture}
    traits = Traits(allows_complex=True)

    def __post_init__(self) -> None:
        count = checks.count("the number of values", len(checks.vector("values", self.values)))
        if self.weights is None:
            self._set(weights=np.ones(count))
        super().__post_init__()
        checks.length("weights", self.weights, count, f"values has {count}")

    def arguments(self, eps: float) -> tuple[object, ...]:
        return (positive_components(self.weights, self.values, np.zeros(len(self.values))),)

    def pieces(self) -> list[Piece]:
        return list(map(Normal, log(self.weights), self.values, np.zeros(len(self.values))))
