"""Runs a reader in a child process, for libraries that a damaged file can crash or hang."""

import faulthandler
import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from fastgamp.files.limits import most_expanded

_SECONDS, _BYTES_A_SECOND = 4, 250_000  # of the processor; a whole file takes a small share
_COPIES = 3  # of the expanded data

Found = TypeVar("Found")


def isolated(read: Callable[[], Found], size: int) -> Found:
    """Return what `read` does, with time and memory enough for a file of `size` bytes."""
    if sys.platform == "win32" or multiprocessing.current_process().daemon:
        return read()  # the first cannot fork, and the second may have no children
    seconds = _SECONDS + size // _BYTES_A_SECOND
    context = multiprocessing.get_context("fork")
    source, sink = context.Pipe(duplex=False)

    def serve() -> None:
        _confine(seconds, _COPIES * most_expanded(size))
        try:
            outcome: tuple[Found | None, Exception | None] = read(), None
        except MemoryError:
            outcome = None, ValueError("it needs more memory than the limit for its size")
        except Exception as error:
            outcome = None, error
        with open(sink.fileno(), "wb", closefd=False) as pipe:  # `send` would copy each array twice
            pickle.dump(outcome, pipe, protocol=5)

    child = context.Process(target=serve)
    with sink, warnings.catch_warnings(action="ignore"):  # of threads, whose locks it never takes
        child.start()
    try:
        with source, open(source.fileno(), "rb", closefd=False) as pipe:
            found, error = pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        child.join()
        if child.exitcode == -signal.SIGXCPU:
            raise ValueError(f"it is not read in {seconds} s, the limit for its size") from None
        raise ValueError(f"its reader crashed ({child.exitcode}), so it may be damaged") from None
    finally:
        child.kill()
        child.join()
    if error:
        raise error
    return found


def _confine(seconds: int, memory: int) -> None:
    """Silence this process, and bound its time and the memory that it may add."""
    import resource

    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: seconds}
    with suppress(OSError):  # only Linux tells what is in use
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits[resource.RLIMIT_AS] = pages * resource.getpagesize() + memory
    for kind, limit in limits.items():
        soft, _ = resource.getrlimit(kind)
        if soft == resource.RLIM_INFINITY or limit < soft:
            # The soft limit's signal names the cause, but may be ignored.
            resource.setrlimit(kind, (limit, limit + 1))
