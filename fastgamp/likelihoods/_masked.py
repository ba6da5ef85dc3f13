"""Missing measurements."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals, checks
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._base import Likelihood, Mean, Noise
from fastgamp.likelihoods._weights import weighted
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
    weights, offset : float or array_like
        See `Likelihood`. They are passed on to `likelihood`.
    """

    likelihood: Annotated[Likelihood, _check_likelihood]
    observed: Annotated[Parameter, _check_mask]

    def __post_init__(self) -> None:
        super().__post_init__()
        if given := self.take_weights():
            vars(self).update(likelihood=self.likelihood.reweighted(*given))
        inner = self.likelihood
        vars(self).update(traits=inner.traits, stride=inner.stride)
        vars(self).update(n_problems=max(self.n_problems, inner.n_problems))

    def column(self, problem: int, shape: several.Shape) -> Self:
        observed = several.column("observed", self.observed, problem, shape)
        return type(self)(self.likelihood.column(problem, shape), observed)

    def flattened(self, shape: several.Shape) -> Self:
        rows = self.observed[:, None] if self.observed.shape == shape[:1] else self.observed
        return type(self)(self.likelihood.flattened(shape), several.flat("observed", rows, shape))

    def parts(self) -> list[Part[Likelihood]]:
        parts = self.likelihood.parts()
        if self.n_problems > 1:  # whose masks count only once each has been posed
            return parts
        return [own._replace(observed=own.observed * self.observed[own.entries]) for own in parts]

    def with_parts(self, models: Sequence[Likelihood]) -> Self:
        return self.with_values(likelihood=self.likelihood.with_parts(models))

    def check_size(self, size: int, owner: str) -> None:
        super().check_size(size, owner)
        self.likelihood.check_size(size, owner)

    def loss(self, z: ArrayLike) -> np.ndarray:
        return self._masked_rows(self.likelihood.loss(z))

    def slopes(self, z: ArrayLike) -> Pair:
        gradient, curvature = self.likelihood.slopes(z)
        return self._masked_rows(gradient), self._masked_rows(curvature)

    def _masked_rows(self, values: np.ndarray) -> np.ndarray:
        """Set the rows of `values` that were not observed to 0, and return it."""
        if self.observed.ndim > 1:
            self.check_single()
        checks.length("observed", self.observed, len(values), f"z has {len(values)}")
        values[self.observed == 0] = 0
        return values

    def noise(self) -> Noise:
        noise = self.likelihood.noise()
        return noise._replace(weights=noise.weights * self.observed)

    def power(self, mean: Mean) -> float:
        return self.likelihood.power(mean)

    def anchor(self) -> Reals:
        return self.likelihood.anchor()

    def ties(self, s: np.ndarray) -> np.ndarray:
        return self.likelihood.ties(s) * self.observed

    def bind_plain(self, slot: Slot) -> Task:
        return weighted(self.likelihood.bind, slot, self.observed)
