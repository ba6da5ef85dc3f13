"""Newton's step: minimise the smooth terms' quadratic model plus the kinks, then search."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fastgamp.common import Pair
from fastgamp.gaussian import GaussianSystem, IterativeSystem
from fastgamp.gaussian.iterative import MAX_ROUGH_STEPS
from fastgamp.linalg.krylov import dot, squared_norm
from fastgamp.methods.convex import faces
from fastgamp.methods.convex.algebra import Algebra
from fastgamp.methods.convex.fit import Fit, Fitter
from fastgamp.methods.convex.hessians import EXACT_GAIN, NEWTON_GAIN
from fastgamp.methods.convex.lines import Line, step_length
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point
from fastgamp.methods.problem import Problem

# A step may go this much further to be the last, and aims below tol.
STRETCH = 0.3
MARGIN = 0.7
# Far from the optimum, a logistic loss has much less curvature than at 0.
LONGEST_STEP = 4.0
# A working set may double, and from nothing it needs a start.
MIN_NEWCOMERS = 50
# The curvature off the kinks, over that on them.
FIRST_DAMPING = 0.01
DAMPING_FALL = 4.0


@dataclass
class Memory:
    """What one step leaves to the next, beside the point. A checkpoint holds these names."""

    direction: np.ndarray  # of conjugate gradients, which go on if the model is the objective
    effort: int = 0  # the most passes that one model has taken
    damping: float = FIRST_DAMPING


class Newton:
    """Steps on `objective`, with whatever `smoothing` it is given."""

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self._objective, self._fitter = objective, Fitter(problem, objective)
        self._algebra, self.products = (
            Algebra(problem, objective, self._fitter),
            self._fitter.products,
        )
        is_plain = not (objective.has_kinks or objective.is_smoothed)
        self.is_linear = objective.is_quadratic and is_plain
        self._system: GaussianSystem | None = None
        self.memory = Memory(np.zeros(len(objective.squares) * self.is_linear, self.products.dtype))

    def point_at(self, x: np.ndarray, smoothing: Smoothing, z: np.ndarray | None = None) -> Point:
        """`z` spares the product with A."""
        return self._point(x, smoothing, self._fitter.at(x, smoothing, self.memory.damping, z))

    def step(self, point: Point, smoothing: Smoothing, needed: float = 0.0) -> Point:
        """The next point. The run will stop if the imbalance is cut to the share `needed`.

        If the problem is linear, only the point's x and gradient may be new.
        """
        target, gradient = self._algebra.led(point, partial(self._minimum, point, needed))
        if target is None:
            return point
        if gradient is not None:
            return point.moved(target, gradient, self._objective)
        if self._objective.is_quadratic:
            return self.point_at(target, smoothing)
        return self._search(point, target, smoothing)

    def _minimum(self, point: Point, needed: float) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The model's, unless the point is there; and the gradient, if that came with it."""
        if not point.imbalance.any():
            return None, None
        if self._objective.has_kinks:
            return self._on_working_set(point, needed), None
        system = self._system_at(point)
        if not isinstance(system, IterativeSystem):
            return point.x - system.solve(point.gradient), None
        target, gradient = self._iterate(system, point, needed)
        return target, gradient if self.is_linear else None

    def _point(self, x: np.ndarray, smoothing: Smoothing, fit: Fit) -> Point:
        columns = self._objective.columns(x, smoothing)
        return Point.of(x, fit, columns, self._objective, self.memory.damping)

    def _system_at(self, point: Point) -> GaussianSystem:
        """Return the Hessian. A linear problem keeps its own, until another kind is cheaper."""
        system, effort = self._system, self.memory.effort
        is_cheapest = type(system) is self._algebra.cheapest_system(effort)
        if system is None or not (self.is_linear and is_cheapest):
            self._system = system = self._algebra.system(point, effort)
        return system

    def _iterate(self, system: IterativeSystem, point: Point, needed: float) -> Pair:
        """Conjugate gradients on the model: where they end, and its gradient there."""
        memory, objective = self.memory, self._objective
        iteration = system.iterate(-point.gradient, memory.direction)
        gain = EXACT_GAIN if self.is_linear else NEWTON_GAIN
        goal = _aim(gain, needed) ** 2 * iteration.sizes[0]
        if objective.has_flats:  # chasing rounding errors would fill A's null space
            goal = max(goal, point.rounding(objective))
        iteration.run([goal], MAX_ROUGH_STEPS)
        if self.is_linear:
            memory.direction, memory.effort = iteration.direction, memory.effort + iteration.steps
        memory.effort = max(memory.effort, iteration.steps)
        return point.x + iteration.x, -iteration.residual

    def _on_working_set(self, point: Point, needed: float) -> np.ndarray:
        """The model's minimum over the entries off their kinks, and as many of the worst held."""
        kinks, x = self._objective.kinks, point.x.copy()
        is_held = kinks.holds(x)
        eager = np.flatnonzero(is_held & (point.imbalance != 0))
        room = max(MIN_NEWCOMERS, len(x) - int(np.count_nonzero(is_held)))
        if len(eager) > room:
            urge = kinks.pooled(np.abs(point.imbalance) ** 2 / point.diagonal)[eager]
            eager = eager[np.argpartition(urge, -room)[-room:]]
        is_held[eager] = False

        own = np.flatnonzero(kinks.pooled(~is_held))
        hessian = self._algebra.hessian(point, self.memory.effort, own)
        imbalance = point.imbalance[own]
        goal = _aim(hessian.gain, needed) ** 2 * dot(imbalance, imbalance / point.diagonal[own])
        goal = max(goal, point.rounding(self._objective))
        x[own] = faces.minimise(hessian, kinks.of(own), x[own], point.gradient[own], goal)
        self.memory.effort = max(self.memory.effort, hessian.effort)
        return x

    def _search(self, point: Point, target: np.ndarray, smoothing: Smoothing) -> Point:
        objective, memory, dx = self._objective, self.memory, target - point.x
        line = Line(objective, self.products, point.x, point.z, dx)
        first = objective.shared(dot(point.gradient, dx) + line.kink_slope(0.0))
        longest = 1.0 if objective.has_kinks or objective.is_smoothed else LONGEST_STEP
        length = step_length(partial(line.slope, smoothing), first, longest)
        # Off its kinks an envelope has no curvature, so a short step asks for more damping.
        change = 1 / DAMPING_FALL if length >= 1 else min(0.5 / (length or 1e-9), 100)
        memory.damping = min(max(change * memory.damping, objective.eps), 1.0)

        x = target if length == 1 else point.x + length * dx
        if line.last and line.last[0] == length and not objective.is_smoothed:
            _, z, rows = line.last
            # A sum keeps the rounding errors of its terms, so it serves only while z is growing.
            if objective.total(squared_norm(z) - squared_norm(point.z)) > 0:
                return self._point(x, smoothing, self._fitter.with_slopes(z, rows, memory.damping))
        return self.point_at(x, smoothing)


def _aim(usual: float, needed: float) -> float:
    """The gain to ask of one model. Near the end, just enough to make it the last."""
    return min(needed * MARGIN, MARGIN) if needed > usual * STRETCH else usual
