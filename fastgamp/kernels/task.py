"""Tasks, which are compiled kernels bound to their arguments.

A *kernel* is a function ``kernel(chunk, start, stop, *arguments)`` that works on one range of
indices. Once bound into a `Task`, every kernel has the same signature, and Python or another kernel
can call it. So a sweep calls a denoiser without being compiled for it, each piece is compiled and
cached once, and one parallel loop serves them all.

The alternatives are worse. Numba cannot cache a kernel that takes another function as its argument,
and inlining every denoiser into every sweep would multiply compile time by the number of models.

A task's *closure* is an array of 64-bit words: the address of the kernel's entry point, and then
the arguments. The entry point unpacks them and runs the kernel.
"""

import functools
import inspect
import itertools
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numba
import numpy as np
from numba import types
from numba.core import cgutils, compiler
from numba.core.targetconfig import ConfigStack
from numba.extending import intrinsic, models, register_model

from fastgamp.kernels import structs
from fastgamp.kernels.cache import machine_code
from fastgamp.kernels.calls import TASK_SIGNATURE, forward, python_caller
from fastgamp.kernels.emit import INT64, load_word
from fastgamp.kernels.jit import FLAGS
from fastgamp.kernels.memory import address_of

# A type key is a function followed by the arguments with which it makes a Numba type. That call is
# put off until a kernel must be compiled, because it would take most of a small solve's time.
TypeKey = tuple[Any, ...]


@dataclass(frozen=True)
class Static:
    """An argument whose value is fixed at compile time, such as the shape of a tile."""

    value: Any


@dataclass(frozen=True)
class Strided:
    """An array argument that is compiled for any strides, so that all layouts share one kernel."""

    array: np.ndarray


class StaticType(types.Dummy):
    """The Numba type of a `Static`, which carries its value."""

    def __init__(self, value: Any) -> None:
        self.value = value
        name = f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)
        super().__init__(f"Static({name})")

    @property
    def key(self) -> Any:
        """The identity under which Numba interns the type. The name tells True from 1."""
        return self.name, self.value


register_model(StaticType)(models.OpaqueModel)


class Task:
    """A kernel bound to its arguments.

    Parameters
    ----------
    kernel : function
        A function with a decorator from `fastgamp.kernels.jit`.
    *arguments
        Arrays, numbers, decorated functions, `Static` values, `Strided` arrays, `Structs`, other
        tasks, None for no task, and tuples of these. Arrays are held by reference, so change them
        in place between calls. The kernel receives another task as its address, for `calls.call`.
    """

    def __init__(self, kernel: Callable[..., None], *arguments: Any) -> None:
        words: list[int] = []
        type_key = _pack(arguments, words)
        entry_address, _ = _compile(kernel, type_key)
        self._arguments = arguments  # This keeps alive what the words point to.
        self._closure = array("q", [entry_address, *words])
        self.address: int = self._closure.buffer_info()[0]

    def __call__(self, chunk: int, start: int, stop: int) -> None:
        """Run the kernel on this thread, without the GIL."""
        python_caller()(self.address, chunk, start, stop)

    def rebind(self, other: Self) -> None:
        """Take over the arguments of a task of the same form.

        The address stays the same, so kernels that hold this task see the change.
        """
        self._closure[:] = other._closure
        self._arguments = other._arguments


