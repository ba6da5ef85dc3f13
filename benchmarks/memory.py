"""Ways to measure memory."""

import multiprocessing
import re
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def peak_allocated_bytes(function: Callable[[], object]) -> int:
    """Call `function`, and return the most that Python and NumPy had allocated at once for it."""
    tracemalloc.start()
    function()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def status_bytes(name: str) -> int:
    """Return one of Linux's counts of this process's memory, such as "VmRSS"."""
    status = Path("/proc/self/status").read_text()
    kilobytes = re.findall(rf"{name}:\s*(\d+)", status)[0]
    return 1024 * int(kilobytes)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``function(*arguments)`` from a new process, whose memory holds nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
