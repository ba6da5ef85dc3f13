"""Missing measurements."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.kernels.task import Task
from fastgamp.likelihoods._base import Likelihood, Noise, RowMean
from fastgamp.likelihoods._weights import weighted
from fastgamp.model import batch, several
from fastgamp.model.base import Part, Slot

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
        inner = self.likelihood
        if not self._is_unweighted:
            inner = inner.reweighted(self.weights, self.offset)
        self._set(
            likelihood=inner,
            weights=1.0,
            offset=0.0,
            traits=inner.traits,
            stride=inner.stride,
            n_problems=max(self.n_problems, inner.n_problems),
        )

    def column(self, problem: int, shape: several.Shape) -> Self:
        observed = several.column("observed", self.observed, problem, shape)
        return type(self)(self.likelihood.column(problem, shape), observed)

    def flattened(self, shape: several.Shape) -> Self:
        observed = self.observed
        if observed.shape == shape[:1]:  # it is by row, even if there are as many problems
            observed = observed[:, None]
        return type(self)(
            self.likelihood.flattened(shape), several.flat("observed", observed, shape)
        )

    def in_batch(self, shape: batch.Shape, problems: batch.Problems) -> Self:
        observed = batch.broadcast("observed", self._given_arrays()["observed"], shape)[problems]
        return type(self)(self.likelihood.in_batch(shape, problems), observed.ravel())

    def has_shape(self, shape: batch.Shape) -> bool:
        return super().has_shape(shape) or self.likelihood.has_shape(shape)

    def parts(self) -> list[Part[Likelihood]]:
        parts = self.likelihood.parts()
        if self.n_problems > 1:  # the mask applies only once a single problem is posed
            return parts
        return [
            part._replace(observed=part.observed * self.observed[part.entries]) for part in parts
        ]

    def with_parts(self, models: Sequence[Likelihood]) -> Self:
        return self.with_values(likelihood=self.likelihood.with_parts(models))

    def check_size(self, size: int, owner: str) -> None:
        super().check_size(size, owner)
        self.likelihood.check_size(size, owner)

    @entry_point
    def loss(self, z: ArrayLike) -> np.ndarray:
        return self._zero_unobserved(self.likelihood.loss(z))

    @entry_point
    def slopes(self, z: ArrayLike) -> Pair:
        gradient, curvature = self.likelihood.slopes(z)
        return self._zero_unobserved(gradient), self._zero_unobserved(curvature)

    def _zero_unobserved(self, values: np.ndarray) -> np.ndarray:
        """Set the rows of `values` that were not observed to 0, and return it."""
        if self.observed.ndim > 1:
            self.check_single()
        checks.length("observed", self.observed, len(values), f"z has {len(values)}")
        values[self.observed == 0] = 0
        return values

    def noise(self) -> Noise:
        noise = self.likelihood.noise()
        return noise._replace(weights=noise.weights * self.observed)

    def power(self, mean: RowMean) -> float:
        return self.likelihood.power(mean)

    def anchor(self) -> Reals:
        return self.likelihood.anchor()

    def ties(self, s: np.ndarray) -> np.ndarray:
        return self.likelihood.ties(s) * self.observed

    def bind_plain(self, slot: Slot) -> Task:
        return weighted(self.likelihood.bind, slot, self.observed)
