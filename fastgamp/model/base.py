"""The contract of a model.

A prior's denoiser takes ``h = r / tau_r`` and the precision ``1 / tau_r``, and returns x and x_var.
A likelihood's takes the prediction p, its variance tau_p and y, and returns
``s = (p - z) / tau_p``, ``nu_s = ds/dp``, z and z_var. It should compute s and z each in its own
right, since deriving one from the other cancels. The second argument is 0 for an empty column or
row.

Methods ask for a model's `traits`, never for its class, and compound models forward them. A model
may also give:

- `learnable`, `guess` and `scores`, to learn its parameters;
- `pieces`, for a prior's intervals, sampling and state evolution;
- `penalty`, for Newton's method without an envelope;
- `density`, for a likelihood's weights in MMSE mode;
- `evaluate`, with ``separable=False``, for a prior that couples entries. It runs once the sweep has
  finished the columns;
- `stride`, `bind_plain` and `ties`, for a likelihood that couples neighbours. It stays inside the
  sweep.
"""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import Index, Numbers, Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.kernels.entrywise import denoise
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Static, Task
from fastgamp.model import several

Mode = Literal["mmse", "map"]
MODES: tuple[Mode, ...] = ("mmse", "map")

Values = dict[str, Numbers]  # by the parameter's name
Moments = tuple[Numbers, Reals]
VectorDenoiser = Callable[[np.ndarray, float], ArrayLike | tuple[ArrayLike, ArrayLike]]

# How a parameter is learned: by its logarithm, its logit, its value, or normalised logarithms.
Domain = Literal["scale", "probability", "location", "weights"]

Plain = TypeVar("Plain", bound="Model")


@dataclasses.dataclass(frozen=True, eq=False)
class Learn:
    """Stands for a parameter that is to be learned during the run.

    Parameters
    ----------
    start : float, complex or array_like, optional
        Where to start: one number, or one for each component of a mixture. By default it follows
        the scale of the data.

    Notes
    -----
    All entries share a learned value, and each part of a `Blocks` learns its own. With
    ``init=result``, learning goes on from that result's values. Steps are in the parameters'
    logarithms or logits. They are damped like s, and further when they reverse.

    - By default x starts with the power ``|y|^2 / |A|_F^2``, the noise with a tenth of y's, and the
      rate at ``m / 4n``, at most a half.
    - A weak hyperprior, worth one nat for each factor of e, ties each parameter to its start. It
      decides what the data cannot.
    - A signal with entries of many sizes, such as wavelet coefficients, would have its small ones
      taken for noise. So if a non-convex prior and Gaussian noise are both learned on a wide A, BP,
      EP and VAMP first hold the noise at 40 dB for 15 iterations. They go on from there if the fit
      uses at most 90% of the rows' degrees of freedom, and else start again. A `start` for the
      noise skips this.
    - Signs fix only the ratio of x to the noise. So if a probit's `var` is learned or 0, and it has
      no offset, the prior learns its shape but keeps its starting scale.

    The tests try five priors with three likelihoods, on i.i.d. matrices at 20 dB. A run that learns
    ends within 1 dB of one that is given the true parameters.
    """

    start: ArrayLike | None = None


LEARN = Learn()


class Traits(NamedTuple):
    """What methods may ask about a model. A compound model has those that all its parts have."""

    gaussian: bool = False
    convex: bool = False  # the negative log-density is
    allows_complex: bool = False
    smooth: bool = True  # a likelihood whose slope is known to be continuous
    separable: bool = True  # the denoiser takes one entry at a time
    own_variances: bool = True  # it heeds the variance of each, and not only their mean
    by_column: bool = True  # each of several columns is a problem of its own
    sign_only: bool = False  # a likelihood to which z and its noise have no scale
    magnitude_only: bool = False  # one to which z has no sign or phase
    normalised: bool = True  # one that is a distribution of y, and no mere loss


class Part(NamedTuple, Generic[Plain]):
    """A plain model inside a compound one."""

    model: Plain
    entries: Index = slice(None)
    observed: Reals = 1.0  # 0 for an entry that is masked


class Slot(NamedTuple):
    """Where a compiled denoiser works; see `fastgamp.kernels.entrywise.denoise`."""

    mode: Mode
    layout: Layout
    inputs: np.ndarray
    outputs: np.ndarray
    eps: float  # the relative error of the products that fill the inputs
    has_spread: bool = True  # or else that is 0 throughout
    owners: np.ndarray | None = None  # the entry that each input is for, if not its own index


