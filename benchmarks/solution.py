"""The time, memory, iterations and error of whole solves with default options."""

import fastgamp as fg

from .memory import peak_allocated_bytes
from .problems import generate, sizes, stored_bytes
from .tracking import Tracked


class Solution(Tracked):
    params = sizes("dense 4000x8000", "csr 50kx100k")
    param_names = ["matrix"]

    def setup(self, matrix: str) -> None:
        self.problem = generate(matrix)
        self.problem.solve(max_iter=1, tol=0)

    def time_prepare(self, matrix: str) -> None:
        fg.prepare(self.problem.A)

    def time_solve(self, matrix: str) -> None:
        self.problem.solve()

    def track_iterations(self, matrix: str) -> int:
        return self.problem.solve().n_iter

    def track_relative_error(self, matrix: str) -> float:
        return self.problem.error(self.problem.solve().x)

    def track_extra_memory_over_matrix(self, matrix: str) -> float:
        return peak_allocated_bytes(self.problem.solve) / stored_bytes(self.problem.A)
