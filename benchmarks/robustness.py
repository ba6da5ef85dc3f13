"""Whether default options converge, and what their safety costs."""

from typing import Any

import fastgamp as fg

from .hard_matrices import FAMILIES, MARGIN_DB, excess_db, hard_problem, with_signs_only
from .problems import SMALL_ONLY, Problem, generate, generate_prepared, sizes
from .recovery import quietly
from .tracking import Tracked


def _quietly(problem: Problem, **options: Any) -> fg.Result:
    return quietly(problem.A, problem.prior, problem.likelihood, **options)


class HardMatrices(Tracked):
    params = [0] if SMALL_ONLY else [0, 1, 2]
    param_names = ["seed"]

    def setup(self, seed: int) -> None:
        size = (150, 250) if SMALL_ONLY else (600, 1000)
        self.problems = [hard_problem(family, seed, *size) for family in FAMILIES]

    def track_unsolved(self, seed: int) -> int:
        return sum(excess_db(p, _quietly(p).x) > MARGIN_DB for p in self.problems)

    def track_doubted(self, seed: int) -> int:
        return sum((getattr(_quietly(p), "misfit", None) or 0) > 1.25 for p in self.problems)

    def track_worst_probit_relative_error(self, seed: int) -> float:
        return max(p.error(_quietly(with_signs_only(p)).x) for p in self.problems)


class VerySparse(Tracked):
    params = sizes("csr 20kx40k", "csr 20kx40k 0/1", "csr 20kx40k thin")[1:]
    param_names = ["matrix"]

    def setup(self, matrix: str) -> None:
        self.problem = generate(matrix, snr_db=20)

    def track_iterations(self, matrix: str) -> int:
        return _quietly(self.problem, tol=1e-5).n_iter

    def track_relative_error(self, matrix: str) -> float:
        return self.problem.error(_quietly(self.problem, tol=1e-5).x)


class CostOfSafety(Tracked):
    params = (sizes("dense 4000x8000", "csr 50kx100k"), ["auto", 1])
    param_names = ["matrix", "damping"]

    def setup(self, matrix: str, damping: Any) -> None:
        self.problem = generate_prepared(matrix)
        self.problem.solve(max_iter=1, tol=0)

    def time_solve(self, matrix: str, damping: Any) -> None:
        _quietly(self.problem, damping=damping, tol=1e-4, max_iter=200)
