"""Decides where a result's variances come from, when one of them is first read.

By default they are the run's own if those pass the check, and else a posterior's. If the caller has
chosen the approximation, they are its own, and the check only decides whether to warn.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from fastgamp.linalg import blas
from fastgamp.methods.base import GivenModels
from fastgamp.posteriors.figures import Figures
from fastgamp.posteriors.job import Job
from fastgamp.solver.held import HeldProblem

if TYPE_CHECKING:
    from fastgamp.solver.result import Result


@dataclass(eq=False, kw_only=True)
class Uncertainty:
    """What one result needs for its variances, and what has been found out about them.

    Attributes
    ----------
    held : HeldProblem, optional
        It is let go once it has served.
    is_automatic : bool
        Whether better variances may replace the run's own.
    objection : str, optional
        Why the run's own are known not to hold.
    score_scale : float, optional
        That over the rows of all processes, if there are several.
    """

    given_models: GivenModels | None = None
    held: HeldProblem | None = None
    is_automatic: bool = False
    objection: str | None = None
    score_scale: float | None = None
    _figures: Figures | None = None

    def figures(self, result: "Result") -> Figures:
        """Return the figures that the result reports."""
        from fastgamp.solver import posterior  # late, since a posterior may solve again

        if self._figures is None:
            job = self._job() if self.is_automatic else None
            if job is None:  # unless another thread has just let go of the problem
                return self._figures or Figures(posterior.messages_of(result))
            with blas.limited(job.threads):
                self._figures = posterior.figures_of(job, result)
            self.held = None
        return self._figures

    def doubt(self, result: "Result") -> str | None:
        """Return why the figures should not be trusted, or None if nothing speaks against them."""
        from fastgamp.solver import trust

        try:
            job = self._job()
        except ValueError:  # the caller has changed the matrix since, so nothing can be checked
            job = None
        if job is not None:
            with blas.limited(job.threads):
                self.objection = trust.objection_to(job, result)
        self.held = None
        return self.objection

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"held": None}

    def _job(self) -> Job | None:
        problem = self.held.restored() if self.held else None
        if problem is None:
            return None
        return Job(
            problem.A,
            problem.layout,
            problem.threads,
            seed=0,
            effort=1.0,
            progress=None,
            rotate=problem.rotate,
            is_brief=True,
        )
