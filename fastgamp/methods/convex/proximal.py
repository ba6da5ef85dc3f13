"""The optimum of a convex problem from the models' proximal functions alone.

This is PDHG, which converges for any convex models and any A. It is accelerated by Halpern's
iteration with reflection and restarts, and each restart balances the primal and the dual step anew.

It serves a prior that is a proximal function of the whole vector, which has no Hessian. It also
serves a likelihood with kinks on an operator, as in total variation. There it comes near the
optimum in a small share of the products that Newton's systems take.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastgamp.common import ROUNDING_ERRORS
from fastgamp.common.records import Record, Saved
from fastgamp.linalg.krylov import rough_norm
from fastgamp.linalg.vectors import dot, reciprocal, squared_norm
from fastgamp.methods.base import (
    FREE_DAMPING,
    FREE_STEPS,
    KNOWN_MODELS,
    ONE_PROCESS,
    Finished,
    Method,
    Need,
    Snapshot,
)
from fastgamp.methods.convex.method import HANDOVER_RESIDUAL
from fastgamp.methods.convex.objective import widened_matrix
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step, relative
from fastgamp.model.base import Message

# Halpern's iteration restarts once PDHG's move has fallen to this share of its first, or has
# grown by as much, which shows that the function is no proximal operator of a convex penalty.
RESTART_SHARE = 0.2
# It restarts anyway once it has taken half as many iterations as all before it, within these
# bounds, so that a poor balance of the steps is soon corrected.
RESTART_ITERATIONS = (10, 1000)
# In a wait for progress, so many iterations count as one step of another method.
ITERATIONS_PER_STEP = 100
# So many steps of Lanczos' method find a norm to within a few percent, and a block's roughly.
NORM_STEPS = 25
BLOCK_STEPS = 6
# PDHG converges if ``nu_p tau_r |A|^2`` is below 1. This leaves room for the error of that norm.
STEP_PRODUCT = 0.95
# The variances are only estimates, and rest on a measured derivative. So they get these many steps.
VARIANCE_STEPS = 20


def _has_proximal_prior(problem: Problem) -> bool:
    return problem.prior.traits.convex or problem.prior.takes_one_variance(problem.mode)


class _Iterate(NamedTuple):
    """The primal and the dual variable, each with its product."""

    x: np.ndarray
    Ax: np.ndarray
    s: np.ndarray
    AHs: np.ndarray

    def minus(self, other: "_Iterate") -> "_Iterate":
        """Return the move that leads here from `other`."""
        return _Iterate(*map(np.subtract, self, other))


class Proximal(Method):
    """A step is one run of Halpern's iteration, from one restart to the next."""

    name = "proximal"
    is_steady = True
    calls_blas = False
    handover_residual = HANDOVER_RESIDUAL
    needs = (
        Need("mode='map'", lambda problem: problem.mode == "map"),
        Need("a convex prior, or a function as the prior", _has_proximal_prior),
        Need("a convex likelihood", lambda problem: problem.likelihood.traits.convex),
        KNOWN_MODELS,
        ONE_PROCESS,
        FREE_DAMPING,
        FREE_STEPS,
    )

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self._problem = problem = problem._replace(A=widened_matrix(problem))
        self._products = problem.products()
        m, n = problem.A.shape
        row_squares, column_squares = problem.A.squares

        # The steps are ``nu_p = balance * row_profile`` and ``tau_r = unit_step / balance``.
        mean_square = row_squares.mean() or 1.0
        self._row_profile = mean_square / np.where(row_squares > 0, row_squares, mean_square)
        self._level_blocks()
        self._unit_step = STEP_PRODUCT / (self._squared_norm(self._row_profile) or 1.0)
        self._balance = problem.natural_dual_step(start.state.x_var)
        self._column_profile = reciprocal(np.where(column_squares, column_squares, mean_square))

        self._x = np.full(n, start.state.x, problem.layout.dtype)
        self._s = np.full(m, start.state.s, problem.layout.dtype)
        self._iterations = 0
        if saved:
            self._x = saved.like("x", self._x)
            self._s = saved.like("s", self._s)
            self._balance = saved.like("balance", 0.0)
            self._iterations = saved.like("iterations", 0)

    def _level_blocks(self) -> None:
        """Scale the rows' profile so that each of the likelihood's blocks has the same norm."""
        parts = self._problem.likelihood.parts()
        if len(parts) == 1:
            return
        for part in parts:
            block_profile = np.zeros_like(self._row_profile)
            block_profile[part.entries] = self._row_profile[part.entries]
            self._row_profile[part.entries] /= self._squared_norm(block_profile, BLOCK_STEPS) or 1.0
        self._row_profile /= self._row_profile.max()

    def _squared_norm(self, row_weights: np.ndarray, steps: int = NORM_STEPS) -> float:
        """Return a slight underestimate of the norm of ``A^H diag(row_weights) A``."""
        products = self._products
        return rough_norm(products.normal(row_weights), products.shape[1], products.dtype, steps)

    def state(self) -> Record:
        return {
            "x": self._x,
            "s": self._s,
            "balance": self._balance,
            "iterations": self._iterations,
        }

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        products = self._products
        anchor = _Iterate(
            self._x, products.times(self._x), self._s, products.adjoint_times(self._s)
        )
        nu_p = self._balance * self._row_profile
        tau_r = self._unit_step / self._balance

        iterate = anchor
        first = 0.0
        squared_size = squared_norm(anchor.x) / tau_r + dot(anchor.s, anchor.s / nu_p)
        rounding = (ROUNDING_ERRORS * products.eps) ** 2 * squared_size
        for count in range(1, np.clip(self._iterations // 2, *RESTART_ITERATIONS) + 1):
            image = self._pdhg(iterate, nu_p, tau_r)
            move = image.minus(iterate)
            # In this norm PDHG is firmly non-expansive.
            squared_move = squared_norm(move.x) / tau_r + dot(move.s, move.s / nu_p - 2 * move.Ax)
            if not math.isfinite(squared_move):
                return None
            first = first or squared_move
            goal = max(RESTART_SHARE**2 * first, rounding)
            if not goal < squared_move < first / RESTART_SHARE**2:
                break
            iterate = _Iterate._make(
                (count * (new + change) + old) / (count + 1)
                for new, change, old in zip(image, move, anchor, strict=True)
            )

        self._x = image.x
        self._s = image.s
        self._iterations += count
        self._rebalance(image.minus(anchor))
        duration = max(count / ITERATIONS_PER_STEP, 1.0)
        return Step(self._residual(image, move, nu_p, tau_r), duration=duration)

    def _pdhg(self, iterate: _Iterate, nu_p: np.ndarray, tau_r: float) -> _Iterate:
        """Return where one iteration of PDHG leads."""
        problem = self._problem
        x = problem.prior.proximal(iterate.x - tau_r * iterate.AHs, tau_r)
        Ax = self._products.times(x)
        p = 2 * Ax - iterate.Ax + iterate.s / nu_p
        s, _ = problem.likelihood.evaluate("map", p, 1 / nu_p, problem.A.eps)[0]
        return _Iterate(x, Ax, s, self._products.adjoint_times(s))

    def _rebalance(self, move: _Iterate) -> None:
        """Go halfway, in the logarithm, to the balance at which both variables moved as far."""
        primal = squared_norm(move.x) / self._unit_step
        dual = dot(move.s, move.s / self._row_profile)
        if primal and 0 < dual / primal < math.inf:
            self._balance = math.sqrt(self._balance * math.sqrt(dual / primal))

    def _residual(self, image: _Iterate, move: _Iterate, nu_p: np.ndarray, tau_r: float) -> float:
        """Return the larger relative error in the two conditions for an optimum.

        They are that ``-A^H s`` is a subgradient of the prior's term at x, and that s is one of the
        likelihood's at ``A x``. Each entry of the first counts in its column's unit.
        """
        profile = self._column_profile
        floor = (ROUNDING_ERRORS * self._problem.A.eps) ** 2
        squared_s = squared_norm(image.s)
        squared_z = squared_norm(image.Ax)
        subgradient = move.AHs - move.x / tau_r
        rounding = floor * (squared_s + dot(image.x, profile * image.x) / tau_r**2)
        in_x = relative(dot(subgradient, profile * subgradient), squared_s, rounding)
        z_miss = move.Ax - move.s / nu_p
        rounding = floor * (squared_z + squared_norm(image.s / nu_p))
        return max(in_x, relative(squared_norm(z_miss), squared_z, rounding))

    def snapshot(self) -> Snapshot:
        r_precision = self._balance / self._unit_step
        finish = functools.partial(_finish, self._x, self._s, r_precision)
        return Snapshot(State(x=self._x.copy()), finish=finish)


@np.errstate(all="ignore")
def _finish(x: np.ndarray, s: np.ndarray, r_precision: float, problem: Problem) -> Finished:
    """Return messages that lead back to x and s, with the cavities of GAMP's variance recursion."""
    products = problem._replace(A=widened_matrix(problem)).products()
    eps = problem.A.eps
    z = products.times(x)
    AHs = products.adjoint_times(s)
    for _ in range(VARIANCE_STEPS):
        precisions = np.full(len(x), r_precision)
        columns = Message(problem.prior, problem.mode, precisions * x - AHs, precisions, eps)
        _, x_var = columns.outputs()[0]
        _, p_var = products.forward(0, x_var)
        rows = Message(problem.likelihood, problem.mode, z + p_var * s, p_var, eps)
        _, nu_s = rows.outputs()[0]
        r_precision = float(products.backward(0, nu_s)[1].mean()) or r_precision
    return Finished((rows, columns), z, s.copy())
