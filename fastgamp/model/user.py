"""What the priors and likelihoods that users write have in common."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Self

import numba
import numpy as np

from fastgamp.common import Numbers, checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels.task import Task
from fastgamp.model import several
from fastgamp.model.base import MODES, Mode, Model, Plain, Slot
from fastgamp.model.frozen import Fingerprints, as_python, fingerprints

Function = Callable[..., tuple[complex, float]]  # as the user writes it
Denoiser = Callable[..., object]  # as the kernels call it


def _check_function(name: str, function: Function) -> Function:
    if not inspect.isfunction(as_python(function)):
        raise TypeError(f"{name} must be a Python function; got {function!r}")
    return function


def _check_parameters(name: str, values: object) -> tuple[Numbers, ...]:
    if not isinstance(values, tuple | list):
        raise TypeError(f"{name} must be a tuple; got {type(values).__name__}")
    return tuple(
        several.by_column(checks.scalar_or_vector, f"{name}[{k}]", value)
        for k, value in enumerate(values)
    )


CheckedFunction = Annotated[Function, _check_function]
CheckedParameters = Annotated[tuple[Parameter, ...], _check_parameters]
CheckedMode = Annotated[Mode, functools.partial(checks.choice, options=MODES)]


@functools.cache
def _denoiser(
    wrap: Callable[[Function], Denoiser], function: Function, frozen: Fingerprints
) -> Denoiser:
    """Return a user's `function` as a denoiser, which compiles when it is first used.

    `frozen` is only a key of the cache: the function compiles once for each set of frozen values.
    """
    return wrap(numba.njit(as_python(function), error_model="numpy", forceinline=True))


class UserModel(Model[Plain]):
    """A model made from a user's function.

    A subclass declares the fields `function`, `parameters`, `mode` and `convex`, and gives `wrap`.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        traits = self.traits._replace(convex=self.fields["convex"], allows_complex=True)
        self._set(traits=traits, denoisers=self._current_denoisers())

    @staticmethod
    def wrap(function: Function) -> Denoiser:
        """Return a denoiser of the kernels' form that calls the user's compiled `function`."""
        raise NotImplementedError

    def current(self) -> Self:
        denoisers = self._current_denoisers()
        return self if denoisers == self.denoisers else self.with_values(denoisers=denoisers)

    def _current_denoisers(self) -> dict[Mode, Denoiser]:
        fields = self.fields
        function = fields["function"]
        return {fields["mode"]: _denoiser(self.wrap, function, fingerprints(function))}

    @property
    def per_entry(self) -> dict[str, np.ndarray]:
        arrays = super().per_entry
        for k, value in enumerate(self.fields["parameters"]):
            if np.ndim(value):
                arrays[f"parameters[{k}]"] = value
        return arrays

    def by_entry_names(self, fields: dict[str, Parameter]) -> dict[str, Parameter]:
        return fields | {f"parameters[{k}]": value for k, value in enumerate(fields["parameters"])}

    def as_fields(self, per_entry: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
        fields = dict(per_entry)
        parameters = tuple(
            fields.pop(f"parameters[{k}]", value)
            for k, value in enumerate(self.fields["parameters"])
        )
        return fields | {"parameters": parameters}

    def bind(self, slot: Slot) -> Task:
        try:
            return super().bind(slot)
        except numba.core.errors.NumbaError as error:
            raise TypeError(
                f"function {self.fields['function'].__name__} could not be compiled; it must return"
                " two numbers, and use only what Numba supports, such as the math module"
            ) from error


def users_parts(model: Model) -> list[UserModel]:
    """Return the parts of `model` that are made from a user's function."""
    return [part.model for part in model.parts() if isinstance(part.model, UserModel)]
