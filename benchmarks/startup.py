"""The first solve in a new process, with and without compiled kernels on disk."""

import os
import statistics
import subprocess
import sys
import tempfile

from . import study
from .timing import seconds_of
from .tracking import Tracked

BARE_NUMBA = "import numba; numba.njit(lambda: None)()"

# The problem is large enough to start the thread pool.
_SOLVE = """
import numpy as np
import fastgamp as fg
A = np.random.default_rng(0).standard_normal((500, 1000))
{convert}
prior = fg.priors.BernoulliGaussian(rate=0.1, var=1)
fg.solve(A, prior, fg.likelihoods.Gaussian(A[:, :50].sum(axis=1), var=0.01), max_iter=5, tol=0)
"""
FIRST_SOLVE = {
    "dense": _SOLVE.format(convert=""),
    "csr": _SOLVE.format(convert="import scipy.sparse; A = scipy.sparse.csr_array(A)"),
}

_EMPTY_CACHE = """
import os, tempfile
cache = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = cache.name
"""


class Start(Tracked):
    params = list(FIRST_SOLVE)
    param_names = ["storage"]

    def setup(self, storage: str) -> None:
        subprocess.run([sys.executable, "-c", FIRST_SOLVE[storage]], check=True)

    def timeraw_empty_cache(self, storage: str) -> tuple[str, str]:
        return FIRST_SOLVE[storage], _EMPTY_CACHE

    def timeraw_filled_cache(self, storage: str) -> str:
        return FIRST_SOLVE[storage]


class BareNumba(Tracked):
    def timeraw_start(self) -> str:
        return BARE_NUMBA


def _process_seconds(code: str, cache: str) -> float:
    """Return the seconds that a new process takes to run `code` with this compile cache."""
    env = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return seconds_of(lambda: subprocess.run([sys.executable, "-c", code], env=env, check=True))


def _measure(storage: str, rounds: int) -> study.Figures:
    solve = FIRST_SOLVE[storage]
    # The first program of each round fills the cache for the second.
    programs = {"empty cache": solve, "filled cache": solve, "Numba alone": BARE_NUMBA}
    times: dict[str, list[float]] = {name: [] for name in programs}
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            for name, code in programs.items():
                times[name].append(_process_seconds(code, cache))
    return {name: statistics.median(seconds) for name, seconds in times.items()}


if __name__ == "__main__":
    study.run(FIRST_SOLVE, _measure, rounds=3)
