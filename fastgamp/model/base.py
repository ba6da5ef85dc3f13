"""The contract that every prior and likelihood keeps.

A model is its parameters and a scalar denoiser for each mode. The two kinds of denoiser are::

    prior:       (h, r_precision, *parameters) -> (x, x_var)
    likelihood:  (p, p_var, *parameters)       -> (s, nu_s, z, z_var)

Here ``r_precision = 1 / tau_r``, ``h = r / tau_r`` and ``p_var = tau_p``. Code that serves both
kinds calls the first argument the `denoiser_input`, and the second the `cavity`. The cavity is 0
for an empty column or row.

Methods ask for a model's `traits`, never for its class, and compound models forward them. A model
may also give:

- `learnable`, `guess` and `scores`, to learn its parameters;
- `pieces`, for a prior's intervals, sampling and state evolution;
- `penalty`, so that Newton's method can take a prior without smoothing it;
- `density`, for a likelihood's `loss`, and for its weights in MMSE mode;
- `evaluate`, with ``separable=False``, for a prior that couples entries. It runs once the sweep has
  finished the columns;
- `stride`, `bind_plain` and `ties`, for a likelihood that couples neighbours. It stays inside the
  sweep.
"""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Generic, Literal, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from fastgamp.common import EPS, Index, Numbers, Pair, Reals, checks
from fastgamp.common.checks import Parameter
from fastgamp.common.floating import entry_point
from fastgamp.kernels.entrywise import denoise, in_blocks
from fastgamp.kernels.memory import BLOCK
from fastgamp.kernels.parallel import chunk_count, over_range
from fastgamp.kernels.planes import Layout
from fastgamp.kernels.task import Static, Task
from fastgamp.model import batch, several

Mode = Literal["mmse", "map"]
MODES: tuple[Mode, ...] = ("mmse", "map")

# The cheapest denoisers cost about so many multiply-adds of a dense sweep.
DENOISER_WORK = 10

Values = dict[str, Numbers]  # by the name of a parameter
Moments = tuple[Numbers, Reals]  # a mean and a variance
VectorDenoiser = Callable[[np.ndarray, float], ArrayLike | tuple[ArrayLike, ArrayLike]]

# A scale is learned by its logarithm, a probability by its logit, a location by its value, and
# weights by their normalised logarithms.
Domain = Literal["scale", "probability", "location", "weights"]

# A plain model is one that is not made of others, as `Blocks` and `Masked` are.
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
      decides what the data cannot. If both models are Gaussian, it is worth a tenth of that.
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


Learn.__module__ = "fastgamp"  # so that a pickle holds its public name
LEARN = Learn()


class Traits(NamedTuple):
    """What methods may ask about a model. A compound model has those that all its parts have."""

    gaussian: bool = False
    convex: bool = False  # its negative log-density is convex
    allows_complex: bool = False
    smooth: bool = True  # a likelihood's gradient is known to be continuous
    separable: bool = True  # the denoiser takes one entry at a time
    uses_entry_variances: bool = (
        True  # the denoiser uses each entry's variance, and not only their mean
    )
    by_column: bool = True  # each of several columns is a separate problem
    sign_only: bool = False  # a likelihood gives z and its noise no scale
    magnitude_only: bool = False  # a likelihood gives z no sign or phase
    normalised: bool = True  # a likelihood is a distribution of y, and not merely a loss


class Part(NamedTuple, Generic[Plain]):
    """A plain model, and the entries that it covers within a compound one."""

    model: Plain
    entries: Index = slice(None)
    observed: Reals = 1.0  # 0 for an entry that is masked


class Slot(NamedTuple):
    """The arrays on which a compiled denoiser works; see `fastgamp.kernels.entrywise.denoise`."""

    mode: Mode
    layout: Layout
    inputs: np.ndarray  # the planes of the denoiser's input, and then the cavity
    outputs: np.ndarray  # for each chunk, a plane for each real number that the denoiser returns
    eps: float  # the relative error of the products that fill the inputs
    has_cavity: bool = True  # if False, the denoiser is compiled for a cavity of 0
    owners: np.ndarray | None = None  # the entry that each input belongs to, if not its index


