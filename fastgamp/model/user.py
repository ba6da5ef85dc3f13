"""What the priors and likelihoods that users write have in common."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Self

import numba
import numpy as np

from fastgamp.common import Numbers, checks
from fastgamp.kernels.task import Task
from fastgamp.model import several
from fastgamp.model.base import MODES, Mode, Model, Parameter, Plain, Slot
from fastgamp.model.frozen import Values, as_python, frozen_values

Function = Callable[..., tuple[complex, float]]
Denoiser = Callable[..., object]


@functools.cache
def _denoiser(wrap: Callable[[Function], Denoiser], function: Function, values: Values) -> Denoiser:
    """The same one for the same `values`, so that it compiles once. It does when first used."""
    return wrap(numba.njit(as_python(function), error_model="numpy", forceinline=True))


def _check_function(name: str, function: Function) -> Function:
    if not inspect.isfunction(as_python(function)):
        raise TypeError(f"{name} must be a Python function; got {function!r}")
    return function


def _check_parameters(name: str, values: object) -> tuple[Numbers, ...]:
    if not isinstance(values, tuple | list):
        raise TypeError(f"{name} must be a tuple; got {type(values).__name__}")
    check = functools.partial(several.by_column, checks.scalar_or_vector)
    return tuple(check(f"{name}[{k}]", value) for k, value in enumerate(values))


CheckedFunction = Annotated[Function, _check_function]
CheckedParameters = Annotated[tuple[Parameter, ...], _check_parameters]
CheckedMode = Annotated[Mode, functools.partial(checks.choice, options=MODES)]


class UserModel(Model[Plain]):
    """A model made from a user's `function` and its `parameters`, for one `mode`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        own = vars(self)
        own["traits"] = self.traits._replace(convex=own["convex"], allows_complex=True)
        own["denoisers"] = self._denoisers()

    @staticmethod
    def wrap(users: Function) -> Denoiser:
        """The user's compiled function as a denoiser of the kernels' form."""
        raise NotImplementedError

    def current(self) -> Self:
        denoisers = self._denoisers()
        return self if denoisers == self.denoisers else self.with_values(denoisers=denoisers)

    def _denoisers(self) -> dict[Mode, Denoiser]:
        mode, function = vars(self)["mode"], vars(self)["function"]
        return {mode: _denoiser(self.wrap, function, frozen_values(function))}

    @property
    def per_entry(self) -> dict[str, np.ndarray]:
        named = {f"parameters[{k}]": value for k, value in enumerate(self.fields["parameters"])}
        return super().per_entry | {name: v for name, v in named.items() if np.ndim(v)}

    def as_fields(self, per_entry: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
        fields, before = dict(per_entry), enumerate(self.fields["parameters"])
        parameters = tuple(fields.pop(f"parameters[{k}]", value) for k, value in before)
        return fields | {"parameters": parameters}

    def bind(self, slot: Slot) -> Task:
        try:
            return super().bind(slot)
        except numba.core.errors.NumbaError as error:
            raise TypeError(
                f"function {vars(self)['function'].__name__} could not be compiled; it must return"
                " two numbers, and use only what Numba supports, such as the math module"
            ) from error


def users_parts(model: Model) -> list[UserModel]:
    return [part.model for part in model.parts() if isinstance(part.model, UserModel)]
