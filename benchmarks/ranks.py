"""Two single-threaded ranks against one, by ``mpiexec -n 2 python -m benchmarks.ranks``."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import fastgamp as fg

from . import study
from .problems import generate

CASES = ["csr 500kx100k", "csr 200kx20k", "csr 500kx1M"]
ROUNDS, STEPS = 7, 10


def _seconds(comm: Any, work: Callable[[], object] | None) -> float:
    """The time of one call on the slowest rank. A rank with no work sleeps, so as not to spin."""
    comm.Barrier()
    start = time.perf_counter()
    for _ in range(STEPS if work else 0):
        work()  # type: ignore[misc]
    seconds, finished = (time.perf_counter() - start) / STEPS, comm.Ibarrier()
    while not finished.Test():
        time.sleep(0.01)
    return max(comm.allgather(seconds))


def _measure(name: str) -> study.Figures:
    from fastgamp.mpi import MPI, distribute

    comm = MPI.COMM_WORLD
    problem = generate(name)
    (m, n), y, var = problem.A.shape, problem.likelihood.y, problem.likelihood.var

    def stepper(A: Any, rows: slice) -> Callable[[], float]:
        noise = fg.likelihoods.Gaussian(y[rows], var=var)
        return fg.Solver(A, problem.prior, noise, damping=0.5, tol=0, threads=1).step

    own = slice(m * comm.rank // comm.size, m * (comm.rank + 1) // comm.size)
    shared, sums = distribute(problem.A[own]), np.zeros(2 * n)
    tasks = [
        None if comm.rank else stepper(problem.A, slice(None)),
        stepper(shared, own),
        None if comm.rank else stepper(problem.A[:1], slice(1)),  # the columns' work alone
        lambda: shared.team.shared(shared.team.total(sums)),
    ]
    rounds = [[_seconds(comm, task) for task in tasks] for _ in range(ROUNDS + 1)][1:]
    one, several, columns, exchange = (statistics.median(t) for t in zip(*rounds, strict=True))
    return {
        "seconds": several,
        "speed-up": {"one rank": statistics.median(times[0] / times[1] for times in rounds)},
        "model": (one - columns) / comm.size + columns + exchange,
        "nanoseconds": {
            "a": 1e9 * (one - columns) / problem.A.nnz,
            "b": 1e9 * columns / n,
            "c": 1e9 * exchange / n,
        },
    }


if __name__ == "__main__":
    from fastgamp.mpi import MPI  # asv imports this module, also where there is no MPI

    study.run(CASES, _measure, is_silent=MPI.COMM_WORLD.rank > 0)