@typing.dataclass_transform(eq_default=False, frozen_default=True)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model(Generic[Plain]):
    """A distribution: its parameters, and a scalar denoiser for each mode that it has.

    A subclass becomes a frozen dataclass of the parameters, each annotated with its check.
    """

    kind: ClassVar[str]  # "prior" or "likelihood"
    n_outputs: ClassVar[int]  # how many (mean, variance) pairs a denoiser returns
    tables: ClassVar[Sequence[str]] = ()  # array parameters that all entries share
    # These parameters are in `fields`, and so in a checkpoint's digest, only if they are given.
    optional: ClassVar[Sequence[str]] = ()
    learnable: ClassVar[Mapping[str, Domain]] = {}
    units: ClassVar[Mapping[str, int]] = {}  # the power of x's unit in each learnable parameter
    guess: ClassVar[Callable[..., Values]]  # gives their starts, from the scales of the data

    # Some models derive these from their parameters. An annotation would make them fields.
    denoisers = dict[Mode, Callable[..., object] | None]()
    complex_denoisers = dict[Mode, Callable[..., object]]()  # where `denoisers` are for real input
    traits = Traits()
    stride = 1  # how many neighbours a denoiser must be given together
    n_problems = 1  # more if a parameter has a column for each; see `fastgamp.model.several`
    n_stacked = 1  # more if the entries are those of so many problems of a batch; see `in_batch`
    given_shapes = dict[str, tuple[int, ...]]()  # of the parameters that are `per_entry`

    # Construction

    def __init_subclass__(cls, kw_only: bool = False) -> None:
        super().__init_subclass__()
        if inspect.get_annotations(cls):
            dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=kw_only)(cls)
            cls.__init__ = entry_point(cls.__init__)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        given = self.fields
        self._set(**{name: self._checked_field(name, value) for name, value in given.items()})

        # The checks flatten a single row or column, whose shape may tell entries from problems.
        arrays = self.per_entry
        if not arrays:
            return
        given = self.by_entry_names(given)
        shapes = {name: np.shape(given.get(name, array)) for name, array in arrays.items()}
        self._set(given_shapes={name: shape or (1,) for name, shape in shapes.items()})
        arrays = self._given_arrays()

        shape = self.joint_shape(arrays)
        if shape is None:
            for name, array in self.per_entry.items():
                self.check_size(array.size, f"{name} has {array.size}")
        else:
            aligned = {name: several.aligned(name, array, shape) for name, array in arrays.items()}
            self._set(**self.as_fields(aligned), n_problems=shape[1])

    def _set(self, **attributes: object) -> None:
        """Set attributes of a model that is being constructed, although it is frozen."""
        vars(self).update(attributes)

    def _checked_field(self, name: str, value: Parameter) -> Parameter:
        """Return what to keep for a parameter that was given as a value, `Learn` or None."""
        if value is None and name in self.optional:
            return getattr(type(self), name)
        if not isinstance(value, Learn):
            return self._checked_value(name, value, label=name)
        if name not in self.learnable:
            raise ValueError(f"{name} of {self.title} cannot be learned; give its value")
        if value.start is None:
            return value
        return Learn(self._checked_start(name, value.start))

    def _checked_value(self, name: str, value: Parameter, label: str) -> Parameter:
        """Apply the check in the annotation of the field `name`. An error speaks of `label`."""
        annotation, check = typing.get_args(self.__dataclass_fields__[name].type)
        if annotation is Parameter and name not in self.tables:
            return several.by_column(check, label, value)
        return check(label, value)

    def _checked_start(self, name: str, start: Parameter) -> Parameter:
        label = f"the start of {name}"
        start = self._checked_value(name, start, label)
        if np.ndim(start) and name not in self.tables:
            raise ValueError(f"{label} must be one number, since all entries share what is learned")
        domain = self.learnable[name]
        if domain != "location":
            checks.require(label, start, start > 0, "positive")
        if domain == "probability":
            checks.require(label, start, start < 1, "below 1")
        return start

    def with_values(self, **values: object) -> Self:
        """Return a copy with some parameters replaced, without checking them."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), **values)
        return model

    def __getstate__(self) -> dict[str, Parameter]:
        return self.fields | dict(self.as_fields(self._given_arrays()))

    def __setstate__(self, fields: dict[str, Parameter]) -> None:
        # The constructor derives all else, and makes the arrays read-only again.
        type(self).__init__(self, **fields)

    # Parameters

    @property
    def fields(self) -> dict[str, Parameter]:
        """The parameters by name, without the `optional` ones that have their defaults."""
        return {
            name: getattr(self, name)
            for name in _field_names(cast(type, type(self)))
            if not (name in self.optional and self.is_default(name))
        }

    def is_default(self, name: str) -> bool:
        """Return True if the parameter `name` has its default value, and that value's type."""
        value = getattr(self, name)
        default = getattr(type(self), name)
        return value is default or (type(value) is type(default) and value == default)

    @property
    def per_entry(self) -> dict[str, np.ndarray]:
        """The parameters that hold a value for each entry, or for each problem."""
        return {
            name: value
            for name, value in self.fields.items()
            if isinstance(value, np.ndarray) and name not in self.tables
        }

    def by_entry_names(self, fields: dict[str, Parameter]) -> dict[str, Parameter]:
        """Return some fields under the names that they would have in `per_entry`."""
        return fields

    def _given_arrays(self) -> dict[str, np.ndarray]:
        """Return the parameters that are `per_entry`, in the shapes in which they were given."""
        arrays = self.per_entry
        for name, shape in self.given_shapes.items():
            if name in arrays and arrays[name].size == math.prod(shape):
                arrays[name] = arrays[name].reshape(shape)
        return arrays

    def as_fields(self, per_entry: Mapping[str, Parameter]) -> Mapping[str, Parameter]:
        """Return the fields that would give the model these values of all that is `per_entry`."""
        return per_entry

    @property
    def unknown(self) -> dict[str, Learn]:
        """The parameters of a plain model that are to be learned."""
        return {name: value for name, value in self.fields.items() if isinstance(value, Learn)}

    @property
    def learns(self) -> bool:
        """Whether any part has a parameter that is to be learned."""
        return any(part.model.unknown for part in self.parts())

    @property
    def is_complex(self) -> bool:
        """Whether any part has a complex parameter."""
        return any(_holds_complex(tuple(part.model.fields.values())) for part in self.parts())

    @property
    def title(self) -> str:
        """The model's name in a message, such as "the Laplace prior"."""
        return f"the {type(self).__name__} {self.kind}"

    def __repr__(self) -> str:
        arguments = (f"{name}={self._format_field(name)}" for name in self.fields)
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _format_field(self, name: str) -> str:
        value = getattr(self, name)
        if name in self.per_entry:
            return f"<{' x '.join(map(str, value.shape))} values>"
        if isinstance(value, np.ndarray):
            return np.array2string(value, precision=4, separator=", ", threshold=8)
        return f"{value:.6g}" if isinstance(value, float | complex) else repr(value)

    # Several problems at once

    def joint_shape(self, arrays: Mapping[str, np.ndarray]) -> several.Shape | None:
        """Return the (entries, problems) that these parameters are for, or None for one problem."""
        return several.joint_shape(arrays.values(), may_cross=self.kind == "prior")

    def column(self, problem: int, shape: several.Shape) -> Self:
        """Return the model of one of several problems."""
        columns = {
            name: several.column(f"{name} of {self.title}", array, problem, shape)
            for name, array in self.per_entry.items()
        }
        return dataclasses.replace(self, **self.as_fields(columns)) if columns else self

    def flattened(self, shape: several.Shape) -> Plain:
        """Return the model of all the problems as one, with the entries of `shape` row by row."""
        vectors = {
            name: several.flat(f"{name} of {self.title}", array, shape)
            for name, array in self.per_entry.items()
        }
        return cast(Plain, dataclasses.replace(self, **self.as_fields(vectors)))

    # Batches

    def in_batch(self, shape: batch.Shape, problems: batch.Problems) -> Self:
        """Return the model of one of a batch's problems, or of some, one after another."""
        vectors = {
            name: batch.part(f"{name} of {self.title}", array, shape, problems)
            for name, array in self._given_arrays().items()
        }
        fields = self.as_fields(vectors)
        if isinstance(problems, int):  # whose traits may differ from those of all together
            return dataclasses.replace(self, **fields) if vectors else self
        count = batch.count_of(problems, shape)
        return self.with_values(**fields, n_problems=1, n_stacked=count, given_shapes={})

    def as_given(self) -> Self:
        """Return a copy whose parameters have the shapes that were given, and so broadcast."""
        models = [part.model for part in self.parts()]
        if models == [self]:
            return self.with_values(**self.as_fields(self._given_arrays()))
        return self.with_parts([model.as_given() for model in models])

    def has_shape(self, shape: batch.Shape) -> bool:
        """Return True if some parameter was given with a value for each problem and each entry."""
        return shape in self.given_shapes.values()

    # Compound models

    def parts(self) -> list[Part[Plain]]:
        """Return the plain models that this one is made of."""
        return [Part(cast(Plain, self))]

    def with_parts(self, models: Sequence[Plain]) -> Self:
        """Return a model of the same arrangement, with `models` in the places of its `parts`."""
        return cast(Self, models[0])

    def current(self) -> Self:
        """Return this model, or a copy if a user's function in it now reads other values."""
        models = [part.model for part in self.parts()]
        if models == [self]:
            return self
        renewed = [model.current() for model in models]
        return self if renewed == models else self.with_parts(renewed)

    # Checks against a problem. An `owner` says where a size comes from, as in "A has 5 rows".

    def check_size(self, size: int, owner: str) -> None:
        """Raise unless the parameters suit `size` entries."""
        for name, array in self.per_entry.items():
            if self.n_problems == 1:
                checks.length(f"{name} of {self.title}", array, size, owner)
            elif array.ndim == 2 and len(array) not in (1, size):
                raise ValueError(f"{name} of {self.title} has {len(array)} rows, but {owner}")

    def check_columns(self, shape: several.Shape, owner: str) -> None:
        """Raise if the model holds several problems, and they do not have this `shape`."""
        if self.n_problems == 1:
            return
        size, n_problems = shape
        if self.n_problems != n_problems:
            raise ValueError(f"{self.title} has {self.n_problems} columns, but {owner}")
        self.check_size(size, owner)

    def check_single(self) -> None:
        """Raise if the model holds several problems."""
        if self.n_problems > 1:
            raise ValueError(
                f"{self.title} holds {self.n_problems} problems, a column each, but only one is"
                " posed here; solve and Solver take several, if y has as many columns"
            )

    def check_use(self, mode: Mode, is_complex: bool) -> None:
        """Raise unless every part can serve one problem in this mode, real or complex."""
        checks.choice("mode", mode, MODES)
        self.check_single()
        for part in self.parts():
            part.model.check_mode(mode)
            if is_complex:
                part.model.check_allows_complex()

    def check_mode(self, mode: Mode) -> None:
        """Raise unless a plain model, with these parameters, has `mode`."""
        if mode not in self.denoisers:
            offered = " or ".join(map(repr, self.denoisers))
            raise ValueError(f"{self.title} has no mode={mode!r}; use {offered} or another model")

    def check_allows_complex(self) -> None:
        """Raise unless the model can serve a complex problem."""
        if not self.traits.allows_complex:
            raise ValueError(f"{self.title} is for real problems only, and this one is complex")

    def check_known(self) -> None:
        """Raise unless the model is for one problem, and has nothing left to learn."""
        self.check_single()
        for model, *_ in self.parts():
            if model.unknown:
                name = next(iter(model.unknown))
                raise ValueError(f"{name} of {model.title} is needed here; only solve learns it")

    # Denoising

    def arguments(self, eps: float) -> tuple[Parameter, ...]:
        """Return the denoisers' parameters, for products that have the relative error `eps`."""
        return tuple(getattr(self, name) for name in _argument_names(cast(type, type(self))))

    def bind(self, slot: Slot) -> Task:
        """Return the denoiser as a task that works on the arrays of `slot`."""
        function = self.denoisers[slot.mode]
        if slot.layout.is_complex:
            function = self.complex_denoisers.get(slot.mode, function)
        arguments = self.arguments(slot.eps)
        has_arrays = any(isinstance(argument, np.ndarray) for argument in arguments)
        return Task(
            denoise,
            function,
            arguments,
            slot.inputs,
            Static(slot.layout.parts),
            slot.outputs,
            Static(slot.has_cavity),
            slot.owners if has_arrays else None,
        )

    def slot_for(
        self, mode: Mode, denoiser_input: np.ndarray, cavity: Reals, eps: float = EPS
    ) -> Slot:
        """Return a slot that holds these inputs, and has room for all their outputs."""
        layout = Layout(np.iscomplexobj(denoiser_input))
        size = len(denoiser_input)
        inputs = layout.fill(np.empty((layout.parts + 1, size)), denoiser_input, cavity)
        outputs = np.empty((1, self.n_outputs * len(inputs), size))
        # A second kernel, for a cavity of 0, can pay only for a denoiser that may have to iterate.
        may_iterate = self.kind == "likelihood" and not self.traits.gaussian
        is_zero = isinstance(cavity, float) and cavity == 0
        return Slot(mode, layout, inputs, outputs, eps, has_cavity=not (may_iterate and is_zero))

    def evaluate(
        self, mode: Mode, denoiser_input: np.ndarray, cavity: Reals, eps: float = EPS
    ) -> list[Pair]:
        """Return each (mean, variance) pair of the denoiser. Complex input gives complex means."""
        slot = self.slot_for(mode, denoiser_input, cavity, eps)
        self.bind(slot)(0, 0, len(denoiser_input))
        pairs = slot.outputs.reshape(self.n_outputs, *slot.inputs.shape)
        return [slot.layout.read(planes) for planes in pairs]

    def evaluate_on_threads(
        self, mode: Mode, denoiser_input: np.ndarray, cavity: Reals, eps: float, threads: int
    ) -> list[Pair]:
        """Return what `evaluate` does, and share the entries out if they are many and separable."""
        size = len(denoiser_input)
        if chunk_count(DENOISER_WORK * size, threads) == 1 or not self.traits.separable:
            return self.evaluate(mode, denoiser_input, cavity, eps)
        slot = self.slot_for(mode, denoiser_input, cavity, eps)
        (outputs,) = slot.outputs
        blocks = np.empty((threads, len(outputs), BLOCK))
        denoiser = self.bind(slot._replace(outputs=blocks))
        over_range(Task(in_blocks, denoiser, blocks, outputs), size, threads, DENOISER_WORK)()
        pairs = outputs.reshape(self.n_outputs, *slot.inputs.shape)
        return [slot.layout.read(planes) for planes in pairs]

    def evaluate_checked(
        self, name: str, mode: Mode, denoiser_input: np.ndarray, cavity: Reals
    ) -> list[Pair]:
        """Check the model against an input that a user calls `name`, and `evaluate` it there."""
        is_complex = self.is_complex or np.iscomplexobj(denoiser_input)
        self.check_known()
        self.check_use(mode, is_complex)
        self.check_size(len(denoiser_input), f"{name} has {len(denoiser_input)}")
        denoiser_input = denoiser_input.astype(Layout(is_complex).dtype, copy=False)
        return self.current().evaluate(mode, denoiser_input, cavity)

    @entry_point
    def _denoise_checked(
        self, name: str, mean: ArrayLike, var: ArrayLike, mode: Mode
    ) -> list[Pair]:
        """Check a user's r or p, which is called `name`, and its variance, and denoise it."""
        shape = checks.numeric_array(name, mean).shape
        if len(shape) == 2 and not self.traits.by_column:
            return self._denoise_tied(name, np.asarray(mean), np.asarray(var), mode)

        values = checks.vector(name, mean)
        check_var = checks.positive if self.kind == "prior" else checks.non_negative
        variances = check_var(f"{name}_var", var)
        checks.length(f"{name}_var", variances, len(values), f"{name} has {len(values)}")
        if self.kind == "prior":
            return self.evaluate_checked(name, mode, values / variances, 1 / variances)
        return self.evaluate_checked(name, mode, values, variances)

    def _denoise_tied(self, name: str, mean: np.ndarray, var: np.ndarray, mode: Mode) -> list[Pair]:
        """Denoise an array of several columns, which the model ties together, as one vector."""
        shape = cast(several.Shape, mean.shape)
        self.check_columns(shape, f"{name} has shape {shape}")
        model = self.flattened(shape)
        if var.ndim:
            var = several.flat(f"{name}_var", var, shape)
        pairs = model._denoise_checked(name, mean.ravel(), var, mode)  # noqa: SLF001
        return [(means.reshape(shape), variances.reshape(shape)) for means, variances in pairs]

    # Learning

    def scores(self, denoiser_input: np.ndarray, cavity: np.ndarray) -> Values:
        """Return each entry's derivative of the log evidence by each learnable parameter.

        The evidence is the density of the denoiser's input under the model. The derivative is in
        the parameter's `Domain`, and a parameter with several components has a row for each.
        """
        raise NotImplementedError


