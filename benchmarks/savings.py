"""Paths that spare work, each beside the plain way to the same numbers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fastgamp as fg

from . import internals, peers, study
from .peers import Run
from .problems import ALGORITHM_1, Problem, generate, genotypes, plink_files
from .timing import alternate


class Pair(NamedTuple):
    """A special path, and the plain way to the same numbers with that way's name."""

    ours: Run
    plain: Run
    plain_name: str


def _algorithm_1(problem: Problem, threads: int) -> Run:
    return partial(problem.iterate, threads=threads, **ALGORITHM_1)


def _repeatedly(function: Callable[[], object]) -> Run:
    def run(count: int) -> None:
        for _ in range(count):
            function()

    return run


def _compact_layout(matrix: str, threads: int) -> Pair:
    problem = generate(matrix)
    ours = _algorithm_1(problem.prepared(threads), threads)
    return Pair(ours, peers.numpy(problem, "vector"), "SciPy")


def _single_product(matrix: str, product: str, threads: int) -> Pair:
    A, x, _, noise = generate(matrix)
    AT = A.T
    u = noise.y
    products = internals.products(fg.prepare(A, threads=threads))
    ours, plain = {
        "A x": (partial(products.times, x), lambda: A @ x),
        "A^H u": (partial(products.adjoint_times, u), lambda: AT @ u),
        "A^H D A x": (partial(products.normal(u), x), lambda: AT @ (u * (A @ x))),
    }[product]
    return Pair(_repeatedly(ours), _repeatedly(plain), "SciPy")


def _eight_problems(matrix: str, threads: int) -> Pair:
    problem = generate(matrix).prepared(threads)
    solve_one = _algorithm_1(problem, threads)

    def one_by_one(count: int) -> None:
        for _ in range(8):
            solve_one(count)

    return Pair(_algorithm_1(problem.repeated(8), threads), one_by_one, "eight solves")


def _packed_genotypes(people: int, variants: int, threads: int) -> Pair:
    counts = genotypes(people, variants).astype(float)
    problem = Problem.on(counts, np.random.default_rng(0), snr_db=30)
    packed = fg.read_plink(Path(plink_files(people, variants).name, "study"), threads=threads)
    as_bytes = fg.prepare(counts.astype(np.int8, order="C"), threads=threads)
    ours = _algorithm_1(problem._replace(A=packed), threads)
    plain = _algorithm_1(problem._replace(A=as_bytes), threads)
    return Pair(ours, plain, "int8 array")


def _automatic_damping(matrix: str, threads: int) -> Pair:
    problem = generate(matrix).prepared(threads)
    ours = partial(problem.iterate, threads=threads, method="gamp")
    plain = partial(problem.iterate, threads=threads, damping=1)
    return Pair(ours, plain, "damping=1")


# Each case makes its pair of runs, given the number of threads.
SAVINGS: dict[str, Callable[[int], Pair]] = {
    "csr words": partial(_compact_layout, "csr words"),
    "csr one-hot": partial(_compact_layout, "csr one-hot"),
    "A x, csr words": partial(_single_product, "csr words", "A x"),
    "A^H u, csr words": partial(_single_product, "csr words", "A^H u"),
    "A^H D A x, csr words": partial(_single_product, "csr words", "A^H D A x"),
    "eight problems, dense 4000x8000": partial(_eight_problems, "dense 4000x8000"),
    "eight problems, csr 200kx20k": partial(_eight_problems, "csr 200kx20k"),
    "PLINK 5000x10000": partial(_packed_genotypes, 5000, 10_000),
    "automatic damping, dense 4000x8000": partial(_automatic_damping, "dense 4000x8000"),
    "automatic damping, csr 50kx100k": partial(_automatic_damping, "csr 50kx100k"),
}


def _measure(case: str, threads: int, rounds: int) -> study.Figures:
    pair = SAVINGS[case](threads)
    times = alternate({"ours": pair.ours, "plain": pair.plain}, rounds)
    speed_up = np.median(times["plain"] / times["ours"])
    return {"seconds": np.median(times["ours"]), "speed-up": {pair.plain_name: speed_up}}


if __name__ == "__main__":
    study.run(SAVINGS, _measure, threads=2, rounds=5)
