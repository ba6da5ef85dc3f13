"""Machine code, compiled or from the disk.

Numba's own cache notices edits to one file only, lets two CPUs take one slot, and trusts what it
reads. Here a file is named by all that decides its code, and has a checksum. Trouble with the disk
costs a compilation, and nothing else.

The name covers the compiler, the CPU, and the source of this folder and of the function's own, as
they were imported. So compiled code must call nothing outside those two. A function from outside
the package is never cached.
"""

import contextlib
import gc
import hashlib
import importlib.resources
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.misc.appdirs import user_cache_dir

from fastgamp.common import interrupts

Function = Callable[..., Any]

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)

_imported: dict[str, str | None] = {}  # the digest of each package, as it was then


def remember_source(function: Function) -> None:
    """Call this as `function` is imported, since its file may be edited before its first use."""
    if (package := _package(function)) and package not in _imported:
        _imported[package] = _digest(package)


@interrupts.never_lost()
@global_compiler_lock
def machine_code(
    template: Function,
    names: dict[str, Any],
    signature: Any,
    callees: Sequence[Function] = (),
    key: str = "",
    **options: Any,
) -> CompileResult:
    """`template`, compiled with `names` as its globals.

    Those may lead to the code of this package and of the packages of `callees`, and to no other.
    `key` tells apart whatever else they hold.
    """
    if numba.config.DISABLE_JIT:
        raise RuntimeError("fastgamp's kernels cannot run as Python; unset NUMBA_DISABLE_JIT")
    sources = [_source(function) for function in (template, *callees)]
    identity = repr((key, str(signature), sources, _target())).encode()
    name = f"{[*callees, template][0].__name__}_{hashlib.sha256(identity).hexdigest()[:24]}"
    paths = [folder / f"{name}.nbc" for folder in _folders()] if all(sources) else []
    for path in paths:
        with contextlib.suppress(Exception):
            return _load(path)

    function = FunctionType(template.__code__, {"__name__": template.__module__, **names})
    function.__qualname__ = name
    with _collector_paused():
        (code,) = numba.njit(signature, no_cfunc_wrapper=True, **options)(
            function
        ).overloads.values()
    for path in () if code.library.has_dynamic_globals else paths:
        with contextlib.suppress(Exception):
            _save(path, code)
            break
    return code


def _package(function: Function) -> str | None:
    """None for a user's function, which nothing on the disk identifies. A closure may wrap one."""
    is_ours = function.__module__.startswith("fastgamp.") and not function.__closure__
    return function.__module__.rpartition(".")[0] if is_ours else None


def _source(function: Function) -> str | None:
    """The digest of its package, unless that has been edited, and may be in memory as either."""
    package = _package(function)
    return _imported[package] if package and _imported.get(package) == _digest(package) else None


def _digest(package: str) -> str | None:
    with contextlib.suppress(Exception):  # what reads the files depends on what imported them
        files = sorted(importlib.resources.files(package).iterdir(), key=lambda file: file.name)
        if code := [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]:
            return hashlib.sha256(b"".join(code)).hexdigest()
    return None


def _target() -> tuple[object, ...]:
    """The compiler, its settings, and the CPU's name and features."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    return versions, settings, cpu_target.target_context.codegen().magic_tuple()


def _folders() -> list[Path]:
    """Where Numba would keep its own files, in its order."""
    chosen = [Path(numba.config.CACHE_DIR, "fastgamp")] if numba.config.CACHE_DIR else []
    shared = Path(user_cache_dir("numba", False), "fastgamp")
    return chosen or [Path(__file__).with_name("__pycache__"), shared]


def _load(path: Path) -> CompileResult:
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        raise ValueError(f"{path} is damaged")
    context = cpu_target.target_context
    context.refresh()
    return CompileResult._rebuild(context, *pickle.loads(payload))  # noqa: SLF001


def _save(path: Path, code: CompileResult) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    payload = serialize.dumps(code._reduce())  # noqa: SLF001
    temporary = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
    try:
        temporary.write_bytes(_checksum(path, payload) + payload)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes so many small objects that the search for cycles slows a compilation."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
