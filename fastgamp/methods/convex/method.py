"""A method whose means come from Newton's, and whose variances are GAMP's."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import EPS
from fastgamp.common.records import Record, Saved
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, KNOWN_MODELS, Method, Need, Snapshot
from fastgamp.methods.convex import real_form
from fastgamp.methods.convex.multipliers import Round, envelope_gap, next_round
from fastgamp.methods.convex.newton import ROUGH_REDUCTION, Memory, Newton
from fastgamp.methods.convex.objective import NO_SMOOTHING, Objective, Smoothing, widened_matrix
from fastgamp.methods.convex.point import Point
from fastgamp.methods.convex.recession import falls_for_ever
from fastgamp.methods.convex.variances import Optimum
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step

# Another method's iterate that is further than this from a fixed point is no better a start.
HANDOVER_RESIDUAL = 0.01
# A subgradient within this many rounding errors is noise, if the steps have stopped shrinking.
NOISE_ROUNDINGS = 100.0
# The variances converge linearly and are only estimates, so they are found no better than this.
VARIANCE_TOL = 1e-6


def _seeks_mode(problem: Problem) -> bool:
    mean_is_mode = problem.prior.traits.gaussian and problem.likelihood.traits.gaussian
    return problem.mode == "map" or mean_is_mode


class _LastStep(NamedTuple):
    """The last step's residual, its relative change of x, and the subgradient that it left.

    A step of refinement leaves nothing but noise, which counts as a subgradient of 0.
    """

    residual: float = math.inf
    move: float = math.inf
    squared_subgradient: float = math.inf

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"residual": self.residual, "move": self.move, "excess": self.squared_subgradient}

    @classmethod
    def from_arrays(cls, saved: Saved) -> "_LastStep":
        """Return the step that `to_arrays` stored."""
        return cls(
            residual=saved.like("residual", 0.0),
            move=saved.like("move", 0.0),
            squared_subgradient=saved.like("excess", 0.0),
        )


class Convex(Method):
    """A step is one of Newton's or, if a model is smoothed, one of the method of multipliers."""

    name = "convex"
    is_steady = True
    measures = ("newton",)
    handover_residual = HANDOVER_RESIDUAL
    needs = (
        Need("a convex prior", lambda problem: problem.prior.traits.convex),
        Need("a convex likelihood", lambda problem: problem.likelihood.traits.convex),
        Need("mode='map', unless both models are Gaussian", _seeks_mode),
        KNOWN_MODELS,
        FREE_DAMPING,
        FREE_STEPS,
    )

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        problem = problem._replace(A=widened_matrix(problem))
        self._is_real_form = real_form.is_needed(problem)
        if self._is_real_form:
            start = real_form.real_start(start, problem.A.shape[1])
            problem = real_form.real_problem(problem)
        self._problem = problem
        self._objective = objective = Objective.of(problem, start)
        self._newton = Newton(objective, problem.products(), memo=problem.memo)
        self._last = _LastStep()
        self._small_move = objective.eps ** (1 / 3)  # the most that rounding errors may excuse
        self._can_refine = objective.eps > EPS and not objective.is_smoothed

        if saved:
            whole_x = saved.like("x", objective.prior_mode)
        else:
            whole_x = start.state.x if start.is_warm else objective.prior_mode
        x = objective.shared(objective.feasible(whole_x))
        smoothing = NO_SMOOTHING
        if objective.is_smoothed:
            smoothing = Smoothing(np.zeros(problem.A.shape[0], x.dtype), np.zeros_like(x))
        if saved and "last" in saved:  # an older checkpoint gives only x
            self._restore(saved, x, smoothing)
        else:
            self._round = Round(self._newton.point_at(x, smoothing), smoothing)

    def _restore(self, saved: Saved, x: np.ndarray, first_smoothing: Smoothing) -> None:
        """Go on at x from what `state` stored."""
        newton = self._newton
        newton.memory = Memory.from_arrays(saved.under("newton"), like=newton.memory)
        self._last = _LastStep.from_arrays(saved.under("last"))
        smoothing = Smoothing.from_arrays(saved.under("smoothing"), like=first_smoothing)
        z = saved.like("z", np.zeros(self._problem.A.shape[0], x.dtype))
        point = newton.point_at(x, smoothing, z)
        # Conjugate gradients leave a gradient and a misfit that x alone does not give to the bit.
        point = point._replace(misfit=saved.like("misfit", 0.0))
        point = point.moved(x, saved.like("gradient", x), self._objective)
        self._round = Round(point, smoothing, saved.like("newton_steps", 0))

    def state(self) -> Record:
        objective = self._objective
        point = self._round.point
        return {
            "x": objective.embed(point.x, objective.prior_mode),
            "z": point.z,
            "gradient": point.gradient,
            "misfit": point.misfit,
            "smoothing": self._round.smoothing.to_arrays(),
            "newton_steps": self._round.newton_steps,
            "last": self._last.to_arrays(),
            "newton": self._newton.memory.to_arrays(),
        }

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        if not self._last.residual:  # another step could only add rounding errors
            return Step(0.0)
        if self._needs_refinement():
            return self._refine()
        objective = self._objective
        last_x = self._round.point.x
        new_round = self._next_round()
        point = new_round.point
        move = objective.relative_size(point.x - last_x, point.x)
        squared_subgradient, move = objective.shared((point.squared_subgradient, move))
        if not math.isfinite(squared_subgradient + move):
            return None

        residual = 0.0
        if self._can_refine or not self._is_at_rounding(point, squared_subgradient, move):
            residual = point.relative_subgradient(objective)
            if objective.has_flats:  # for which a subgradient bounds no distance
                residual = max(residual, move)
        if objective.is_smoothed:
            gap, has_no_optimum = envelope_gap(new_round, objective)
            residual = max(residual, gap)
        else:
            has_no_optimum = falls_for_ever(objective, self._newton.products, point, last_x)
        residual, has_no_optimum = objective.shared((residual, has_no_optimum))
        if has_no_optimum:
            residual = max(residual, 1.0)

        self._round = new_round
        self._last = _LastStep(residual, move, squared_subgradient)
        return Step(residual, has_blown_up=has_no_optimum, has_no_optimum=has_no_optimum)

    def _needs_refinement(self) -> bool:
        """Return True if single precision has left a subgradient that may be mostly noise.

        That says nothing of the error along A's weak directions, and the usual steps miss them.
        """
        if not self._can_refine:
            return False
        noise = NOISE_ROUNDINGS**2 * self._round.point.rounding_floor(self._objective)
        return self._objective.shared(self._last.squared_subgradient <= noise)

    def _refine(self) -> Step | None:
        """Take a step of iterative refinement, whose length measures the error before it."""
        last = self._last
        if not last.move and not last.squared_subgradient:  # refinement has come to nothing
            return Step(last.residual)
        objective = self._objective
        start = self._round.point
        if self._newton.is_linear:  # its gradient may be that of a recurrence
            start = self._newton.point_at(start.x)
        point, move, is_solved = self._newton.refine(start, self._problem.tol)
        if not math.isfinite(move):
            return None
        self._round = Round(point, NO_SMOOTHING)
        residual = max(move, self._small_move)
        if is_solved and not objective.shared(self._leaves_little(start, point)):
            move = math.inf  # it measures only a part of the error
        elif is_solved and move <= self._small_move:
            residual = 0.0
        elif not last.squared_subgradient and move > last.move / 2:
            move = 0.0  # the steps have stopped shrinking
        self._last = _LastStep(residual, move, squared_subgradient=0.0)
        return Step(residual)

    def _leaves_little(self, start: Point, point: Point) -> bool:
        """Return True if a step leaves a subgradient that is noise, or bounds the error well."""
        if point.squared_subgradient >= ROUGH_REDUCTION**2 * start.squared_subgradient:
            return True
        bound = self._problem.tol if self._objective.has_flats else self._small_move
        return point.relative_subgradient(self._objective) <= bound

    def _next_round(self) -> Round:
        objective = self._objective
        last = self._round
        if objective.is_smoothed:
            return next_round(last, objective, self._newton)
        final_reduction = 0.0 if objective.has_flats else self._problem.tol / self._last.residual
        point = self._newton.step(last.point, last.smoothing, final_reduction)
        return Round(point, last.smoothing)

    def _is_at_rounding(self, point: Point, squared_subgradient: float, move: float) -> bool:
        """Return True if the subgradient could be noise, and the steps behave as if it were."""
        last = self._last
        objective = self._objective
        small_move = self._small_move
        is_dithering = last.move / 2 <= move <= small_move or move <= small_move**2
        has_stalled = not move or (is_dithering and squared_subgradient >= last.squared_subgradient)
        if not has_stalled:
            return False
        return squared_subgradient <= NOISE_ROUNDINGS**2 * point.rounding_floor(objective)

    def snapshot(self) -> Snapshot:
        objective = self._objective
        point = self._round.point
        is_stale = self._newton.is_linear
        x = objective.embed(point.x if is_stale else point.columns.prox, objective.prior_mode)
        tol = max(self._last.residual, self._problem.tol, VARIANCE_TOL)
        optimum = Optimum(objective, point, is_stale, x, tol)
        snapshot = Snapshot(State(x=x.copy()), finish=optimum.finish)
        return real_form.complex_snapshot(snapshot) if self._is_real_form else snapshot
