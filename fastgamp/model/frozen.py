"""The values that Numba freezes into a function's code: its globals, closure and defaults."""

import contextlib
import dis
import functools
import inspect
import zlib
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import TypeGuard, cast

import numpy as np

Values = tuple[tuple[str, object], ...]  # by name

_LIBRARIES = {"numba", "numpy", "scipy"}  # whose functions compile from other source
_LARGEST_COPY = 10**6  # Numba reads a larger or a strided array where it lies

_helpers: dict[object, dict[str, object]] = {}  # what each read when it was first met


def frozen_values(function: Callable[..., object], within: tuple[object, ...] = ()) -> Values:
    """They are equal while the code that `function` compiles to is the same.

    Raises
    ------
    ValueError
        If they have changed for a compiled function that it calls, whose code is not ours to renew.
    """
    python = as_python(function)
    found: list[tuple[str, object]] = [("its code", python.__code__)]
    for name, value in _reads(python):
        found.append((name, _fingerprint(value)))
        if _is_helper(value) and value not in within:
            _check_helper(value, dict(frozen_values(value, (*within, function))))
    return tuple(found)


def frozen_numbers(
    function: Callable[..., object], within: tuple[object, ...] = ()
) -> list[object]:
    """Those of the values that any process can compare: the numbers, with its helpers'."""
    named = dict(_reads(as_python(function)))
    found: list[object] = []
    for value in (named[name] for name in sorted(named)):
        if _is_helper(value) and value not in within:
            found += frozen_numbers(value, (*within, function))
        found += _numbers_in(value)
    return found


def _numbers_in(value: object) -> list[object]:
    if isinstance(value, tuple):
        return [number for member in value for number in _numbers_in(member)]
    is_data = isinstance(value, np.ndarray | np.generic | int | float | complex)
    return [value] if is_data and np.asarray(value).dtype.kind in "biufc" else []


def as_python(function: Callable[..., object]) -> FunctionType:
    """The function itself, or the one that Numba has wrapped."""
    return cast(FunctionType, getattr(function, "py_func", function))


def _is_helper(value: object) -> TypeGuard[FunctionType]:
    python = as_python(value) if callable(value) else None
    return inspect.isfunction(python) and str(python.__module__).split(".")[0] not in _LIBRARIES


def _check_helper(helper: FunctionType, now: dict[str, object]) -> None:
    if not getattr(helper, "signatures", True):  # it has yet to compile
        _helpers[helper] = now
    first = _helpers.setdefault(helper, now)
    for name in (name for name in now if now[name] != first.get(name)):
        raise ValueError(
            f"{name} has changed since Numba compiled it into {helper.__name__}; define that"
            " function anew, or pass the value through parameters="
        )


def _reads(function: FunctionType) -> Iterator[tuple[str, object]]:
    yield "a default", function.__defaults__
    scope: dict[str, object] = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it is empty
            scope[name] = cell.cell_contents
    for first, *attributes in _chains(function.__code__):
        name, value = first, scope.get(first, function.__globals__.get(first))
        for attribute in attributes:
            if isinstance(value, ModuleType):
                name, value = f"{name}.{attribute}", getattr(value, attribute, None)
        yield name, value


@functools.cache
def _chains(code: CodeType) -> list[list[str]]:
    """Each outer name in `code`, with the attributes that are taken of it."""
    chains: list[list[str]] = []
    chain: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            chains.append(chain := [step.argval])
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            chain.append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            chain = []
    inner = (_chains(value) for value in code.co_consts if isinstance(value, CodeType))
    return chains + [chain for each in inner for chain in each]


def _fingerprint(value: object) -> tuple[object, ...]:
    if isinstance(value, tuple):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, np.ndarray | np.generic | float | complex):  # by its bits, for a NaN
        array = np.asarray(value)
        is_copied = array.flags.forc and array.nbytes <= _LARGEST_COPY
        content = zlib.crc32(array.tobytes()) if is_copied else array.ctypes.data
        return type(value), array.dtype, array.shape, array.strides, content
    return type(value), value if isinstance(value, Hashable) else id(value)
