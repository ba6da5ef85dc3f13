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
ROUNDS = 7
CALLS_PER_ROUND = 10


def _seconds(comm: Any, work: Callable[[], object] | None) -> float:
    """Return the time of one call on the slowest rank. A rank with no work sleeps, not spins."""
    comm.Barrier()
    start = time.perf_counter()
    if work is not None:
        for _ in range(CALLS_PER_ROUND):
            work()
    seconds = (time.perf_counter() - start) / CALLS_PER_ROUND
    finished = comm.Ibarrier()
    while not finished.Test():
        time.sleep(0.01)
    return max(comm.allgather(seconds))


def _measure(name: str) -> study.Figures:
    from fastgamp.mpi import MPI, distribute

    comm = MPI.COMM_WORLD
    problem = generate(name)
    m, n = problem.A.shape

    def stepper(A: Any, rows: slice) -> Callable[[], float]:
        noise = fg.likelihoods.Gaussian(problem.likelihood.y[rows], var=problem.likelihood.var)
        return fg.Solver(A, problem.prior, noise, damping=0.5, tol=0, threads=1).step

    local_rows = slice(m * comm.rank // comm.size, m * (comm.rank + 1) // comm.size)
    distributed = distribute(problem.A[local_rows])
    sums = np.zeros(2 * n)

    def exchange_sums() -> None:
        distributed.team.shared(distributed.team.total(sums))

    is_first = comm.rank == 0
    tasks = {
        "one rank": stepper(problem.A, slice(None)) if is_first else None,
        "all ranks": stepper(distributed, local_rows),
        # With a single row, only the columns' work is left.
        "columns": stepper(problem.A[:1], slice(1)) if is_first else None,
        "exchange": exchange_sums,
    }
    for work in tasks.values():  # The first round compiles, and is not counted.
        _seconds(comm, work)
    rounds = [{task: _seconds(comm, work) for task, work in tasks.items()} for _ in range(ROUNDS)]
    median = {task: statistics.median(times[task] for times in rounds) for task in tasks}
    speed_up = statistics.median(times["one rank"] / times["all ranks"] for times in rounds)
    rows_seconds = median["one rank"] - median["columns"]
    return {
        "seconds": median["all ranks"],
        "speed-up": {"one rank": speed_up},
        "model": rows_seconds / comm.size + median["columns"] + median["exchange"],
        "nanoseconds": {  # These are the terms of the manual's cost model.
            "a": 1e9 * rows_seconds / problem.A.nnz,
            "b": 1e9 * median["columns"] / n,
            "c": 1e9 * median["exchange"] / n,
        },
    }


if __name__ == "__main__":
    from fastgamp.mpi import MPI

    study.run(CASES, _measure, is_silent=MPI.COMM_WORLD.rank > 0)
