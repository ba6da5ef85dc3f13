"""What priors and likelihoods have in common."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from fastgamp.common import checks
from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.kernels.task import Static, Task

Mode = Literal["mmse", "map"]
MODES = ("mmse", "map")

# A number, or an array with one for each entry.
Parameter = Any

# How a parameter is learned: by its logarithm, its logit, its value, or normalised logarithms.
Domain = Literal["scale", "probability", "location", "weights"]


@dataclasses.dataclass(frozen=True, eq=False)
class Learn:
    """Stands for a parameter that is to be learned during the run.

    Parameters
    ----------
    start : float, complex or array_like, optional
        Where to start: one number, or one for each component of a mixture. By default it follows
        the scale of the data.
    """

    start: Any = None


LEARN = Learn()


class Part(NamedTuple):
    """A plain model inside a compound one."""

    model: "Model"
    entries: slice = slice(None)
    observed: Any = 1.0  # 0 for an entry that is masked


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A separable distribution: its parameters, and a scalar denoiser for each mode it has.

    A subclass is a frozen dataclass whose fields are the parameters. Its denoisers take a field,
    a spread (see `fastgamp.kernels.update`) and then the parameters in order.
    """

    _kind: ClassVar[str]
    _outputs: ClassVar[int]  # how many (mean, variance) pairs a denoiser returns
    _checks: ClassVar[Mapping[str, Callable[[str, Any], Any]]]
    _tables: ClassVar[Sequence[str]] = ()  # parameters that all entries share, though arrays
    _learnable: ClassVar[Mapping[str, Domain]] = {}

    # Not annotated, which would make them fields: compound models work them out.
    _denoisers = dict[str, Any]()
    _allows_complex = False
    _convex = False  # whether the negative log-density is

    def __post_init__(self) -> None:
        for name, value in self._parameters.items():
            if not isinstance(value, Learn):
                object.__setattr__(self, name, self._checks[name](name, value))
            elif name not in self._learnable:
                raise ValueError(f"{name} of {self._title} cannot be learned; give its value")
            elif value.start is not None:
                object.__setattr__(self, name, Learn(self._checked_start(name, value.start)))
        for name, value in self._per_entry.items():
            self._check_size(len(value), f"{name} has {len(value)}")

    def __repr__(self) -> str:
        shown = (f"{name}={self._shown(name)}" for name in self._parameters)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the arrays come back read-only.
        return rebuild, (type(self), self._parameters)

    def _shown(self, name: str) -> str:
        value = getattr(self, name)
        if name in self._per_entry:
            return f"<{len(value)} values>"
        if isinstance(value, np.ndarray):
            return np.array2string(value, precision=4, separator=", ", threshold=8)
        return f"{value:.6g}" if isinstance(value, float | complex) else repr(value)

    @property
    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def _per_entry(self) -> dict[str, np.ndarray]:
        arrays = (item for item in self._parameters.items() if isinstance(item[1], np.ndarray))
        return {name: value for name, value in arrays if name not in self._tables}

    @property
    def _unknown(self) -> dict[str, Learn]:
        return {name: value for name, value in self._parameters.items() if isinstance(value, Learn)}

    @property
    def _title(self) -> str:
        return f"the {type(self).__name__} {self._kind}"

    @property
    def _is_complex(self) -> bool:
        return any(_holds_complex(tuple(part.model._parameters.values())) for part in self._parts())

    def _parts(self) -> list[Part]:
        """The plain models that this one is made of."""
        return [Part(self)]

    def _with_parts(self, models: Sequence[Any]) -> Self:
        """The same arrangement of other `models`."""
        return models[0]

    def _with(self, **values: Any) -> Self:
        """A copy with some parameters replaced, unchecked."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **values)
        return model

    def _checked_start(self, name: str, start: Any) -> Any:
        label, domain = f"the start of {name}", self._learnable[name]
        start = self._checks[name](label, start)
        if np.ndim(start) and name not in self._tables:
            raise ValueError(f"{label} must be one number, since all entries share what is learned")
        if domain != "location":
            checks.require(label, start, start > 0, "positive")
        if domain == "probability":
            checks.require(label, start, start < 1, "below 1")
        return start

    def _check_size(self, size: int, owner: str) -> None:
        for name, value in self._per_entry.items():
            checks.length(f"{name} of {self._title}", value, size, owner)

    def _check_use(self, mode: Mode, is_complex: bool) -> None:
        checks.choice("mode", mode, MODES)
        for model, *_ in self._parts():
            title, offered = model._title, " or ".join(map(repr, model._denoisers))
            if mode not in model._denoisers:
                raise ValueError(f"{title} has no mode={mode!r}; use {offered} or another model")
            if is_complex and not model._allows_complex:
                raise ValueError(f"{title} is for real problems only, and this one is complex")

    def _check_known(self) -> None:
        for model, *_ in self._parts():
            for name in model._unknown:
                raise ValueError(f"{name} of {model._title} is needed here; only solve learns it")

    def _scores(self, inputs: np.ndarray) -> dict[str, Any]:
        """For each learnable parameter, each entry's slope of the log evidence, in its `Domain`.

        The evidence is the density of the denoiser's input under the model. A parameter with
        several components has a row for each.
        """
        raise NotImplementedError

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
        self._bind(mode, np.ascontiguousarray(inputs), outputs, precision)(0, 0, size)
        return [from_planes(pair) for pair in np.split(outputs[0], self._outputs)]

    def _checked_inputs(self, name: str, field: Any, spread: Any, mode: Mode) -> np.ndarray:
        """The planes for a direct call of the denoiser."""
        is_complex = self._is_complex or np.iscomplexobj(field)
        self._check_known()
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


def _holds_complex(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_holds_complex, value))
    return np.iscomplexobj(value.start if isinstance(value, Learn) else value)


def rebuild(kind: type[Model], parameters: dict[str, Any]) -> Model:
    return kind(**parameters)
