"""Missing measurements."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Self

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.compose import mask
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._base import Likelihood
from fastgamp.model import several
from fastgamp.model.base import Parameter, Part, Slot

_check_likelihood = partial(checks.instance, kind=Likelihood, called="one of fastgamp.likelihoods")


def _check_mask(name: str, value: Parameter) -> np.ndarray:
    flags = checks.real_vector(name, value)
    checks.require(name, flags, (flags == 0) | (flags == 1), "True or False")
    return flags


class Masked(Likelihood):
    """A likelihood that counts only where a measurement exists. Elsewhere z is a prediction.

    Parameters
    ----------
    likelihood : Likelihood
        For all rows. Any valid value will do where y is missing: ``np.nan_to_num(y)``, say.
    observed : array_like of bool
    """

    likelihood: Annotated[Likelihood, _check_likelihood]
    observed: Annotated[Parameter, _check_mask]

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(traits=self.likelihood.traits)
        vars(self).update(n_problems=max(self.n_problems, self.likelihood.n_problems))

    def column(self, problem: int, shape: several.Shape) -> Self:
        observed = several.column("observed", self.observed, problem, shape)
        return type(self)(self.likelihood.column(problem, shape), observed)

    def parts(self) -> list[Part[Likelihood]]:
        (part,) = self.likelihood.parts()
        return [part._replace(observed=part.observed * self.observed)]

    def with_parts(self, models: Sequence[Likelihood]) -> Self:
        return self.with_values(likelihood=self.likelihood.with_parts(models))

    def check_size(self, size: int, owner: str) -> None:
        super().check_size(size, owner)
        self.likelihood.check_size(size, owner)

    def bind(self, slot: Slot) -> Task:
        return Task(mask, self.likelihood.bind(slot), self.observed, slot.inputs, slot.outputs)
