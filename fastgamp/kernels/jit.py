"""The compile policy: flags, lazy compilation and the disk cache."""

import contextlib
import functools
import gc
import hashlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

FLAGS: dict[Callable[..., Any], dict[str, Any]] = {}  # of each function that is registered below


def _jitable(*fastmath: str, **options: bool) -> Callable[[F], F]:
    # Never fastmath=True: it deletes the NaN and inf that tell the solver of divergence. Both flags
    # are always given, because a callee inherits from its caller any that is unset.
    flags = {"error_model": "numpy", "fastmath": {"contract", *fastmath}}

    def register(function: F) -> F:
        FLAGS[function] = flags
        return register_jitable(**flags, **options, no_cfunc_wrapper=True)(function)

    return register


jit = _jitable()  # lets compiled code call a function, which compiles when first used
inline = _jitable(forceinline=True)  # for one that must melt into a loop to be vectorised
summing = _jitable("reassoc")  # for one whose sums may be reordered, and so vectorised
# For one that slices arrays in a tight loop, and makes none: counting references would double it.
borrowing = _jitable(_nrt=False, forceinline=True)
borrowing_sums = _jitable("reassoc", _nrt=False, forceinline=True)


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply a Numba decorator with the disk cache, or without it if no folder is writable."""
    try:
        return decorator(cache=True, **options)(function)
    except (RuntimeError, OSError):
        return decorator(cache=False, **options)(function)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Numba makes so many small objects that the search for cycles slows a compilation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def specialise(
    template: Callable[..., Any],
    names: dict[str, Any],
    callees: Sequence[Callable[..., Any]],
    key: str,
) -> Callable[..., Any]:
    """Copy `template` with `names` as its globals, under a name that identifies its machine code.

    Numba files cached code by function name, and notices changes only in the function's own
    file. So the name carries a digest of all else that matters: `key`, whether bounds are
    checked, and the source of this folder and of the folders of `callees`. Compiled code must
    call nothing outside its own folder and this one.
    """
    files = [__file__, *(callee.__code__.co_filename for callee in callees)]
    sources = [_digest(Path(file).parent) for file in files]
    identity = repr((key, numba.config.BOUNDSCHECK, sources)).encode()
    function = FunctionType(template.__code__, {"__name__": template.__module__, **names})
    function.__qualname__ = f"{callees[0].__name__}_{hashlib.sha256(identity).hexdigest()[:20]}"
    return function


@functools.cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()
