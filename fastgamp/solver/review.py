"""The last step of a run: make its variances exact if that is cheap, or else get them checked."""

import contextlib
import weakref
from functools import partial

from fastgamp.linalg import blas
from fastgamp.matrices import Meter
from fastgamp.methods import Messages, Problem, Snapshot
from fastgamp.methods.base import Finished
from fastgamp.methods.ep.direct import is_small_gaussian, with_exact_spreads
from fastgamp.methods.gamp.centred import is_centred
from fastgamp.solver.marginals import score_scale
from fastgamp.solver.variance_check import Crowding, VarianceCheck, View, glance, is_uneven


class Review:
    """One serves all the problems that share the matrix, as it was `given`."""

    def __init__(self, given: object, problem: Problem, method: object) -> None:
        self._A, self._may_factorise = problem.A.single, method in ("auto", "convex")
        self._has_variances = not problem.steps.are_fixed and method != "pdhg"
        self._has_variances &= problem.likelihood.traits.separable
        self._view = View(is_centred(problem), problem.steps.rows is None)
        self._glance: Crowding | None = None
        self._given = None
        if problem.A.team.size == 1:  # or a later look at it would wait for all processes
            with contextlib.suppress(TypeError):
                self._given = weakref.ref(given)

    def audit(self) -> VarianceCheck:
        """That of an iterate which has not been reviewed."""
        return VarianceCheck(self._given, self._A, self._view, self._has_variances)

    def __call__(
        self, problem: Problem, snapshot: Snapshot, has_converged: bool
    ) -> tuple[Snapshot, VarianceCheck]:
        """The snapshot to report, and its audit, which is complete once that has its messages."""
        audit = self.audit()
        examined = partial(self._examined, problem, audit, has_converged)
        if finish := snapshot.finish:

            def finish_examined(meter: Meter) -> Finished:
                finished = finish(meter)
                return finished._replace(messages=examined(finished.messages, meter))

            return snapshot._replace(finish=finish_examined), audit
        messages = snapshot.messages and examined(snapshot.messages, problem.meter)
        return snapshot._replace(messages=messages), audit

    def _examined(
        self,
        problem: Problem,
        audit: VarianceCheck,
        has_converged: bool,
        messages: Messages,
        meter: Meter,
    ) -> Messages:
        A = self._A
        if has_converged and self._may_factorise and is_small_gaussian(problem):
            meter.sweeps += 1
            with blas.limited(problem.threads):
                exact = with_exact_spreads(A, messages)
            if exact:
                audit.is_exact = True
                return exact
        # Uneven columns are seldom independent. If A is gone before its check, a warning will do.
        is_due = (has_converged or A.team.size > 1) and audit.has_variances
        if is_due and not (self._given is not None and is_uneven(A)):
            audit.glance = self._glance = self._glance or glance(A, self._view, meter)
        if A.team.size > 1 and problem.mode == "map":
            audit.score_scale = score_scale(messages[0], A.team)
        return messages
