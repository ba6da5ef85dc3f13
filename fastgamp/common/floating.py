"""Keeps NumPy's handling of floating-point errors, as a caller has set it, from stopping a call.

Densities underflow as a matter of course, and the solvers judge for themselves what comes of an
overflow. So inside the package an underflow is ignored, and any other error at most warns, as by
NumPy's default. A user's own function still runs under the caller's settings.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Class = TypeVar("Class", bound=type)

_DEFAULT = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}

# The settings that the outermost entry point has replaced, if it had to.
_callers: ContextVar[dict[str, Any] | None] = ContextVar("callers", default=None)


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate a public function or method, so that no floating-point error raises in it."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        given: Any = np.geterr()
        if given == _DEFAULT:
            return function(*args, **kwargs)
        lenient: Any = {kind: _DEFAULT[kind] for kind in given if given[kind] != "ignore"}
        token = _callers.set(_callers.get() or given)
        try:
            with np.errstate(**lenient):
                return function(*args, **kwargs)
        finally:
            _callers.reset(token)

    return call


def entry_points(cls: Class) -> Class:
    """Decorate a class, so that its own public methods and properties are each an `entry_point`.

    So are `__init__` and the other special methods that compute. Inherited members are left alone.
    """
    special = ("__init__", "__post_init__", "__repr__", "__str__", "__getitem__", "__getattr__")
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in special:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, entry_point(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(entry_point(member.fget)))
        elif isinstance(member, functools.cached_property):
            member.func = entry_point(member.func)
    return cls


def callers_settings() -> AbstractContextManager[None]:
    """Return a block for a user's own function, in which the caller's settings hold again."""
    return np.errstate(**_callers.get() or {})
