"""Calls a `Task` by its address, under Numba's own convention, so that exceptions pass through."""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.extending import intrinsic

from fastgamp.kernels.cache import machine_code

_WORD = ir.IntType(64)
SIGNATURE = types.void(types.int64, types.int64, types.int64, types.int64)


@intrinsic
def call(typing_context: Any, task: Any, chunk: Any, start: Any, stop: Any) -> Any:
    """Run a task from compiled code, unless it is None."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0])):
            status = _invoke(context, builder, args)
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)

    return SIGNATURE, codegen


@intrinsic
def attempt(typing_context: Any, task: Any, chunk: Any, start: Any, stop: Any) -> Any:
    """`call` for a parallel loop, which would lose an exception. It gives what `reraise` takes."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        status = _invoke(context, builder, args)
        code = builder.select(status.is_error, builder.sext(status.code, _WORD), _WORD(0))
        return cgutils.pack_array(builder, [code, builder.ptrtoint(status.excinfoptr, _WORD)])

    return types.UniTuple(types.int64, 2)(*SIGNATURE.args), codegen


@intrinsic
def reraise(typing_context: Any, code: Any, details: Any) -> Any:
    """Raise the exception that ended an `attempt`, if one did."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0]), likely=False):
            status = callconv.Status(**dict.fromkeys(callconv.Status._fields))._replace(
                code=builder.trunc(args[0], callconv.errcode_t),
                excinfoptr=builder.inttoptr(args[1], callconv.excinfo_ptr_t),
            )
            context.call_conv.return_status_propagate(builder, status)

    return types.void(types.int64, types.int64), codegen


def word_at(builder: Any, address: Any, index: int) -> Any:
    """Emit the read of a word of the closure at `address`."""
    place = builder.inttoptr(builder.add(address, _WORD(8 * index)), ir.PointerType(_WORD))
    return builder.load(place, typ=_WORD)


@functools.cache
def from_python() -> Callable[[int, int, int, int], None]:
    """`call`, for Python. It lets go of the GIL."""
    return machine_code(_run, {"call": call}, SIGNATURE, nogil=True).entry_point


def _run(task: int, chunk: int, start: int, stop: int) -> None:
    call(task, chunk, start, stop)


def _invoke(context: Any, builder: Any, args: Any) -> Any:
    convention, form = context.call_conv, (SIGNATURE.return_type, SIGNATURE.args)
    kind = ir.PointerType(convention.get_function_type(*form))
    entry = builder.inttoptr(word_at(builder, args[0], 0), kind)
    return convention.call_function(builder, entry, *form, args)[0]
