"""What the priors and likelihoods that users write have in common."""

import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.task import Task
from fastgamp.model.base import MODES, Mode, Model


def compiled(function: Callable[..., Any]) -> Any:
    """A user's function as compiled code may call it. It compiles when first used."""
    return numba.njit(getattr(function, "py_func", function), error_model="numpy", forceinline=True)


def _check_function(name: str, function: Any) -> Any:
    if not inspect.isfunction(getattr(function, "py_func", function)):
        raise TypeError(f"{name} must be a Python function; got {function!r}")
    return function


def _check_parameters(name: str, values: Any) -> tuple[Any, ...]:
    if not isinstance(values, tuple | list):
        raise TypeError(f"{name} must be a tuple; got {type(values).__name__}")
    return tuple(checks.scalar_or_vector(f"{name}[{k}]", value) for k, value in enumerate(values))


def _check_mode(name: str, mode: Any) -> str:
    checks.choice(name, mode, MODES)
    return mode


class UserModel(Model):
    """A model made from a user's `function` and its `parameters`."""

    function: Callable[..., Any]
    parameters: tuple[Any, ...]
    mode: Mode
    convex: bool

    _checks = {
        "function": _check_function,
        "y": checks.vector,
        "parameters": _check_parameters,
        "mode": _check_mode,
        "convex": checks.flag,
    }
    _allows_complex = True

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(_convex=self.convex, _denoisers={self.mode: self._wrap(self.function)})

    @staticmethod
    def _wrap(function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` as a denoiser of the kernels' form; always the same one, to compile once."""
        raise NotImplementedError

    @property
    def _per_entry(self) -> dict[str, Any]:
        named = {f"parameters[{k}]": value for k, value in enumerate(self.parameters)}
        return super()._per_entry | {name: v for name, v in named.items() if np.ndim(v)}

    def _bind(self, mode: Mode, inputs: np.ndarray, outputs: np.ndarray, precision: float) -> Task:
        try:
            return super()._bind(mode, inputs, outputs, precision)
        except numba.core.errors.NumbaError as error:
            raise TypeError(
                f"function {self.function.__name__} could not be compiled; it must return two"
                " numbers, and use only what Numba supports, such as the math module"
            ) from error
