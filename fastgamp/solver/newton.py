"""A run whose means come from Newton's method, and whose variances are GAMP's."""

import numpy as np

from fastgamp.kernels.planes import fill_planes, from_planes
from fastgamp.model.base import Message
from fastgamp.solver.iteration import Iteration, Thetas
from fastgamp.solver.problem import Problem
from fastgamp.solver.proximal import ProximalPoint
from fastgamp.solver.result import State
from fastgamp.solver.run import Snapshot, Step

_HOLD_MEANS = Thetas(s=0.0, x=0.0)
MAX_VARIANCE_STEPS, VARIANCE_TOL = 100, 1e-6

# With as many free entries as rows, the variances have no fixed point, and only grow.
MAX_VARIANCE_GROWTH = 1e6


class NewtonRun:
    """Solves a convex `problem` from `start`. Variances come from `iteration`, when asked for."""

    _saved = ("_method",)

    def __init__(self, problem: Problem, iteration: Iteration, start: State) -> None:
        self.iteration, self._method = iteration, ProximalPoint(problem, start)

    def advance(self) -> Step | None:
        """Take a step. None means that it was not finite."""
        residual = self._method.advance()
        return Step(residual, 1.0, 1.0, 1.0, None) if np.isfinite(residual) else None

    def snapshot(self, best: bool = False) -> Snapshot:
        """The last iterate, since no step leads away from the solution."""
        method, iteration = self._method, self.iteration
        iteration.load(State(x=method.x, x_var=method.least_variances(), s=method.s))
        limit = MAX_VARIANCE_GROWTH * iteration.x_var_sum
        for _ in range(MAX_VARIANCE_STEPS):
            before = iteration.x_var_sum
            iteration.step(_HOLD_MEANS)
            change = abs(iteration.x_var_sum - before)
            if not max(method.residual, VARIANCE_TOL) * before < change < limit:
                break

        # Fields that lead the denoisers back to these very means, whatever the spreads.
        rows, columns = iteration.messages()
        rows = _with_field(rows, method.z + rows.inputs[-1] * method.s)
        held = (method.x == 0) & (columns.outputs()[0][0] == 0)  # these keep GAMP's own
        field = method.subgradient + columns.inputs[-1] * method.x
        columns = _with_field(columns, np.where(held, from_planes(columns.inputs)[0], field))
        return Snapshot(iteration.state(), (rows, columns))


def _with_field(message: Message, field: np.ndarray) -> Message:
    return message._replace(inputs=fill_planes(message.inputs, field, message.inputs[-1]))
