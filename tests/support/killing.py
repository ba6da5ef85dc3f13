"""Kills each method's run at random moments.

Run it as ``python -m tests.support.killing FOLDER BLOWS [SEED]``.
"""

import os
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import fastgamp as fg
from tests.support.scenarios import SAMPLED_SCENARIOS, SCENARIOS

STEPS = 60


def shrink(r, r_var):
    return r / (1 + 99 * r_var)


RUNS = {
    "gamp": SCENARIOS["centring"],
    "bp": SCENARIOS["short rows"],
    "vamp": SCENARIOS["rotation"],
    "ep": SCENARIOS["rotation"],
    "evidence": SCENARIOS["evidence"],
    "convex": SCENARIOS["newton"],
    "proximal": SCENARIOS["newton"]._replace(A=SCENARIOS["scalar"].A, prior=shrink),
    "pdhg": SCENARIOS["newton"],
    "gibbs": SAMPLED_SCENARIOS["sampling"],
}


def run_until(blow, seconds, solve):
    """Whether the blow came before the run's end."""
    if not (child := os.fork()):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            solve()
            os._exit(0)
        finally:
            os._exit(1 if sys.exc_info()[0] is KeyboardInterrupt else 2)
    time.sleep(seconds)
    os.kill(child, blow)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, 1, -signal.SIGKILL)
    return code != 0


def survive(method, folder, blows, rng):
    def solve(**options):
        return RUNS[method].solve(method=method, tol=0, max_iter=STEPS, **options)

    def timed(name):
        start = time.perf_counter()
        solve(checkpoint=folder / f"{method}.{name}", checkpoint_every=3)
        return time.perf_counter() - start

    expected, length, landed, turn = solve(), min(map(timed, "abc")), 0, 0  # the first may compile
    while landed < blows:
        options = {"checkpoint": folder / f"{method}{(turn := turn + 1)}", "checkpoint_every": 3}
        for blow in (signal.SIGKILL, signal.SIGINT):
            landed += run_until(blow, length * rng.uniform(0.2, 0.7), lambda o=options: solve(**o))
        found = solve(**options)
        for name in ("x", "x_var", "z", "z_var"):
            np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
        np.testing.assert_array_equal(found.history.residual, expected.history.residual)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fg.AccuracyWarning)
    folder, blows, *seed = sys.argv[1:]
    for method in RUNS:
        survive(method, Path(folder), int(blows), np.random.default_rng([0, *map(int, seed)]))
        print(method, flush=True)
