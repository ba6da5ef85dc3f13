"""Compilation to machine code, with a cache on disk.

Numba's cache notices edits to one file only, lets two CPUs share one entry, and trusts what it
reads. Here a file's name is a hash of everything that decides its code, and its content has a
checksum. Any trouble with the disk costs a compilation, and nothing else.

The hash covers the compiler, the CPU, and the source, as it was imported, of each package whose
functions the code calls. It also covers the numbers that the code reads. Any other constant must
come from one of those packages. A function from outside fastgamp is never cached.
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

# These entries of `numba.config` change the machine code.
_COMPILER_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)

_digests_at_import: dict[str, str | None] = {}


def remember_source(function: Function) -> None:
    """Record the digest of the package that defines `function`.

    Call this while `function` is being imported, since its file may be edited before its first use.
    """
    package = _package(function)
    if package and package not in _digests_at_import:
        _digests_at_import[package] = _digest(package)


@interrupts.never_lost()
@global_compiler_lock
def machine_code(
    template: Function,
    namespace: dict[str, Any],
    signature: Any,
    callees: Sequence[Function] = (),
    key: str = "",
    **options: Any,
) -> CompileResult:
    """Return the machine code of `template`, from the cache if it is there.

    Parameters
    ----------
    template : function
        The function to compile.
    namespace : dict
        The globals to compile it with. They may lead to code in this package and in the packages
        of `callees`, and to no other.
    signature : numba.core.typing.Signature
        The types of its arguments and its result.
    callees : sequence of functions
        The functions that it calls. The first gives its name to the code.
    key : str
        Text that identifies whatever else in `namespace` affects the code.
    **options
        These are passed to `numba.njit`.
    """
    if numba.config.DISABLE_JIT:
        raise RuntimeError("fastgamp's kernels cannot run as Python; unset NUMBA_DISABLE_JIT")
    packages = dict.fromkeys(_package(function) for function in (template, *callees))
    digests = [_unchanged_digest(package) for package in packages]
    identity = repr((key, str(signature), digests, _target())).encode()
    stem = callees[0].__name__ if callees else template.__name__
    name = f"{stem}_{hashlib.sha256(identity).hexdigest()[:24]}"
    paths = [folder / f"{name}.nbc" for folder in _cache_folders()] if all(digests) else []
    for path in paths:
        with contextlib.suppress(Exception):
            return _load(path)

    function = FunctionType(template.__code__, {"__name__": template.__module__, **namespace})
    function.__qualname__ = name
    with _garbage_collector_paused():
        dispatcher = numba.njit(signature, no_cfunc_wrapper=True, **options)(function)
    (code,) = dispatcher.overloads.values()
    if code.library.has_dynamic_globals:  # It holds addresses that only this process can use.
        return code
    for path in paths:
        with contextlib.suppress(Exception):
            _save(path, code)
            break
    return code


def _package(function: Function) -> str | None:
    """Return the name of the fastgamp package that defines `function`.

    Return None for a user's function, which nothing on the disk identifies, and for a closure,
    which may wrap one.
    """
    if not function.__module__.startswith("fastgamp.") or getattr(function, "__closure__", None):
        return None
    return function.__module__.rpartition(".")[0]


def _unchanged_digest(package: str | None) -> str | None:
    """Return the digest of a package, if it identifies the code.

    It does not if the package has been edited since its import: either version may be in memory.
    """
    if package is None:
        return None
    digest = _digest(package)
    return digest if digest == _digests_at_import.get(package) else None


def _digest(package: str) -> str | None:
    """Return a hash of the package's source files, or None if they cannot be read."""
    with contextlib.suppress(Exception):  # Each kind of importer has errors of its own.
        files = sorted(importlib.resources.files(package).iterdir(), key=lambda file: file.name)
        sources = [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]
        if sources:
            return hashlib.sha256(b"".join(sources)).hexdigest()
    return None


def _target() -> tuple[object, ...]:
    """Return the compiler's versions and settings, and the CPU's name and features."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [repr(getattr(numba.config, name, None)) for name in _COMPILER_SETTINGS]
    return versions, settings, cpu_target.target_context.codegen().magic_tuple()


def _cache_folders() -> list[Path]:
    """Return the folders in which Numba would keep its cache, in its order of preference."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "fastgamp")]
    beside_source = Path(__file__).with_name("__pycache__")
    return [beside_source, Path(user_cache_dir("numba", False), "fastgamp")]


def _load(path: Path) -> CompileResult:
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, payload):
        raise ValueError(f"{path} is damaged")
    context = cpu_target.target_context
    context.refresh()
    return CompileResult._rebuild(context, *pickle.loads(payload))  # noqa: SLF001


def _save(path: Path, code: CompileResult) -> None:
    """Write `code` under a temporary name and rename it, so that no reader sees part of a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    payload = serialize.dumps(code._reduce())  # noqa: SLF001
    temporary = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
    try:
        temporary.write_bytes(_checksum(path, payload) + payload)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return a hash of the file's name and payload, so that a renamed file counts as damaged."""
    return hashlib.sha256(path.name.encode() + payload).digest()


@contextlib.contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """Pause the search for reference cycles, which Numba's many small objects make slow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
