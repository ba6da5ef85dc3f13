"""Whether default options converge, and what their safety costs."""

from typing import Any

from .hard_matrices import FAMILIES, MARGIN_DB, excess_db, hard_problem, with_signs_only
from .problems import SMALL_ONLY, generate, generate_prepared, sizes, unless_small
from .tracking import Tracked

# A result whose misfit is above this counts as doubted.
MAX_MISFIT = 1.25


class HardMatrices(Tracked):
    params = [0] if SMALL_ONLY else [0, 1, 2]
    param_names = ["seed"]

    def setup(self, seed: int) -> None:
        size = (150, 250) if SMALL_ONLY else (600, 1000)
        self.problems = [hard_problem(family, seed, *size) for family in FAMILIES]

    def track_unsolved(self, seed: int) -> int:
        excesses = [excess_db(problem, problem.solve_quietly().x) for problem in self.problems]
        return sum(excess > MARGIN_DB for excess in excesses)

    def track_doubted(self, seed: int) -> int:
        results = (problem.solve_quietly() for problem in self.problems)
        misfits = [getattr(result, "misfit", None) for result in results]  # Old commits have none.
        return sum(misfit is not None and misfit > MAX_MISFIT for misfit in misfits)

    def track_worst_probit_relative_error(self, seed: int) -> float:
        problems = [with_signs_only(problem) for problem in self.problems]
        return max(problem.error(problem.solve_quietly().x) for problem in problems)


class VerySparse(Tracked):
    params = ["csr 2kx4k", *unless_small("csr 20kx40k", "csr 20kx40k 0/1", "csr 20kx40k thin")]
    param_names = ["matrix"]

    def setup(self, matrix: str) -> None:
        self.problem = generate(matrix, snr_db=20)

    def track_iterations(self, matrix: str) -> int:
        return self.problem.solve_quietly(tol=1e-5).n_iter

    def track_relative_error(self, matrix: str) -> float:
        return self.problem.error(self.problem.solve_quietly(tol=1e-5).x)


class CostOfSafety(Tracked):
    params = (sizes("dense 4000x8000", "csr 50kx100k"), ["auto", 1])
    param_names = ["matrix", "damping"]

    def setup(self, matrix: str, damping: Any) -> None:
        self.problem = generate_prepared(matrix)
        self.problem.solve(max_iter=1, tol=0)

    def time_solve(self, matrix: str, damping: Any) -> None:
        self.problem.solve_quietly(damping=damping, tol=1e-4, max_iter=200)
