"""The flags under which a function compiles, when compiled code first calls it."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import register_jitable

from fastgamp.kernels import cache

F = TypeVar("F", bound=Callable[..., Any])

FLAGS: dict[Callable[..., Any], dict[str, Any]] = {}  # of each function that is registered below


def _jitable(*fastmath: str, **options: bool) -> Callable[[F], F]:
    # Never fastmath=True: it deletes the NaN and inf that tell the solver of divergence. Both flags
    # are always given, because a callee inherits from its caller any that is unset.
    flags = {"error_model": "numpy", "fastmath": {"contract", *fastmath}}

    def register(function: F) -> F:
        FLAGS[function] = flags
        cache.remember_source(function)
        return register_jitable(**flags, **options, no_cfunc_wrapper=True)(function)

    return register


jit = _jitable()  # lets compiled code call a function, which compiles when first used
inline = _jitable(forceinline=True)  # for one that must melt into a loop to be vectorised
summing = _jitable("reassoc")  # for one whose sums may be reordered, and so vectorised
# For one that slices arrays in a tight loop, and makes none: counting references would double it.
borrowing = _jitable(_nrt=False, forceinline=True)
borrowing_sums = _jitable("reassoc", _nrt=False, forceinline=True)
