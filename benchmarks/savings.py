"""Paths that spare work, each beside the plain way to the same numbers."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastgamp as fg

from . import peers, study
from .peers import Run
from .problems import ALGORITHM_1, Problem, generate, genotypes, plink_files
from .timing import alternate


def _iterations(problem: Problem, threads: int) -> Run:
    return functools.partial(problem.iterate, threads=threads, **ALGORITHM_1)


def _compact(matrix: str, threads: int) -> tuple[Run, Run]:
    problem = generate(matrix)
    return _iterations(problem.prepared(threads), threads), peers.numpy(problem, "vector")


def _eight(matrix: str, threads: int) -> tuple[Run, Run]:
    problem = generate(matrix).prepared(threads)
    one = _iterations(problem, threads)
    return _iterations(problem.repeated(8), threads), lambda count: [one(count) for _ in range(8)]


def _plink(people: int, variants: int, threads: int) -> tuple[Run, Run]:
    problem = Problem.on(genotypes(people, variants).astype(float), np.random.default_rng(0), 30)
    packed = fg.read_plink(Path(plink_files(people, variants).name, "study"), threads=threads)
    as_bytes = fg.prepare(problem.A.astype(np.int8, order="C"), threads=threads)
    ours, plain = (_iterations(problem._replace(A=A), threads) for A in (packed, as_bytes))
    return ours, plain


def _product(matrix: str, name: str, threads: int) -> tuple[Run, Run]:
    from fastgamp.matrices import Products  # asv imports this module on old commits too

    A, x, _, noise = generate(matrix)
    products, AT, u = Products(fg.prepare(A, threads=threads)), A.T, noise.y
    ours, plain = {
        "A x": (functools.partial(products.times, x), lambda: A @ x),
        "A^H u": (functools.partial(products.adjoint_times, u), lambda: AT @ u),
        "A^H D A x": (functools.partial(products.normal(u), x), lambda: AT @ (u * (A @ x))),
    }[name]
    return _repeated(ours), _repeated(plain)


def _safeguards(matrix: str, threads: int) -> tuple[Run, Run]:
    iterate = functools.partial(generate(matrix).prepared(threads).iterate, threads=threads)
    return functools.partial(iterate, method="gamp"), functools.partial(iterate, damping=1)


def _repeated(product: Callable[[], np.ndarray]) -> Run:
    return lambda count: [product().size for _ in range(count)]


# For each path: what it is set beside, and a function of the threads that makes the two runs.
SAVINGS: dict[str, tuple[str, Callable[[int], tuple[Run, Run]]]] = {
    **{name: ("SciPy", functools.partial(_compact, name)) for name in ("csr words", "csr one-hot")},
    **{
        f"{name}, csr words": ("SciPy", functools.partial(_product, "csr words", name))
        for name in ("A x", "A^H u", "A^H D A x")
    },
    **{
        f"eight problems, {name}": ("eight solves", functools.partial(_eight, name))
        for name in ("dense 4000x8000", "csr 200kx20k")
    },
    "PLINK 5000x10000": ("int8 array", functools.partial(_plink, 5000, 10_000)),
    **{
        f"automatic damping, {name}": ("damping=1", functools.partial(_safeguards, name))
        for name in ("dense 4000x8000", "csr 50kx100k")
    },
}


def _measure(case: str, threads: int, rounds: int) -> study.Figures:
    beside, contenders = SAVINGS[case]
    ours, plain = contenders(threads)
    times = alternate({"ours": ours, "plain": plain}, rounds)
    speed_up = np.median(times["plain"] / times["ours"])
    return {"seconds": np.median(times["ours"]), "speed-up": {beside: speed_up}}


if __name__ == "__main__":
    study.run(SAVINGS, _measure, threads=2, rounds=5)
