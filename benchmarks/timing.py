"""Ways to time contenders fairly on a machine that others share."""

import multiprocessing
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .peers import Run

BLOCK_SECONDS = 0.5
PAUSE_SECONDS = 0.2  # lets the last library's threads stop spinning
SOLVE_ITERATIONS = 20  # at least; a solve's own set-up and result are shared among them


def seconds_of(function: Callable[..., object], *arguments: Any) -> float:
    start = time.perf_counter()
    with np.errstate(all="ignore"):  # an undamped peer may diverge, which costs it no time
        function(*arguments)
    return time.perf_counter() - start


def alternate(runs: dict[str, Run], rounds: int) -> dict[str, np.ndarray]:
    """Seconds an iteration in each round, with the contenders taking turns."""
    counts = {}
    for name, run in runs.items():
        run(2)  # compiles; a small problem first uses its threads in the second iteration
        count = SOLVE_ITERATIONS if name in ("ours", "plain") else 1
        while (seconds := seconds_of(run, count)) < BLOCK_SECONDS / 5:
            count *= 4
        counts[name] = max(count, int(count * BLOCK_SECONDS / seconds) + 1)
    times = {name: np.empty(rounds) for name in runs}
    for turn in range(rounds):
        for name, run in runs.items():
            time.sleep(PAUSE_SECONDS)
            times[name][turn] = seconds_of(run, counts[name]) / counts[name]
    return times


def within(limit: float, function: Callable[[], Any]) -> Any:
    """What `function` returns, or None after `limit` seconds.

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
