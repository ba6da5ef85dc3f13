"""Missing measurements."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.compose import mask
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._base import Likelihood
from fastgamp.model.base import Mode, Parameter, Part


def _check_likelihood(name: str, likelihood: Any) -> Likelihood:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"{name} must be one of fastgamp.likelihoods; got {likelihood!r}")
    return likelihood


def _check_mask(name: str, value: Any) -> np.ndarray:
    flags = checks.real_vector(name, value)
    checks.require(name, flags, (flags == 0) | (flags == 1), "True or False")
    return flags


@dataclass(frozen=True, eq=False, repr=False)
class Masked(Likelihood):
    """A likelihood that counts only where a measurement exists. Elsewhere z is a prediction.

    Parameters
    ----------
    likelihood : Likelihood
        For all rows. Any valid value will do where y is missing: ``np.nan_to_num(y)``, say.
    observed : array_like of bool
    """

    likelihood: Likelihood
    observed: Parameter

    _checks = {"likelihood": _check_likelihood, "observed": _check_mask}
    _smooth = False  # a row that is masked has no curvature

    def _parts(self) -> list[Part]:
        (part,) = self.likelihood._parts()
        return [part._replace(observed=part.observed * self.observed)]

    def _with_parts(self, models: Sequence[Any]) -> Self:
        return self._with(likelihood=self.likelihood._with_parts(models))

    def _check_size(self, size: int, owner: str) -> None:
        super()._check_size(size, owner)
        self.likelihood._check_size(size, owner)

    def _bind(self, mode: Mode, inputs: np.ndarray, outputs: np.ndarray, precision: float) -> Task:
        inner = self.likelihood._bind(mode, inputs, outputs, precision)
        return Task(mask, inner, self.observed, inputs, outputs)
