"""Calls of a `Task` by its address, under Numba's calling convention, so that exceptions propagate.

The address is that of the task's closure, whose first word points to its entry point.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.extending import intrinsic

from fastgamp.kernels.cache import machine_code
from fastgamp.kernels.emit import INT64, load_word

# Every task's entry point takes (closure, chunk, start, stop).
TASK_SIGNATURE = types.void(types.int64, types.int64, types.int64, types.int64)


@intrinsic
def call(typing_context: Any, task: Any, chunk: Any, start: Any, stop: Any) -> Any:
    """Run a task from compiled code. Do nothing if it is None, whose address is 0."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0])):
            status = _emit_call(context, builder, args)
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)

    return TASK_SIGNATURE, codegen


@intrinsic
def try_call(typing_context: Any, task: Any, chunk: Any, start: Any, stop: Any) -> Any:
    """Run a task, and return its error code (0 for success) and the address of its exception.

    A parallel loop would lose an exception, so it keeps these two and passes them to `reraise`.
    """

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        status = _emit_call(context, builder, args)
        code = builder.select(status.is_error, builder.sext(status.code, INT64), INT64(0))
        exception = builder.ptrtoint(status.excinfoptr, INT64)
        return cgutils.pack_array(builder, [code, exception])

    return types.UniTuple(types.int64, 2)(*TASK_SIGNATURE.args), codegen


@intrinsic
def reraise(typing_context: Any, code: Any, exception: Any) -> Any:
    """Raise the exception that ended a `try_call`, if there was one."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        with builder.if_then(cgutils.is_not_null(builder, args[0]), likely=False):
            fields = dict.fromkeys(callconv.Status._fields)  # Propagation reads only these two.
            fields["code"] = builder.trunc(args[0], callconv.errcode_t)
            fields["excinfoptr"] = builder.inttoptr(args[1], callconv.excinfo_ptr_t)
            context.call_conv.return_status_propagate(builder, callconv.Status(**fields))

    return types.void(types.int64, types.int64), codegen


@functools.cache
def python_caller() -> Callable[[int, int, int, int], None]:
    """Return a version of `call` that Python can use, and that releases the GIL."""
    return machine_code(forward, {"call": call}, TASK_SIGNATURE, nogil=True).entry_point


def forward(task: int, chunk: int, start: int, stop: int) -> None:
    """Pass the arguments on. This is a template for `machine_code`, which supplies its `call`."""
    call(task, chunk, start, stop)


def _emit_call(context: Any, builder: Any, args: Any) -> Any:
    """Emit the call of the task at ``args[0]``, and return the status with which it ends."""
    convention = context.call_conv
    return_type, argument_types = TASK_SIGNATURE.return_type, TASK_SIGNATURE.args
    function_type = convention.get_function_type(return_type, argument_types)
    entry = builder.inttoptr(load_word(builder, args[0], 0), ir.PointerType(function_type))
    status, _ = convention.call_function(builder, entry, return_type, argument_types, args)
    return status
