"""The cost of one iteration."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import fastgamp as fg

from . import internals, peers
from .problems import (
    ALGORITHM_1,
    RATE,
    generate,
    generate_prepared,
    plink_files,
    sizes,
    unless_small,
)
from .tracking import THREADS, Tracked, skipped_without

STEPSIZES = ["vector", "scalar"]


class _Stepped(Tracked):
    """The base of benchmarks whose `setup` makes a solver."""

    solver: fg.Solver
    # On a shared machine these times vary by nearly as much as a regression that matters.
    rounds = 16

    def time_ten_steps(self, *params: object) -> None:
        for _ in range(10):
            self.solver.step()

    def teardown(self, *params: object) -> None:
        if self.solver.status == "diverged":
            raise RuntimeError("a diverged solver skips its steps, so the time means nothing")


class Iteration(_Stepped):
    """The default solver, by shape, stepsize, type and threads."""

    params = (
        sizes(
            "dense 4000x8000", "dense 1000x40000", "dense 40000x1000", "csr 50kx100k", "csr 1Mx2M"
        ),
        STEPSIZES,
        ["float64", "float32", "complex128"],
        THREADS,
    )
    param_names = ["matrix", "stepsize", "dtype", "threads"]

    def setup(self, matrix: str, stepsize: Any, dtype: str, threads: int) -> None:
        A, _, prior, likelihood = generate_prepared(matrix, dtype, threads)
        self.solver = fg.Solver(A, prior, likelihood, stepsize=stepsize, tol=0, threads=threads)
        self.solver.step()


class Layouts(_Stepped):
    """The paper's algorithms on each sparse layout, and at ten times the rows."""

    matrices = sizes(
        "csr words",
        "csr one-hot",
        "csr 200kx20k",
        "csr 50kx100k",
        "csr 500kx100k",
        "csr 500kx1M",
        "csr power-law",
    )
    params = (matrices, STEPSIZES, THREADS)
    param_names = ["matrix", "stepsize", "threads"]

    def setup(self, matrix: str, stepsize: Any, threads: int) -> None:
        A, _, prior, likelihood = generate_prepared(matrix, "float64", threads)
        self.solver = fg.Solver(
            A, prior, likelihood, stepsize=stepsize, threads=threads, **ALGORITHM_1
        )
        self.solver.step()


class EightProblems(_Stepped):
    """Algorithm 1 on eight columns of y, which share each pass over A."""

    params = (sizes("dense 4000x8000", "csr 200kx20k", "csr words"), THREADS)
    param_names = ["matrix", "threads"]

    def setup(self, matrix: str, threads: int) -> None:
        problem = generate_prepared(matrix, "float64", threads)
        with skipped_without(ValueError):
            A, _, prior, likelihood = problem.repeated(8)
        self.solver = fg.Solver(A, prior, likelihood, threads=threads, **ALGORITHM_1)
        self.solver.step()


class Genotypes(_Stepped):
    """Algorithm 1 on packed genotypes, with twice as many variants as people."""

    params = [400, *unless_small(5000)]
    param_names = ["people"]

    def setup(self, people: int) -> None:
        with skipped_without(AttributeError):
            read = fg.read_plink
        y = np.random.default_rng(0).standard_normal(people)
        prior = fg.priors.BernoulliGaussian(rate=RATE, var=1)
        likelihood = fg.likelihoods.Gaussian(y, var=1)
        A = read(Path(plink_files(people, 2 * people).name, "study"))
        self.solver = fg.Solver(A, prior, likelihood, **ALGORITHM_1)
        self.solver.step()


class SingleProducts(Tracked):
    params = (sizes("dense 4000x8000", "csr words", "csr one-hot"), ["A x", "A^H u", "A^H D A x"])
    param_names = ["matrix", "product"]

    def setup(self, matrix: str, product: str) -> None:
        A, x, _, noise = generate_prepared(matrix)
        with skipped_without(ImportError, AttributeError):
            products = internals.products(A)
            calls: dict[str, tuple[Callable[..., object], np.ndarray]] = {
                "A x": (products.times, x),
                "A^H u": (products.adjoint_times, noise.y),
                "A^H D A x": (products.normal(noise.y**2), x),
            }
            self.function, self.vector = calls[product]
        self.function(self.vector)

    def time_ten_products(self, *params: object) -> None:
        for _ in range(10):
            self.function(self.vector)


class BesideNumPy(Tracked):
    """The same iteration by fastgamp and by NumPy or SciPy, with S stored."""

    params = (sizes("dense 4000x8000", "csr 50kx100k"), STEPSIZES, ["fastgamp", "numpy"])
    param_names = ["matrix", "stepsize", "library"]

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
