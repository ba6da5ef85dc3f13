"""A method whose means come from Newton's, and whose variances are GAMP's."""

import math
from typing import NamedTuple

import numpy as np

from fastgamp.common.records import Record, Saved
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, KNOWN_MODELS, Method, Need, Snapshot
from fastgamp.methods.convex.algebra import useful_threads
from fastgamp.methods.convex.multipliers import Round, next_round, unsettled
from fastgamp.methods.convex.newton import Newton
from fastgamp.methods.convex.objective import Objective, Smoothing
from fastgamp.methods.convex.point import Point
from fastgamp.methods.convex.recession import falls_for_ever
from fastgamp.methods.convex.variances import Optimum
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step

# An iterate further than this from a fixed point is no better a start.
HANDOVER_RESIDUAL = 0.01
# Roundings, within which moves that have stopped shrinking are noise.
STALLED = 100.0
# Of MAX_VARIANCE_STEPS, VARIANCE_TOL: they converge linearly, and are only estimates.
VARIANCE_TOL = 1e-6


def _seeks_mode(problem: Problem) -> bool:
    is_the_mean = problem.prior.traits.gaussian and problem.likelihood.traits.gaussian
    return problem.mode == "map" or is_the_mean


class _Last(NamedTuple):
    """The last step. A checkpoint holds these names."""

    residual: float = math.inf
    move: float = math.inf  # of x, relative
    excess: float = math.inf


class Convex(Method):
    """A step is one of Newton's or, if a model is smoothed, one of the method of multipliers."""

    name, is_steady, measures = "convex", True, ("newton",)
    hand_over = HANDOVER_RESIDUAL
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
        problem = problem._replace(threads=useful_threads(problem))
        self._problem, self._start, self._last = problem, start, _Last()
        self._objective = objective = Objective(problem, start)
        given = start.state.x if start.is_warm else objective.mode
        x = objective.shared(objective.allowed(saved.like("x", objective.mode) if saved else given))
        self._newton = newton = Newton(problem, objective)
        smoothing = Smoothing()
        if objective.is_smoothed:
            smoothing = Smoothing(np.zeros(problem.A.shape[0], x.dtype), 0 * x)
        if not (saved and "last" in saved):  # an older checkpoint gives only x
            self._round = Round(newton.point_at(x, smoothing), smoothing)
            return
        saved.fill({"newton": newton.memory})
        self._last, smoothing = saved.like("last", self._last), saved.like("smoothing", smoothing)
        point = newton.point_at(
            x, smoothing, saved.like("z", np.zeros(problem.A.shape[0], x.dtype))
        )
        point = point._replace(misfit=saved.like("misfit", 0.0))
        point = point.moved(x, saved.like("gradient", x), objective)
        self._round = Round(point, smoothing, saved.like("newton_steps", 0))

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        objective, newton, (before, smoothing, _) = self._objective, self._newton, self._round
        if not self._last.residual:  # another step could only add rounding errors
            return Step(0.0)
        if objective.is_smoothed:
            now = next_round(self._round, objective, newton)
        else:
            needed = self._problem.tol / self._last.residual * (not objective.has_flats)
            now = Round(newton.step(before, smoothing, needed), smoothing)
        point = now.point
        move = objective.relative(point.x - before.x, point.x)
        excess, move = objective.shared((point.excess, move))
        if not math.isfinite(excess + move):
            return None

        residual = 0.0
        if not self._is_at_rounding(point, excess, move):
            residual = max(point.unbalanced_share(objective), move * objective.has_flats)
        if objective.is_smoothed:
            gap, has_no_optimum = unsettled(now, objective)
        else:
            gap, has_no_optimum = 0.0, falls_for_ever(objective, newton.products, point, before.x)
        residual, has_no_optimum = objective.shared((max(residual, gap), has_no_optimum))
        self._round, self._last = now, _Last(max(residual, 1.0 * has_no_optimum), move, excess)
        return Step(self._last.residual, has_blown_up=has_no_optimum, has_no_optimum=has_no_optimum)

    def _is_at_rounding(self, point: Point, excess: float, move: float) -> bool:
        """Whether the imbalance is small enough to be noise, and the steps behave as if it were."""
        last, objective = self._last, self._objective
        small = objective.eps ** (1 / 3)
        is_noise = excess >= last.excess and (last.move / 2 <= move <= small or move <= small**2)
        return (is_noise or not move) and excess <= STALLED**2 * point.rounding(objective)

    def snapshot(self) -> Snapshot:
        objective, point, is_stale = self._objective, self._round.point, self._newton.is_linear
        tol = max(self._last.residual, self._problem.tol, VARIANCE_TOL)
        x = objective.whole(point.x if is_stale else point.columns.at, objective.mode)
        optimum = Optimum(self._problem, objective, point, is_stale, x, tol)
        return Snapshot(State(x=x.copy()), finish=optimum.finish)

    def state(self) -> Record:
        (point, smoothing, newton_steps), objective = self._round, self._objective
        return {
            "x": objective.whole(point.x, objective.mode),
            "z": point.z,
            "gradient": point.gradient,
            "misfit": point.misfit,
            "smoothing": smoothing,
            "newton_steps": newton_steps,
            "last": self._last,
            "newton": self._newton.memory,
        }
