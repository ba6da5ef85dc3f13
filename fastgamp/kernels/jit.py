"""Decorators that let compiled code call a function.

A decorated function stays a Python function. It is compiled, with its decorator's flags, when
compiled code first calls it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import register_jitable

from fastgamp.kernels import cache

F = TypeVar("F", bound=Callable[..., Any])

# This holds the floating-point flags of every decorated function.
FLAGS: dict[Callable[..., Any], dict[str, Any]] = {}


def _decorator(*fastmath: str, **options: bool) -> Callable[[F], F]:
    """Return a decorator that adds these LLVM `fastmath` flags and Numba `options`."""
    # Never use fastmath=True: it deletes the NaN and inf that tell the solver of divergence. Both
    # flags are always given, because a callee inherits from its caller any that is unset.
    flags = {"error_model": "numpy", "fastmath": {"contract", *fastmath}}

    def register(function: F) -> F:
        FLAGS[function] = flags
        cache.remember_source(function)
        return register_jitable(**flags, **options, no_cfunc_wrapper=True)(function)

    return register


# Use this unless one of those below is needed.
jit = _decorator()

# The function is always inlined, so that the loop that calls it can be vectorised.
inline = _decorator(forceinline=True)

# The function's sums may be reordered, so that they can be vectorised.
summing = _decorator("reassoc")

# The function is inlined and counts no references, so it may slice arrays but not allocate them.
# Counting the references of slices would double the time of a tight loop.
borrowing = _decorator(_nrt=False, forceinline=True)

# This combines `borrowing` and `summing`.
borrowing_sums = _decorator("reassoc", _nrt=False, forceinline=True)