@intrinsic
def constant(typing_context: Any, static: Any) -> Any:
    """Return the value of a `Static` integer or flag, as an integer."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return INT64(int(static.value))

    return types.int64(static), codegen


@intrinsic
def span(typing_context: Any, start: Any, stop: Any) -> Any:
    """Return a ``range`` of unsigned indices, which spare each access the test for a negative one.

    Numba adds a signed integer to an unsigned one as signed, so convert offsets by `np.uint64`.
    """
    unsigned_range = types.RangeType(types.uint64)(types.uint64, types.uint64)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_function(range, unsigned_range)(builder, args)

    return unsigned_range.return_type(types.int64, types.int64), codegen


def _pack(value: Any, words: list[int]) -> TypeKey:
    """Append `value` to `words`, and return the key of its type. `_emit_unpack` is the inverse."""
    if isinstance(value, np.ndarray):
        words += address_of(value), *value.shape, *value.strides
        return _array_type, value.dtype, value.ndim, "C" if value.flags.c_contiguous else "A"
    if isinstance(value, Static):
        return StaticType, value.value
    if isinstance(value, tuple):
        return _tuple_type, type(value), *[_pack(member, words) for member in value]
    if isinstance(value, Task):
        words.append(value.address)
        return _INTEGER
    if isinstance(value, int) or value is None:  # None is a null task, and needs no other kernel.
        words.append(value or 0)
        return _INTEGER
    if isinstance(value, Strided):
        _pack(value.array, words)
        return _array_type, value.array.dtype, value.array.ndim, "A"
    if isinstance(value, float | complex):
        words += np.array([value]).view(np.int64).tolist()
        return _scalar_type, "float64" if isinstance(value, float) else "complex128"
    if isinstance(value, structs.Structs):
        words.append(address_of(value.array))
        return structs.reference_to, value.kind
    if callable(value):
        return StaticType, value
    raise TypeError(f"a task cannot hold a {type(value).__name__}")


def _numba_type(type_key: TypeKey) -> Any:
    make_type, *arguments = type_key
    return make_type(*arguments)


def _scalar_type(name: str) -> Any:
    return getattr(types, name)


_INTEGER = _scalar_type, "int64"


def _array_type(dtype: np.dtype, ndim: int, layout: str) -> Any:
    return types.Array(numba.from_dtype(dtype), ndim, layout)


def _tuple_type(tuple_class: type, *member_keys: TypeKey) -> Any:
    return types.BaseTuple.from_types([_numba_type(key) for key in member_keys], tuple_class)


def _emit_unpack(context: Any, builder: Any, value_type: Any, words: Iterator[Any]) -> Any:
    """Emit the code that reads a value of a Numba type from the next of `words`."""
    if isinstance(value_type, types.BaseTuple):
        members = [_emit_unpack(context, builder, member, words) for member in value_type]
        return context.make_tuple(builder, value_type, members)
    if isinstance(value_type, types.Array):
        view = context.make_array(value_type)(context, builder)
        context.populate_array(
            view,
            data=builder.inttoptr(next(words), view.data.type),
            shape=[next(words) for _ in range(value_type.ndim)],
            strides=[next(words) for _ in range(value_type.ndim)],
            itemsize=INT64(context.get_abi_sizeof(context.get_data_type(value_type.dtype))),
            meminfo=None,  # With no owner, there is no reference count for threads to fight over.
        )
        return view._getvalue()  # noqa: SLF001
    if isinstance(value_type, types.Complex):
        parts = [_emit_unpack(context, builder, types.float64, words) for _ in range(2)]
        return cgutils.make_anonymous_struct(builder, parts)
    if isinstance(value_type, types.Number):
        return builder.bitcast(next(words), context.get_value_type(value_type))
    if isinstance(value_type, structs.Reference):
        return next(words)
    return context.get_dummy_value()  # A static value or a function is all in its type.


def _emit_kernel_call(
    context: Any, builder: Any, kernel: Callable[..., None], signature: Any, args: list[Any]
) -> None:
    """Compile `kernel` into the code that is being emitted, with that code's flags, and call it.

    Numba's own ways cost more. A kernel that is compiled apart goes through LLVM twice, and one
    that is inlined before it is typed is copied twice in Python.
    """
    flags = ConfigStack().top().copy()
    flags.no_compile = True
    flags.forceinline = True
    library = context.active_code_library
    compiled = compiler.compile_internal(
        context.typing_context, context, library, kernel, signature.args, types.void, flags, {}
    )
    # With this linkage, LLVM drops the kernel's own copy once it has been inlined.
    library.get_function(compiled.fndesc.llvm_func_name).linkage = "linkonce_odr"
    context.call_internal(builder, compiled.fndesc, signature, args)


@functools.cache
def _compile(kernel: Callable[..., None], type_key: TypeKey) -> tuple[int, Any]:
    """Return the address of the kernel's entry point for these types, and the code that owns it."""
    argument_types = _numba_type(type_key)

    @intrinsic
    def call(typing_context: Any, closure: Any, chunk: Any, start: Any, stop: Any) -> Any:
        bound_types = [
            typing_context.resolve_value_type(member.value) if _is_function(member) else member
            for member in argument_types
        ]
        kernel_signature = types.void(*TASK_SIGNATURE.args[1:], *bound_types)

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
            words = (load_word(builder, args[0], index) for index in itertools.count(1))
            bound = [_emit_unpack(context, builder, member, words) for member in bound_types]
            _emit_kernel_call(context, builder, kernel, kernel_signature, [*args[1:], *bound])

        return TASK_SIGNATURE, codegen

    functions = [member.value for member in argument_types if _is_function(member)]
    classes = [
        each.instance_class for each in argument_types if isinstance(each, structs.Reference)
    ]
    callees, constants = _reached_from([kernel, *functions, *classes])
    code = machine_code(
        forward,
        namespace={"call": call},
        signature=TASK_SIGNATURE,
        callees=callees,
        key=f"{argument_types} {constants}",
        no_cpython_wrapper=True,
        **FLAGS[kernel],
    )
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name), code


def _reached_from(sources: list[Any]) -> tuple[list[Any], list[object]]:
    """Return all the decorated functions and structs that some lead to, and the numbers they read.

    The first list begins with the `sources`.
    """
    callees = list(sources)
    constants: list[object] = []
    for source in callees:
        for value in structs.members(source) if isinstance(source, type) else _named_in(source):
            is_compiled = (inspect.isfunction(value) and value in FLAGS) or structs.is_struct(value)
            if is_compiled and value not in callees:
                callees.append(value)
            elif isinstance(value, int | float):
                constants.append(value)
    return callees, constants


def _named_in(function: Any) -> list[object]:
    """Return the globals that a function names, and what it names in the modules among them."""
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    modules = [vars(value) for value in values if inspect.ismodule(value)]
    return values + [module.get(name) for module in modules for name in names]


def _is_function(argument_type: Any) -> bool:
    return isinstance(argument_type, StaticType) and callable(argument_type.value)
