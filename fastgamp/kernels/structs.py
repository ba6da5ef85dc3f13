"""Lets compiled code use a small class of numbers, with its methods.

The rules that steer a run, such as its damping and its stopping, are such classes. One problem
calls them from Python, and a batch from its compiled loop, so they are written once. Numba's
``jitclass`` would not do: it is slow from Python, and kernels that take one cannot be cached.

A *struct* is a dataclass or a NamedTuple whose fields are floats, integers, flags or structs. As in
Python, compiled code changes a dataclass in place, and holds a NamedTuple by value. Numba tells the
methods of NamedTuples apart by name alone, so no two of those may share one.
"""

import dataclasses
import functools
import inspect
import operator
import typing
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing import templates
from numba.extending import lower_builtin, models, overload_method, register_model, type_callable

from fastgamp.kernels import cache
from fastgamp.kernels.emit import INT64
from fastgamp.kernels.jit import FLAGS

Class = TypeVar("Class", bound=type)
Struct = TypeVar("Struct")

_STRUCTS: set[type] = set()


def struct(cls: Class) -> Class:
    """Decorate a struct. Compiled code can call those of its methods that have a decorator too."""
    _STRUCTS.add(cls)
    cache.remember_source(cls)
    if not dataclasses.is_dataclass(cls):
        _define_constructor(cls)
    owner = type(reference_to(cls)) if dataclasses.is_dataclass(cls) else types.BaseNamedTuple
    for method in _compiled_methods(cls):
        _define_method(owner, cls, method)
    return cls


class Structs(Generic[Struct]):
    """An array of `count` copies of a dataclass. A kernel that is given it takes ``structs[k]``.

    Attributes
    ----------
    array : ndarray
        The same memory as a structured array, in which Python reads one field of all at once.
    """

    def __init__(self, first: Struct, count: int) -> None:
        kind: type = type(first)
        self.kind = kind
        self.array = np.empty(count, _dtype(kind))
        self[:] = first

    if typing.TYPE_CHECKING:  # only compiled code has this

        def __getitem__(self, index: int) -> Struct: ...

    def __setitem__(self, index: Any, value: Struct) -> None:
        # As plain bytes it is one copy, where NumPy would make one for each field.
        record = np.array(_numbers(value), self.array.dtype)
        as_bytes = f"V{self.array.itemsize}"
        self.array.view(as_bytes)[index] = record.view(as_bytes)


def members(cls: type) -> list[Any]:
    """Return the compiled methods of a struct's class, and the classes of its fields."""
    return [*_compiled_methods(cls), *_fields(cls).values()]


def is_struct(value: object) -> bool:
    """Return True if `value` is a class with the decorator `struct`."""
    return isinstance(value, type) and value in _STRUCTS


def _numbers(value: object) -> object:
    """Return a struct as nested tuples of numbers."""
    kind: type = type(value)
    if kind not in _STRUCTS:
        return value
    return tuple(_numbers(getattr(value, name)) for name in _fields(kind))


def _compiled_methods(cls: type) -> list[Callable[..., Any]]:
    return [each for each in vars(cls).values() if inspect.isfunction(each) and each in FLAGS]


@functools.cache
def _fields(cls: type) -> dict[str, type]:
    return typing.get_type_hints(cls)


@functools.cache
def _dtype(kind: type) -> np.dtype:
    """Return the layout in memory of a struct or of a number."""
    if kind not in _STRUCTS:
        return np.dtype(kind)
    return np.dtype([(name, _dtype(field)) for name, field in _fields(kind).items()], align=True)


def _numba_type(kind: type) -> Any:
    """Return the type that a struct or a number has in compiled code."""
    if kind not in _STRUCTS:
        return numba.from_dtype(np.dtype(kind))
    if dataclasses.is_dataclass(kind):
        return reference_to(kind)
    return types.BaseTuple.from_types([*map(_numba_type, _fields(kind).values())], kind)


def _define_method(owner: Any, cls: type, method: Callable[..., Any]) -> None:
    @overload_method(owner, method.__name__, strict=False, jit_options=FLAGS[method])
    @functools.wraps(method)
    def implementation(self: Any, *args: Any, **kwargs: Any) -> Any:
        return method if self.instance_class is cls else None


# Dataclasses


class Reference(types.Type):
    """The Numba type of a dataclass, which is held as its address."""

    def __init__(self, cls: type) -> None:
        self.instance_class = cls
        super().__init__(f"Reference({cls.__module__}.{cls.__qualname__})")


