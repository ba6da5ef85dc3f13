"""Intrinsics by which threads tell each other something without the GIL.

They work on one word of an int64 array. All are sequentially consistent, so a thread that sees a
word change also sees whatever was written before that.
"""

import platform
import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastgamp.kernels.emit import INT64, element_pointer

_ORDER = "seq_cst"
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

# This offers the core to any other thread that is ready to run.
yield_core = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.intc()
)

# Python's own locks are portable and need no GIL. One thread may release what another acquired.
new_lock = types.ExternalFunction("PyThread_allocate_lock", types.intp())
acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
release = types.ExternalFunction("PyThread_release_lock", types.void(types.intp))


@intrinsic
def peek(typing_context: Any, words: Any, index: Any) -> Any:
    """Return ``words[index]``, which another thread may have just written."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, words, *args)
        return builder.load_atomic(pointer, _ORDER, align=8, typ=INT64)

    return types.int64(words, types.int64), codegen


@intrinsic
def exchange(typing_context: Any, words: Any, index: Any, new: Any) -> Any:
    """Set ``words[index]`` to `new`, and return what it was."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, words, *args[:2])
        return builder.atomic_rmw("xchg", pointer, args[2], _ORDER)

    return types.int64(words, types.int64, types.int64), codegen


@intrinsic
def change(typing_context: Any, words: Any, index: Any, old: Any, new: Any) -> Any:
    """Set ``words[index]`` to `new` if it is `old`, and return whether it was."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = element_pointer(context, builder, words, *args[:2])
        return builder.extract_value(builder.cmpxchg(pointer, args[2], args[3], _ORDER), 1)

    return types.boolean(words, types.int64, types.int64, types.int64), codegen


@intrinsic
def pause(typing_context: Any) -> Any:
    """Tell the processor that this loop only waits, so that a core's other thread may run."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _IS_X86:
            hint_type = ir.FunctionType(ir.VoidType(), [])
            hint = cgutils.get_or_insert_function(builder.module, hint_type, "llvm.x86.sse2.pause")
            builder.call(hint, [])

    return types.void(), codegen
