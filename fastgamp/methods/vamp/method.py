"""The rotated iteration as a method."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastgamp.files.records import Saved
from fastgamp.methods.base import COLUMNS, FREE_DAMPING, FREE_STEPS, Need
from fastgamp.methods.gamp.iteration import Iteration
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.problem import Problem
from fastgamp.methods.start import Start
from fastgamp.methods.vamp.rotated import GaussianNoise, MatchedNoise


class Vamp(Gamp):
    """Unitary AMP: damped GAMP in the basis of A's left singular vectors."""

    name = "vamp"
    needs: ClassVar[Sequence[Need]] = (COLUMNS, FREE_DAMPING, FREE_STEPS)

    @staticmethod
    def iteration_for(problem: Problem, start: Start, saved: Saved | None) -> Iteration:
        if not np.any(problem.A.squares.rows * problem.likelihood.noise().observed):
            return Iteration(problem)  # there is nothing to rotate
        # A run that resumes keeps its form and its basis, whose signs might otherwise change.
        is_exact = problem.likelihood.traits.gaussian and not (saved and "matched" in saved)
        basis = saved["basis"] if saved else None
        return GaussianNoise(problem, basis) if is_exact else MatchedNoise(problem, basis)
