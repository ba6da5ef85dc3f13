"""Reading in a child process, for libraries that a damaged file can crash or hang."""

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

from fastgamp.files.limits import max_expanded_size

# A reader gets this much processor time, and a second more for each so many bytes of the file.
# A file that is not damaged takes a small share of that.
_BASE_SECONDS = 4
_BYTES_PER_SECOND = 250_000
# It gets memory for this many copies of the expanded data.
_COPIES = 3

T = TypeVar("T")


def isolated(read: Callable[[], T], size: int) -> T:
    """Return the result of `read`, which gets the time and memory for a file of `size` bytes."""
    if sys.platform == "win32" or multiprocessing.current_process().daemon:
        return read()  # Windows cannot fork, and a daemonic process may have no children.
    seconds = _BASE_SECONDS + size // _BYTES_PER_SECOND
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run_in_child() -> None:
        _confine(seconds, _COPIES * max_expanded_size(size))
        try:
            outcome: tuple[T | None, Exception | None] = read(), None
        except MemoryError:
            outcome = None, ValueError("it needs more memory than the limit for its size")
        except Exception as error:
            outcome = None, error
        # The connection's `send` would copy each array twice.
        with open(sender.fileno(), "wb", closefd=False) as pipe:
            pickle.dump(outcome, pipe, protocol=5)

    child = context.Process(target=run_in_child)
    # Python warns of a fork among threads, but the child takes none of their locks.
    with sender, warnings.catch_warnings(action="ignore"):
        child.start()
    try:
        with receiver, open(receiver.fileno(), "rb", closefd=False) as pipe:
            result, error = pickle.load(pipe)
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
    return result


def _confine(seconds: int, memory: int) -> None:
    """Silence this process, and bound its time and the memory that it may add."""
    import resource

    faulthandler.disable()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: seconds}
    with suppress(OSError):  # Only Linux tells how much memory is in use.
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits[resource.RLIMIT_AS] = pages * resource.getpagesize() + memory
    for kind, limit in limits.items():
        current, _ = resource.getrlimit(kind)
        if current == resource.RLIM_INFINITY or limit < current:
            # The soft limit's signal shows the cause. It may be ignored, so a hard limit follows.
            resource.setrlimit(kind, (limit, limit + 1))
