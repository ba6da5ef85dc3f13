"""The values that Numba freezes into a function's code: its globals, closure and defaults.

A *helper* is another function of the user's that the function calls.
"""

import contextlib
import dis
import functools
import inspect
import zlib
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import TypeGuard, cast

import numpy as np

Fingerprints = tuple[tuple[str, object], ...]  # pairs of a name and its value's fingerprint

# Numba compiles the functions of these packages from other source, so they are no helpers.
_LIBRARIES = {"numba", "numpy", "scipy"}

# Numba freezes a contiguous array of up to this many bytes, and reads any other where it lies.
_LARGEST_COPY = 10**6

# The fingerprints of what each helper read when it was compiled, or else when it was first met.
_compiled_into: dict[object, dict[str, object]] = {}


def fingerprints(function: Callable[..., object], callers: tuple[object, ...] = ()) -> Fingerprints:
    """Return a key that stays equal for as long as `function` compiles to the same code.

    The `callers` are not visited again, which ends a recursion.

    Raises
    ------
    ValueError
        If the values have changed for a compiled helper, which only its owner can compile again.
    """
    python_function = as_python(function)
    pairs: list[tuple[str, object]] = [("its code", python_function.__code__)]
    for name, value in _values_read(python_function):
        pairs.append((name, _fingerprint(value)))
        if _is_helper(value) and value not in callers:
            _check_unchanged(value, dict(fingerprints(value, (*callers, function))))
    return tuple(pairs)


def frozen_numbers(
    function: Callable[..., object], callers: tuple[object, ...] = ()
) -> list[object]:
    """Return the numbers and arrays that `function` and its helpers read.

    Unlike `fingerprints`, these can be compared between processes.
    """
    values = dict(_values_read(as_python(function)))
    numbers: list[object] = []
    for name in sorted(values):
        value = values[name]
        if _is_helper(value) and value not in callers:
            numbers += frozen_numbers(value, (*callers, function))
        numbers += _numbers_in(value)
    return numbers


def as_python(function: Callable[..., object]) -> FunctionType:
    """Return the function that Numba has wrapped, or `function` itself if it is plain Python."""
    return cast(FunctionType, getattr(function, "py_func", function))


def _numbers_in(value: object) -> list[object]:
    if isinstance(value, tuple):
        return [number for member in value for number in _numbers_in(member)]
    is_data = isinstance(value, np.ndarray | np.generic | int | float | complex)
    return [value] if is_data and np.asarray(value).dtype.kind in "biufc" else []


def _is_helper(value: object) -> TypeGuard[FunctionType]:
    function = as_python(value) if callable(value) else None
    if not inspect.isfunction(function):
        return False
    return str(function.__module__).split(".")[0] not in _LIBRARIES


def _check_unchanged(helper: FunctionType, now: dict[str, object]) -> None:
    """Raise if `helper` has been compiled with other values than those that it reads `now`."""
    is_compiled = bool(getattr(helper, "signatures", True))
    if not is_compiled or helper not in _compiled_into:
        _compiled_into[helper] = now
    for name, fingerprint in now.items():
        if fingerprint != _compiled_into[helper].get(name):
            raise ValueError(
                f"{name} has changed since Numba compiled it into {helper.__name__}; define that"
                " function anew, or pass the value through parameters="
            )


def _values_read(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Yield the name and the value of everything that `function` reads from outside itself."""
    yield "a default", function.__defaults__
    closure: dict[str, object] = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the cell is empty
            closure[name] = cell.cell_contents
    for name, *attributes in _chains(function.__code__):
        value = closure.get(name, function.__globals__.get(name))
        for attribute in attributes:
            if isinstance(value, ModuleType):
                name = f"{name}.{attribute}"
                value = getattr(value, attribute, None)
        yield name, value


@functools.cache
def _chains(code: CodeType) -> list[list[str]]:
    """Return each outer name in `code`, followed by the attributes that are taken of it."""
    chains: list[list[str]] = []
    chain: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            chain = [instruction.argval]
            chains.append(chain)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            chain = []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a nested function
            chains += _chains(constant)
    return chains


def _fingerprint(value: object) -> tuple[object, ...]:
    """Return a hashable key that changes if Numba would freeze `value` differently."""
    if isinstance(value, tuple):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, np.ndarray | np.generic | float | complex):
        # These are compared by their bits, since a NaN is unequal to itself.
        array = np.asarray(value)
        is_copied = array.flags.forc and array.nbytes <= _LARGEST_COPY
        content = zlib.crc32(array.tobytes()) if is_copied else array.ctypes.data
        return type(value), array.dtype, array.shape, array.strides, content
    return type(value), value if isinstance(value, Hashable) else id(value)
