"""Ways to time contenders fairly on a machine that others share."""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .peers import Run

# A contender is timed in blocks of iterations that last about this long.
BLOCK_SECONDS = 0.5

# This pause before each block lets the last library's threads stop spinning.
PAUSE_SECONDS = 0.2

# A block of fastgamp's has at least this many iterations, which share the cost of starting a solve
# and of making its result.
MIN_SOLVE_ITERATIONS = 20


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the seconds that ``function(*arguments)`` takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def seconds_of(function: Callable[..., object], *arguments: Any) -> float:
    """Return the seconds that ``function(*arguments)`` takes, with NumPy's warnings off."""
    with np.errstate(all="ignore"):  # An undamped peer may diverge, which costs it no time.
        seconds, _ = timed(function, *arguments)
    return seconds


def alternate(runs: dict[str, Run], rounds: int) -> dict[str, np.ndarray]:
    """Return each contender's seconds per iteration in each round. They take turns."""
    counts = {}
    for name, run in runs.items():
        least = MIN_SOLVE_ITERATIONS if name in ("ours", "plain") else 1
        counts[name] = _iterations_per_block(run, least)
    times = {name: np.empty(rounds) for name in runs}
    for turn in range(rounds):
        for name, run in runs.items():
            time.sleep(PAUSE_SECONDS)
            times[name][turn] = seconds_of(run, counts[name]) / counts[name]
    return times


def _iterations_per_block(run: Run, least: int) -> int:
    """Warm up a contender, and return how many of its iterations fill a block."""
    run(2)  # This compiles. A small problem first uses its threads in the second iteration.
    count = least
    while (seconds := seconds_of(run, count)) < BLOCK_SECONDS / 5:
        count *= 4
    return max(count, int(count * BLOCK_SECONDS / seconds) + 1)


def within(limit: float, function: Callable[[], Any]) -> Any:
    """Return the result of `function`, or None after `limit` seconds.

    It runs in a child process, since a peer's compiled loop cannot be interrupted.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe()
    child = context.Process(target=lambda: sender.send(function()))
    child.start()
    sender.close()  # so that a peer's crash is an EOFError, and is not taken for slowness
    try:
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        child.kill()
        child.join()
