"""A method whose means come from Newton's, and whose variances are GAMP's."""

import functools

import numpy as np

from fastgamp.control import tuning
from fastgamp.control.policy import Step
from fastgamp.files.records import Record, Saved
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, KNOWN_MODELS, Method, Need, Snapshot
from fastgamp.methods.convex.proximal import ProximalPoint
from fastgamp.methods.gamp.iteration import Iteration, Thetas
from fastgamp.methods.gamp.method import Gamp
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.vamp import Vamp

_HOLD_MEANS = Thetas(s=0.0, x=0.0)


def _seeks_mode(problem: Problem) -> bool:
    is_the_mean = problem.prior.traits.gaussian and problem.likelihood.traits.gaussian
    return problem.mode == "map" or is_the_mean


class Convex(Method):
    """The proximal point method. The variances are iterated only when they are asked for."""

    name, is_steady, measures = "convex", True, ("newton",)
    needs = (
        Need("a convex prior", lambda problem: problem.prior.traits.convex),
        Need("a convex likelihood", lambda problem: problem.likelihood.traits.convex),
        Need("mode='map', unless both models are Gaussian", _seeks_mode),
        KNOWN_MODELS,
        FREE_DAMPING,
        FREE_STEPS,
    )

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self._problem, self._start = problem, start
        self._proximal = ProximalPoint(problem, start.state)
        if saved:
            self._proximal.point = saved.like("point", self._proximal.point)

    def step(self) -> Step | None:
        residual = self._proximal.advance()
        return Step(residual) if np.isfinite(residual) else None

    def snapshot(self) -> Snapshot:
        point, iteration = self._proximal.point, self._variances
        iteration.go_to(State(x=point.x, x_var=self._proximal.least_variances(), s=point.s))
        limit = tuning.MAX_VARIANCE_GROWTH * iteration.x_var_sum
        for _ in range(tuning.MAX_VARIANCE_STEPS):
            before = iteration.x_var_sum
            iteration.step(_HOLD_MEANS)
            change = abs(iteration.x_var_sum - before)
            if not max(point.residual, tuning.VARIANCE_TOL) * before < change < limit:
                break

        # Fields that lead the denoisers back to these very means, whatever the spreads.
        rows, columns = iteration.messages()
        held = (point.x == 0) & (columns.outputs()[0][0] == 0)  # these keep GAMP's own
        h = np.where(held, columns.field, point.subgradient + columns.spread * point.x)
        messages = rows._replace(field=point.z + rows.spread * point.s), columns._replace(field=h)
        return Snapshot(iteration.iterates(), messages)

    def state(self) -> Record:
        return {"point": self._proximal.point}

    @functools.cached_property
    def _variances(self) -> Iteration:
        form = Vamp if self._problem.rotate else Gamp
        return form.iteration_for(self._problem, self._start, None)