@typing.dataclass_transform(eq_default=False, frozen_default=True)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Generic[Plain]):
    """A distribution: its parameters, and a scalar denoiser for each mode it has.

    A subclass becomes a frozen dataclass of the parameters, each annotated with its check.
    Its denoisers take a field, a spread (see `fastgamp.kernels.update`) and then the parameters.
    """

    kind: ClassVar[str]
    n_outputs: ClassVar[int]  # how many (mean, variance) pairs a denoiser returns
    tables: ClassVar[Sequence[str]] = ()  # parameters that all entries share, though arrays
    # Parameters that are no part of `fields`, and so of a checkpoint's digest, unless given.
    optional: ClassVar[Sequence[str]] = ()
    learnable: ClassVar[Mapping[str, Domain]] = {}
    units: ClassVar[Mapping[str, int]] = {}  # the power of x's unit in each learnable parameter
    guess: ClassVar[Callable[..., Values]]  # their starts, from the scales of the data

    # Not annotated, which would make them fields: some models work them out.
    denoisers = dict[Mode, Callable[..., object] | None]()
    complex_denoisers = dict[Mode, Callable[..., object]]()  # where those serve only real numbers
    traits = Traits()
    stride = 1  # how many neighbours a denoiser must be given together
    n_problems = 1  # more if a parameter has a column for each; see `fastgamp.model.several`

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__()
        if inspect.get_annotations(cls):
            dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=kw_only)(cls)

    def __post_init__(self) -> None:
        given = self.fields
        for name, value in given.items():
            if value is None and name in self.optional:
                object.__setattr__(self, name, getattr(type(self), name))
            elif not isinstance(value, Learn):
                object.__setattr__(self, name, self._checked(name, name, value))
            elif name not in self.learnable:
                raise ValueError(f"{name} of {self.title} cannot be learned; give its value")
            elif value.start is not None:
                object.__setattr__(self, name, Learn(self._checked_start(name, value.start)))

        # The checks have made vectors of single rows and columns.
        arrays = {
            name: value.reshape(np.shape(given[name]))
            if np.ndim(given.get(name, 0)) == 2
            else value
            for name, value in self.per_entry.items()
        }
        if shape := self.joint_shape(arrays):
            arrays = {name: several.aligned(name, value, shape) for name, value in arrays.items()}
            vars(self).update(self.as_fields(arrays), n_problems=shape[1])
            return
        for name, value in self.per_entry.items():
            self.check_size(len(value), f"{name} has {len(value)}")

    def joint_shape(self, arrays: Mapping[str, np.ndarray]) -> several.Shape | None:
        """How many entries and problems these parameters are for, if there are several problems."""
        return several.joint_shape(arrays.values(), may_cross=self.kind == "prior")

    def __repr__(self) -> str:
        shown = (f"{name}={self._shown(name)}" for name in self.fields)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __reduce__(self) -> tuple[object, ...]:
        # Through the constructor, so that the arrays come back read-only.
        return rebuild, (type(self), self.fields)

    def _shown(self, name: str) -> str:
        value = getattr(self, name)
        if name in self.per_entry:
            return f"<{' x '.join(map(str, value.shape))} values>"
        if isinstance(value, np.ndarray):
            return np.array2string(value, precision=4, separator=", ", threshold=8)
        return f"{value:.6g}" if isinstance(value, float | complex) else repr(value)

    @property
    def fields(self) -> dict[str, Parameter]:
        names, optional = _field_names(cast(type, type(self))), self.optional
        return {n: getattr(self, n) for n in names if not (n in optional and self.is_default(n))}

    def is_default(self, name: str) -> bool:
        value, default = getattr(self, name), getattr(type(self), name)
        return value is default or (type(value) is type(default) and value == default)

    @property
    def per_entry(self) -> dict[str, np.ndarray]:
        arrays = (item for item in self.fields.items() if isinstance(item[1], np.ndarray))
        return {name: value for name, value in arrays if name not in self.tables}

    def as_fields(self, per_entry: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
        """The fields that hold other values of all that is `per_entry`."""
        return per_entry

    def column(self, problem: int, shape: several.Shape) -> Self:
        """The model of one of several problems."""
        own = {
            name: several.column(f"{name} of {self.title}", value, problem, shape)
            for name, value in self.per_entry.items()
        }
        return dataclasses.replace(self, **self.as_fields(own)) if own else self

    def flattened(self, shape: several.Shape) -> Plain:
        """The model of all the problems as one, whose entries are this `shape`'s, row by row."""
        arrays = self.per_entry.items()
        own = {name: several.flat(f"{name} of {self.title}", v, shape) for name, v in arrays}
        return cast(Plain, dataclasses.replace(self, **self.as_fields(own)))

    @property
    def unknown(self) -> dict[str, Learn]:
        """A plain model's parameters that are to be learned."""
        return {name: value for name, value in self.fields.items() if isinstance(value, Learn)}

    @property
    def learns(self) -> bool:
        """Whether any part has a parameter that is to be learned."""
        return any(part.model.unknown for part in self.parts())

    @property
    def title(self) -> str:
        return f"the {type(self).__name__} {self.kind}"

    @property
    def is_complex(self) -> bool:
        return any(_holds_complex(tuple(part.model.fields.values())) for part in self.parts())

    def parts(self) -> list[Part[Plain]]:
        """The plain models that this one is made of."""
        return [Part(cast(Plain, self))]

    def with_parts(self, models: Sequence[Plain]) -> Self:
        """The same arrangement of other `models`."""
        return cast(Self, models[0])

    def current(self) -> Self:
        """This model, or a copy if a user's function in it now reads other values than it did."""
        parts = [part.model for part in self.parts()]
        if parts == [self]:
            return self
        now = [part.current() for part in parts]
        return self if now == parts else self.with_parts(now)

    def with_values(self, **values: object) -> Self:
        """A copy with some parameters replaced, unchecked."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **values)
        return model

    def _checked(self, name: str, label: str, value: Parameter) -> Parameter:
        kind, check = typing.get_args(self.__dataclass_fields__[name].type)
        is_entrywise = kind is Parameter and name not in self.tables
        return several.by_column(check, label, value) if is_entrywise else check(label, value)

    def _checked_start(self, name: str, start: Parameter) -> Parameter:
        label, domain = f"the start of {name}", self.learnable[name]
        start = self._checked(name, label, start)
        if np.ndim(start) and name not in self.tables:
            raise ValueError(f"{label} must be one number, since all entries share what is learned")
        if domain != "location":
            checks.require(label, start, start > 0, "positive")
        if domain == "probability":
            checks.require(label, start, start < 1, "below 1")
        return start

    def check_size(self, size: int, owner: str) -> None:
        for name, value in self.per_entry.items():
            if self.n_problems == 1:
                checks.length(f"{name} of {self.title}", value, size, owner)
            elif value.ndim == 2 and len(value) not in (1, size):
                raise ValueError(f"{name} of {self.title} has {len(value)} rows, but {owner}")

    def check_columns(self, shape: several.Shape, owner: str) -> None:
        if self.n_problems not in (1, shape[1]):
            raise ValueError(f"{self.title} has {self.n_problems} columns, but {owner}")
        if self.n_problems > 1:
            self.check_size(shape[0], owner)

    def check_single(self) -> None:
        if self.n_problems > 1:
            raise ValueError(
                f"{self.title} holds {self.n_problems} problems, a column each, but only one is"
                " posed here; solve and Solver take several, if y has as many columns"
            )

    def check_use(self, mode: Mode, is_complex: bool) -> None:
        checks.choice("mode", mode, MODES)
        self.check_single()
        for model, *_ in self.parts():
            model.check_mode(mode)
            if is_complex and not model.traits.allows_complex:
                title = model.title
                raise ValueError(f"{title} is for real problems only, and this one is complex")

    def check_mode(self, mode: Mode) -> None:
        """Raise unless a plain model, with these parameters, has `mode`."""
        if mode not in self.denoisers:
            offered = " or ".join(map(repr, self.denoisers))
            raise ValueError(f"{self.title} has no mode={mode!r}; use {offered} or another model")

    def check_known(self) -> None:
        self.check_single()
        for model, *_ in self.parts():
            for name in model.unknown:
                raise ValueError(f"{name} of {model.title} is needed here; only solve learns it")

    def scores(self, field: np.ndarray, spread: np.ndarray) -> Values:
        """For each learnable parameter, each entry's slope of the log evidence, in its `Domain`.

        The evidence is the density of the denoiser's input under the model. A parameter with
        several components has a row for each.
        """
        raise NotImplementedError

    def arguments(self, precision: float) -> tuple[Parameter, ...]:
        """The denoisers' parameters, when products have the relative error `precision`."""
        return tuple(value for name, value in self.fields.items() if name not in self.optional)

    def bind(self, slot: Slot) -> Task:
        """The denoiser as a task."""
        function, arguments = self.denoisers[slot.mode], self.arguments(slot.eps)
        if slot.layout.is_complex:
            function = self.complex_denoisers.get(slot.mode, function)
        planes = slot.inputs, Static(slot.layout.parts), slot.outputs, Static(slot.has_spread)
        is_per_entry = any(isinstance(argument, np.ndarray) for argument in arguments)
        return Task(denoise, function, arguments, *planes, slot.owners if is_per_entry else None)

    def evaluate(
        self, mode: Mode, field: np.ndarray, spread: Reals, precision: float = np.finfo(float).eps
    ) -> list[Pair]:
        """Every (mean, variance) pair that the denoiser returns. They are complex if `field` is."""
        slot = self.slot_for(mode, field, spread, precision)
        self.bind(slot)(0, 0, len(field))
        return list(map(slot.layout.read, slot.outputs.reshape(self.n_outputs, *slot.inputs.shape)))

    def slot_for(
        self, mode: Mode, field: np.ndarray, spread: Reals, precision: float = np.finfo(float).eps
    ) -> Slot:
        """One in which a single call denoises all of `field`."""
        layout, size = Layout(np.iscomplexobj(field)), len(field)
        inputs = layout.fill(np.empty((layout.parts + 1, size)), field, spread)
        outputs = np.empty((1, self.n_outputs * len(inputs), size))
        # Compiling for a spread of 0 can pay only for a denoiser that may have to iterate.
        is_zero = isinstance(spread, float) and not spread and self.kind == "likelihood"
        return Slot(mode, layout, inputs, outputs, precision, not is_zero or self.traits.gaussian)

    def denoised(self, name: str, noisy: ArrayLike, var: ArrayLike, mode: Mode) -> list[Pair]:
        """`evaluate` at the caller's values, called `name`, and at their noise variance."""
        shape = checks.numeric_array(name, noisy).shape
        if len(shape) == 2 and not self.traits.by_column:
            self.check_columns((shape[0], shape[1]), f"{name} has shape {shape}")
            model, variances = self.flattened((shape[0], shape[1])), np.asarray(var)
            var = several.flat(f"{name}_var", variances, shape) if variances.ndim else var
            pairs = model.denoised(name, np.ravel(noisy), var, mode)
            return [(mean.reshape(shape), slope.reshape(shape)) for mean, slope in pairs]
        is_prior, values = self.kind == "prior", checks.vector(name, noisy)
        spread = (checks.positive if is_prior else checks.non_negative)(f"{name}_var", var)
        checks.length(f"{name}_var", spread, len(values), f"{name} has {len(values)}")
        inputs = (values / spread, 1 / spread) if is_prior else (values, spread)
        return self.evaluate_given(name, mode, *inputs)

    def evaluate_given(self, name: str, mode: Mode, field: np.ndarray, spread: Reals) -> list[Pair]:
        """`evaluate`, for a `field` that the caller gave as `name`."""
        is_complex = self.is_complex or np.iscomplexobj(field)
        self.check_known()
        self.check_use(mode, is_complex)
        self.check_size(len(field), f"{name} has {len(field)}")
        field = field.astype(Layout(is_complex).dtype, copy=False)
        return self.current().evaluate(mode, field, spread)


class Message(NamedTuple, Generic[Plain]):
    """One input to a model's denoiser, from which its outputs can be had again."""

    model: Plain
    mode: Mode
    denoiser_input: np.ndarray
    cavity: np.ndarray
    eps: float

    def outputs(self) -> list[Pair]:
        """Every (mean, variance) pair that the denoiser returns."""
        return self.model.evaluate(self.mode, self.denoiser_input, self.cavity, self.eps)

    def copy(self) -> Self:
        return self._replace(denoiser_input=self.denoiser_input.copy(), cavity=self.cavity.copy())


@functools.cache
def _field_names(kind: type) -> list[str]:
    names = [field.name for field in dataclasses.fields(kind)]
    return sorted(names, key=cast(type[Model], kind).optional.__contains__)


def _holds_complex(value: Parameter) -> bool:
    if isinstance(value, tuple):
        return any(map(_holds_complex, value))
    return _holds_complex(value.start) if isinstance(value, Learn) else np.iscomplexobj(value)


def rebuild(kind: type[Plain], parameters: dict[str, Parameter]) -> Plain:
    return kind(**parameters)
