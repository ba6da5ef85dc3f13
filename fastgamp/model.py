"""What priors and likelihoods have in common."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from fastgamp import checks
from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.task import Static, Task
from fastgamp.planes import fill_planes, from_planes

Mode = Literal["mmse", "map"]
MODES = ("mmse", "map")

# A number, or an array with one for each entry.
Parameter = Any


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A separable distribution: its parameters, and a scalar denoiser for each mode it has.

    A subclass is a frozen dataclass whose fields are the parameters. Its denoisers take a field,
    a spread (see `fastgamp.kernels.update`) and then the parameters in order.
    """

    _kind: ClassVar[str]
    _outputs: ClassVar[int]  # how many (mean, variance) pairs a denoiser returns
    _checks: ClassVar[Mapping[str, Callable[[str, Any], Any]]]
    _denoisers: ClassVar[Mapping[str, Callable[..., Any]]]
    _allows_complex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in self._parameters.items():
            object.__setattr__(self, name, self._checks[name](name, value))
        for name, value in self._parameters.items():
            if np.ndim(value):
                self._check_size(len(value), f"{name} has {len(value)}")
                break

    def __repr__(self) -> str:
        shown = (
            f"{name}=<{len(value)} values>" if np.ndim(value) else f"{name}={value:.6g}"
            for name, value in self._parameters.items()
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the arrays come back read-only.
        return _rebuild, (type(self), self._parameters)

    @property
    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _title(self) -> str:
        return f"the {type(self).__name__} {self._kind}"

    @property
    def _is_complex(self) -> bool:
        return any(map(np.iscomplexobj, self._parameters.values()))

    def _check_size(self, size: int, owner: str) -> None:
        for name, value in self._parameters.items():
            checks.length(f"{name} of {self._title}", value, size, owner)

    def _check_use(self, mode: Mode, is_complex: bool) -> None:
        checks.choice("mode", mode, MODES)
        if mode not in self._denoisers:
            offered = " or ".join(map(repr, self._denoisers))
            raise ValueError(f"{self._title} has no mode={mode!r}; use {offered} or another model")
        if is_complex and not self._allows_complex:
            raise ValueError(f"{self._title} is for real problems only, and this one is complex")

    def _arguments(self, precision: float) -> tuple[Any, ...]:
        """The denoisers' parameters, when products have the relative error `precision`."""
        return tuple(self._parameters.values())

    def _bind(self, mode: Mode, inputs: np.ndarray, outputs: np.ndarray, precision: float) -> Task:
        """The denoiser as a task; see `fastgamp.kernels.entrywise.denoise`."""
        function, parts = self._denoisers[mode], Static(len(inputs) - 1)
        return Task(denoise, function, self._arguments(precision), inputs, parts, outputs)

    def _evaluate(
        self, mode: Mode, inputs: np.ndarray, precision: float = np.finfo(float).eps
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Every (mean, variance) pair that the denoiser returns for whole planes."""
        channels, size = inputs.shape
        outputs = np.empty((1, self._outputs * channels, size))
        self._bind(mode, inputs, outputs, precision)(0, 0, size)
        return [from_planes(pair) for pair in np.split(outputs[0], self._outputs)]

    def _checked_inputs(self, name: str, field: Any, spread: Any, mode: Mode) -> np.ndarray:
        """The planes for a direct call of the denoiser."""
        is_complex = self._is_complex or np.iscomplexobj(field)
        self._check_use(mode, is_complex)
        self._check_size(len(field), f"{name} has {len(field)}")
        return fill_planes(np.empty((2 + is_complex, len(field))), field, spread)


class Message(NamedTuple):
    """One input to a model's denoiser, from which its outputs can be had again."""

    model: Model
    mode: Mode
    inputs: np.ndarray  # the field and the spread, as planes
    precision: float

    def outputs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Every (mean, variance) pair that the denoiser returns."""
        return self.model._evaluate(self.mode, self.inputs, self.precision)


def _rebuild(kind: type[Model], parameters: dict[str, Any]) -> Model:
    return kind(**parameters)
