"""Compiled closures: a kernel bound to its arguments, callable from Python or another kernel.

A kernel is a function ``kernel(chunk, start, stop, *arguments)`` that works on one range of
indices. Bound into a `Task`, every kernel has the same signature. So a sweep calls a denoiser
without being compiled for it, each piece is compiled and cached once, and a generic parallel loop
serves them all.

Numba cannot cache a kernel that takes another function as its argument, and inlining every denoiser
into every sweep would multiply compile time by the number of models.
"""

import functools
import itertools
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from fastgamp.kernels.cache import machine_code
from fastgamp.kernels.calls import SIGNATURE, from_python, word_at
from fastgamp.kernels.jit import FLAGS

_WORD = ir.IntType(64)


@dataclass(frozen=True)
class Static:
    """An argument whose value is fixed at compile time, such as the shape of a tile."""

    value: Any


@dataclass(frozen=True)
class Strided:
    """An array argument compiled for any strides, so that all layouts share one kernel."""

    array: np.ndarray


class StaticType(types.Dummy):
    """The Numba type of a `Static`, which carries its value."""

    def __init__(self, value: Any) -> None:
        self.value = value
        name = f"{value.__module__}.{value.__qualname__}" if callable(value) else repr(value)
        super().__init__(f"Static({name})")

    @property
    def key(self) -> Any:
        return self.name, self.value  # Numba interns by key, and True == 1


register_model(StaticType)(models.OpaqueModel)


class Task:
    """A kernel bound to its arguments.

    The arguments may be arrays, numbers, jitted functions, `Static` values, other tasks (or None)
    and tuples of these. Arrays are held by reference: change them in place between calls.
    """

    def __init__(self, kernel: Callable[..., None], *arguments: Any) -> None:
        words: list[int] = []
        entry, _ = _compile(kernel, _flatten(arguments, words))
        self._arguments = arguments  # keeps alive what the words point to
        self._closure = array("q", [entry, *words])
        self.address: int = self._closure.buffer_info()[0]

    def __call__(self, chunk: int, start: int, stop: int) -> None:
        """Run the kernel on this thread, without the GIL."""
        from_python()(self.address, chunk, start, stop)

    def become(self, other: Self) -> None:
        """Take the arguments of a task of the same form, also for kernels that hold this one."""
        self._closure[:] = other._closure
        self._arguments = other._arguments


@intrinsic
def constant(typing_context: Any, static: Any) -> Any:
    """The value of a `Static` integer or flag."""
    return types.int64(static), lambda *_: _WORD(int(static.value))


@intrinsic
def span(typing_context: Any, start: Any, stop: Any) -> Any:
    """``range`` with unsigned indices, which spare each access the test for a negative one."""
    unsigned = types.RangeType(types.uint64)(types.uint64, types.uint64)

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_function(range, unsigned)(builder, args)

    return unsigned.return_type(types.int64, types.int64), codegen


def _flatten(value: Any, words: list[int]) -> Any:
    """Append `value` to `words`, and return a key for its type. `_rebuild` is the inverse.

    The key is a function and its arguments, which `_numba_type` calls only to compile: making
    Numba's types would take most of a small solve's time.
    """
    if isinstance(value, np.ndarray):
        words += value.ctypes.data, *value.shape, *value.strides
        return _array_type, value.dtype, value.ndim, "C" if value.flags.c_contiguous else "A"
    if isinstance(value, tuple):
        return _tuple_type, type(value), *[_flatten(member, words) for member in value]
    if isinstance(value, Static):
        return StaticType, value.value
    if isinstance(value, int) or value is None:  # None is a null task, so it needs no second kernel
        words.append(value or 0)
        return _scalar_type, "int64"
    if isinstance(value, Task):
        return _flatten(value.address, words)
    if isinstance(value, Strided):
        return *_flatten(value.array, words)[:-1], "A"
    if isinstance(value, float | complex):
        words += np.array([value]).view(np.int64).tolist()
        return _scalar_type, "float64" if isinstance(value, float) else "complex128"
    if callable(value):
        return StaticType, value
    raise TypeError(f"a task cannot hold a {type(value).__name__}")


def _numba_type(key: tuple[Any, ...]) -> Any:
    return key[0](*key[1:])


def _scalar_type(name: str) -> Any:
    return getattr(types, name)


def _array_type(dtype: np.dtype, ndim: int, layout: str) -> Any:
    return types.Array(numba.from_dtype(dtype), ndim, layout)


def _tuple_type(kind: type, *members: Any) -> Any:
    return types.BaseTuple.from_types([_numba_type(member) for member in members], kind)


def _rebuild(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """Emit the code that reads a value of Numba type `kind` from `words`."""
    if isinstance(kind, types.BaseTuple):
        members = [_rebuild(context, builder, member, words) for member in kind]
        return context.make_tuple(builder, kind, members)
    if isinstance(kind, types.Array):
        # No owner, hence no reference count for threads to fight over.
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.inttoptr(next(words), view.data.type),
            shape=[next(words) for _ in range(kind.ndim)],
            strides=[next(words) for _ in range(kind.ndim)],
            itemsize=_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype))),
            meminfo=None,
        )
        return view._getvalue()  # noqa: SLF001
    if isinstance(kind, types.Complex):
        parts = [_rebuild(context, builder, types.float64, words) for _ in range(2)]
        return cgutils.make_anonymous_struct(builder, parts)
    if isinstance(kind, types.Number):
        return builder.bitcast(next(words), context.get_value_type(kind))
    return context.get_dummy_value()


def _entry(arity: int) -> Callable[..., None]:
    """The template of an entry point. `_compile` supplies the two global names.

    The arguments are spelled out, because Numba inlines no call with a starred one.
    """
    names = ", ".join(f"argument_{k}" for k in range(arity))
    source = f"""def entry(closure, chunk, start, stop):
        [{names}] = unpack(closure)
        kernel(chunk, start, stop, {names})"""
    scope: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, __file__, "exec"), scope)
    return scope["entry"]


@functools.cache
def _compile(kernel: Callable[..., None], key: Any) -> tuple[int, Any]:
    """The address of `kernel`'s entry point for these argument types, and what keeps it alive."""
    arguments = _numba_type(key)

    @intrinsic
    def unpack(typing_context: Any, closure: Any) -> Any:
        resolve = typing_context.resolve_value_type
        kinds = types.Tuple([resolve(k.value) if _is_function(k) else k for k in arguments])

        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            words = (word_at(builder, args[0], index) for index in itertools.count(1))
            return _rebuild(context, builder, kinds, words)

        return kinds(closure), codegen

    functions = [kernel, *(kind.value for kind in arguments if _is_function(kind))]
    # A kernel that is called, not inlined, goes through LLVM alone and again with its caller.
    names = {"kernel": numba.njit(kernel, inline="always"), "unpack": unpack}
    options = FLAGS[kernel] | {"no_cpython_wrapper": True}
    code = machine_code(
        _entry(len(arguments)), names, SIGNATURE, functions, str(arguments), **options
    )
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name), code


def _is_function(kind: Any) -> bool:
    return isinstance(kind, StaticType) and callable(kind.value)