class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, INT64)


@functools.cache
def reference_to(cls: type) -> Reference:
    """Return the type of a dataclass. Each has its own class, by which Numba finds its methods."""
    subclass = type(f"{cls.__name__}Reference", (Reference,), {})
    register_model(subclass)(_ReferenceModel)
    return typing.cast(Reference, subclass(cls))


@templates.infer_getattr
class _FieldTypes(templates.AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        kind = _fields(reference.instance_class).get(name)
        return kind and _numba_type(kind)


@lower_getattr_generic(Reference)
def _get_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    return _emit_load(context, builder, *_field(builder, reference.instance_class, address, name))


@lower_setattr_generic(Reference)
def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    kind, address = _field(builder, signature.args[0].instance_class, args[0], name)
    _emit_store(context, builder, kind, address, args[1])


@type_callable(operator.getitem)
def _item_type(typing_context: Any) -> Any:
    def item_type(structs: Any, index: Any) -> Any:
        is_item = isinstance(structs, Reference) and isinstance(index, types.Integer)
        return structs if is_item else None

    return item_type


@lower_builtin(operator.getitem, Reference, types.Integer)
def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    size = _dtype(signature.args[0].instance_class).itemsize
    index = context.cast(builder, args[1], signature.args[1], types.int64)
    return builder.add(args[0], builder.mul(index, INT64(size)))


def _field(builder: Any, cls: type, address: Any, name: str) -> tuple[type, Any]:
    """Return the class of a struct's field, and emit its address."""
    offset = typing.cast(Any, _dtype(cls).fields)[name][1]
    return _fields(cls)[name], builder.add(address, INT64(offset))


def _emit_load(context: Any, builder: Any, kind: type, address: Any) -> Any:
    if dataclasses.is_dataclass(kind):
        return address
    if kind in _STRUCTS:
        fields = (_field(builder, kind, address, name) for name in _fields(kind))
        values = [_emit_load(context, builder, *field) for field in fields]
        return context.make_tuple(builder, _numba_type(kind), values)
    model = context.data_model_manager[_numba_type(kind)]
    pointer = builder.inttoptr(address, ir.PointerType(model.get_data_type()))
    return model.from_data(builder, builder.load(pointer, typ=model.get_data_type()))


def _emit_store(context: Any, builder: Any, kind: type, address: Any, value: Any) -> None:
    if kind in _STRUCTS:
        for name, member in zip(_fields(kind), cgutils.unpack_tuple(builder, value), strict=True):
            _emit_store(context, builder, *_field(builder, kind, address, name), member)
        return
    model = context.data_model_manager[_numba_type(kind)]
    pointer = builder.inttoptr(address, ir.PointerType(model.get_data_type()))
    builder.store(model.as_data(builder, value), pointer)


# NamedTuples, of which Numba knows neither the defaults nor `_replace`


def _define_constructor(cls: type) -> None:
    class Constructor(templates.AbstractTemplate):
        key = cls

        def generic(self, args: Any, kwargs: Any) -> Any:
            result_type = _numba_type(cls)
            return result_type(*result_type).replace(pysig=inspect.signature(cls))

    @templates.infer_getattr
    class Call(templates.AttributeTemplate):
        key = types.NamedTupleClass(cls)

        def resolve___call__(self, class_type: Any) -> Any:
            return types.Function(Constructor)


@templates.infer_getattr
class _Replace(templates.AttributeTemplate):
    key = types.BaseNamedTuple

    @templates.bound_function("struct._replace")
    def resolve__replace(self, tuple_type: Any, args: Any, kwargs: Any) -> Any:
        """Take an argument for each field, which is None if that stays as it is."""
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = tuple_type.fields
        pysig = inspect.Signature([inspect.Parameter(name, kind, default=None) for name in names])
        pairs = zip(names, tuple_type, strict=True)
        given = [field_type if name in kwargs else types.none for name, field_type in pairs]
        return tuple_type(*given).replace(pysig=pysig)


@lower_builtin("struct._replace", types.BaseNamedTuple, types.VarArg(types.Any))
def _replace(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    result = args[0]
    for index, (field_type, value) in enumerate(zip(signature.args[1:], args[1:], strict=True)):
        if field_type != types.none:
            result = builder.insert_value(result, value, index)
    return result
