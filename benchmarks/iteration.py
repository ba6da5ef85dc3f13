"""The cost of one iteration."""

import timeit
from typing import Any

import fastgamp as fg

from . import peers
from .problems import generate, sizes

STEPSIZES = ["vector", "scalar"]


class Iteration:
    params = (
        sizes(
            "dense 4000x8000", "dense 1000x40000", "dense 40000x1000", "csr 50kx100k", "csr 1Mx2M"
        ),
        STEPSIZES,
        ["float64", "float32", "complex128"],
        [1, 2],
    )
    param_names = ["matrix", "stepsize", "dtype", "threads"]
    repeat, rounds = 3, 1

    def setup(self, matrix: str, stepsize: Any, dtype: str, threads: int) -> None:
        A, _, prior, likelihood = generate(matrix, dtype)
        self.solver = fg.Solver(A, prior, likelihood, stepsize=stepsize, tol=0, threads=threads)
        self.solver.step()

    def time_step(self, *params: object) -> None:
        self.solver.step()

    def teardown(self, *params: object) -> None:
        if self.solver.status == "diverged":
            raise RuntimeError("a diverged solver skips its steps, so the time means nothing")


class BesideNumPy:
    """The same iteration by fastgamp and by NumPy or SciPy, with S stored."""

    params = (sizes("dense 4000x8000", "csr 50kx100k"), STEPSIZES, ["fastgamp", "numpy"])
    param_names = ["matrix", "stepsize", "library"]
    repeat, rounds = 3, 2

    def setup(self, matrix: str, stepsize: str, library: str) -> None:
        problem = generate(matrix)
        if library == "numpy":
            self.run = peers.numpy(problem, stepsize)
        else:
            problem = problem.prepared()
            self.run = lambda count: problem.solve(stepsize=stepsize, max_iter=count, tol=0)
        self.run(1)

    def time_ten_iterations(self, *params: object) -> None:
        self.run(10)


class PerEntry:
    """Time for each stored entry, which should stay level as matrices grow."""

    params = sizes(
        "dense 4000x8000",
        "csr 200kx20k",
        "csr 50kx100k",
        "csr 500kx100k",
        "csr 500kx1M",
        "csr 1Mx2M",
        "csr power-law",
    )
    param_names = ["matrix"]
    unit = "ns"

    def track_nanoseconds(self, matrix: str) -> float:
        A, _, prior, likelihood = generate(matrix)
        solver = fg.Solver(A, prior, likelihood, tol=0)
        return 1e9 * min(timeit.repeat(solver.step, number=1, repeat=10)) / A.size