class Message(NamedTuple, Generic[Plain]):
    """One input to a model's denoiser, from which its outputs can be computed again."""

    model: Plain
    mode: Mode
    denoiser_input: np.ndarray
    cavity: np.ndarray
    eps: float
    threads: int = 1  # how many may compute them

    def outputs(self) -> list[Pair]:
        """Return each (mean, variance) pair that the denoiser gives for this input."""
        model, mode, denoiser_input, cavity, eps, threads = self
        return model.evaluate_on_threads(mode, denoiser_input, cavity, eps, threads)

    def copy(self) -> Self:
        return self._replace(denoiser_input=self.denoiser_input.copy(), cavity=self.cavity.copy())


def rebuild(kind: type[Plain], parameters: dict[str, Parameter]) -> Plain:
    """Return a model of the class `kind`. The pickles of earlier releases call this."""
    return kind(**parameters)


def publish(namespace: Mapping[str, typing.Any]) -> None:
    """Make a package the module of each class in its `__all__`, given its globals.

    A pickle names a class by its module, and so then holds no private path.
    """
    for name in namespace["__all__"]:
        namespace[name].__module__ = namespace["__name__"]


@functools.cache
def _argument_names(kind: type) -> list[str]:
    """Return the names of a model's fields that are not optional."""
    optional = cast(type[Model], kind).optional
    return [field.name for field in dataclasses.fields(kind) if field.name not in optional]


@functools.cache
def _field_names(kind: type) -> list[str]:
    """Return the names of all of a model's fields, with the optional ones last."""
    optional = cast(type[Model], kind).optional
    names = [field.name for field in dataclasses.fields(kind)]
    return sorted(names, key=lambda name: name in optional)


def _holds_complex(value: Parameter) -> bool:
    if isinstance(value, tuple):
        return any(map(_holds_complex, value))
    return _holds_complex(value.start) if isinstance(value, Learn) else np.iscomplexobj(value)
