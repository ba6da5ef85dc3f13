"""Runs a reader in a child process, for libraries that a damaged file can crash or hang."""

import faulthandler
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn, TypeVar

from fastgamp.files.limits import most_expanded

_SECONDS, _BYTES_A_SECOND = 4, 250_000  # of the processor; a whole file takes a small share
_COPIES = 3  # of the expanded data

Found = TypeVar("Found")


def isolated(read: Callable[[], Found], size: int) -> Found:
    """What `read` returns or raises, with time and memory enough for a file of `size` bytes."""
    if sys.platform == "win32":
        return read()
    source, sink = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of other threads, whose locks it never takes
        child = os.fork()
    if not child:
        _serve(read, size, sink)
    os.close(sink)
    try:
        with open(source, "rb") as pipe:
            found, error = pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        raise ValueError("the file is damaged: its reader crashed, or did not end") from None
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if error:
        raise error
    return found


def _serve(read: Callable[[], object], size: int, sink: int) -> NoReturn:
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        _limit(size)
        try:
            outcome: tuple[object, Exception | None] = read(), None
        except Exception as error:
            outcome = None, error
        with open(sink, "wb") as pipe:
            pickle.dump(outcome, pipe, protocol=5)
    finally:
        os._exit(0)  # without the parent's clean-up


def _limit(size: int) -> None:
    import resource

    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: _SECONDS + size // _BYTES_A_SECOND}
    with suppress(OSError):  # only Linux tells what is in use
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        limits[resource.RLIMIT_AS] = used + _COPIES * most_expanded(size)
    for kind, limit in limits.items():
        if (soft := resource.getrlimit(kind)[0]) == resource.RLIM_INFINITY or limit < soft:
            resource.setrlimit(kind, (limit, limit))
