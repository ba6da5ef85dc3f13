"""Implicit steps for convex problems, which converge however A is conditioned.

With frozen stepsizes, max-sum GAMP uses the old x in its step for s. If instead both steps use
both new values, it is the proximal point method, which converges for steps of any length::

    s = likelihood(p, tau_p)        p = tau_p s_old + A x
    x = prior(h, nu_r)              h = nu_r x_old - A^H s

That is an equation in p, and the gradient of a convex function of s. Newton's method solves it,
with the denoisers' slopes for its Jacobian. Where the prior holds entries at 0, as the lasso's
does, each step works on the others and on the few that most want to join them.
"""

from typing import NamedTuple

import numpy as np

from fastgamp.common import Pair, Reals
from fastgamp.control import tuning
from fastgamp.linalg.krylov import energy, relative
from fastgamp.methods.convex.working_set import working_set
from fastgamp.methods.problem import Problem, State
from fastgamp.model.base import Model


class Point(NamedTuple):
    """Where the method stands."""

    x: np.ndarray
    subgradient: np.ndarray  # the slope of the prior's penalty at x
    z: np.ndarray
    s: np.ndarray  # and that of the likelihood's at z
    residual: float = np.inf  # the last step's relative move, which bounds any shorter step's
    length: float = 1.0  # of the next step


class _Trial(NamedTuple):
    p: np.ndarray
    s: np.ndarray
    nu_s: np.ndarray
    x: np.ndarray  # this and x_var cover the working set only
    x_var: np.ndarray
    miss: np.ndarray  # p - tau_p s_old - A x


class ProximalPoint:
    """The proximal point method from `start`, with steps that lengthen as it goes."""

    def __init__(self, problem: Problem, start: State) -> None:
        A, self._products = problem.A, problem.products()
        self._problem, self._total, self._precision = problem, A.team.total, A.precision
        self._columns, self._occupied = A.columns() if A.has_columns else None, A.squares.rows > 0
        self._is_smooth = not self._total(not problem.likelihood.traits.smooth)
        self._dual_step = problem.natural_dual_step(start.x_var)
        x = np.full(A.shape[1], start.x, problem.layout.dtype)
        z = self._products.times(x)
        self.point = Point(x, np.zeros_like(x), z, np.zeros_like(z))

    def advance(self) -> float:
        """Take one implicit step, and return its residual."""
        *_, z, s, last, length = self.point
        self._tau_p = 1 / (self._dual_step * length)
        self._nu_r = self._problem.A.squares.columns * (self._dual_step / length)
        with np.errstate(all="ignore"):
            start = z + self._tau_p * s
            self._choose_working_set(start)
            trial, effort = self._solve(start)
        if not effort:
            self.point = self.point._replace(length=length / tuning.GROWTH**2)
            return min(last, 1.0) if self.point.length > self._precision else np.inf

        point = self._accepted(trial)
        # Long steps magnify rounding errors. Once those are all that is left, short ones mend them.
        if last <= point.residual < 100 * np.sqrt(self._precision):
            length = max(1.0, length / tuning.GROWTH**3)
        else:
            growth = min(tuning.GROWTH, (tuning.EASY_NEWTON_STEPS / effort) ** 2)
            length = min(length * growth, 1e-4 / self._precision)
        self.point = point._replace(length=length)
        return point.residual

    def least_variances(self) -> np.ndarray:
        """Each entry's inverse curvature if all the others were known."""
        precision = self._problem.A.squares.columns * self._dual_step
        field = self.point.subgradient + precision * self.point.x
        return self._denoise(self._problem.prior, field, precision)[1]

    def _accepted(self, trial: _Trial) -> Point:
        working, x, subgradient = self._working.indices, self.point.x.copy(), 0 * self.point.x
        rounding = tuning.ROUNDING_ERRORS * self._precision
        dual = trial.s - self.point.s, trial.s, rounding * trial.nu_s * trial.p
        in_x = relative(energy(trial.x - x[working]), energy(trial.x), 0.0)
        move = max(in_x, relative(*self._total([energy(vector) for vector in dual])))
        subgradient[working] = self._nu_r[working] * (x[working] - trial.x)
        subgradient[working] -= self._working.backward(trial.s)
        x[working], z = trial.x, trial.p - self._tau_p * trial.s
        return Point(x, subgradient, z, trial.s, move / min(1.0, self.point.length))

    def _choose_working_set(self, p: np.ndarray) -> None:
        prior, n = self._problem.prior, len(self.point.x)
        at_rest, rest_var = self._denoise(prior, np.zeros_like(self.point.x), self._nu_r)
        held = (self.point.x == 0) & (at_rest == 0) & (rest_var == 0)
        urge = np.zeros(n)
        if held.any():
            pull = self._products.adjoint_times(self._dual(p)[0])
            urge = held * self._nu_r * np.abs(self._denoise(prior, -pull, self._nu_r)[0]) ** 2
        eager = np.flatnonzero(urge > 0)
        room = max(tuning.MIN_NEWCOMERS, n - np.count_nonzero(held))
        held[eager[np.argsort(-urge[eager])[:room]]] = False
        indices = np.flatnonzero(~held)
        self._working = working_set(self._problem.A, self._products, indices, self._columns)

    def _solve(self, p: np.ndarray) -> tuple[_Trial, int]:
        """The step's solution and how many Newton steps it took, or 0 if they failed."""
        trial, working = self._try(p), self._working.indices
        smooth, point = self._is_smooth, self.point
        for effort in range(1, tuning.MAX_NEWTON_STEPS + 1):
            search = self._search if smooth else self._backtrack
            trial, moved = search(trial, self._direction(trial))
            weights = trial.nu_s if smooth else 1 / self._tau_p
            error = self._total(np.sum(weights * np.abs(trial.miss) ** 2))
            step = np.sum(self._nu_r[working] * np.abs(trial.x - point.x[working]) ** 2)
            step += self._tau_p * self._total(energy(trial.s - point.s))
            noise = 4 * self._precision * max(1.0, point.length)
            floor = self._total(np.sum(weights * abs(noise * trial.p) ** 2))
            if error <= tuning.NEWTON_ACCURACY * step + floor:
                return trial, effort if np.isfinite(step) else 0
            if not moved:  # at the level of rounding, or else caught on a kink
                rounding = self._precision * self._total(energy(trial.p)) / self._tau_p
                return trial, effort if np.isfinite(error) and (smooth or error < rounding) else 0
        return trial, 0

    def _try(self, p: np.ndarray) -> _Trial:
        (s, nu_s), working = self._dual(p), self._working.indices
        h = self._nu_r * self.point.x
        h[working] -= self._working.backward(s)
        x, x_var = (v[working] for v in self._denoise(self._problem.prior, h, self._nu_r))
        miss = p - self._tau_p * self.point.s - self._working.forward(x)
        return _Trial(p, s, nu_s, x, x_var, miss)

    def _dual(self, p: np.ndarray) -> Pair:
        s, nu_s = self._denoise(self._problem.likelihood, p, self._tau_p)
        return s * self._occupied, nu_s * self._occupied

    def _denoise(self, model: Model, field: np.ndarray, spread: Reals) -> Pair:
        return model.evaluate("map", field, spread, self._precision)[0]

    def _direction(self, trial: _Trial) -> np.ndarray:
        """Solve ``(I + A diag(x_var) A^H diag(nu_s)) d = -miss`` on the active columns."""
        rows = np.sqrt(trial.nu_s)
        columns = np.sqrt(trial.x_var * (self._nu_r[self._working.indices] > 0))
        if not columns.any():
            return -trial.miss
        weights = self._working.ridge(rows, columns, rows * trial.miss)
        return self._working.forward(columns * weights) - trial.miss

    def _search(self, start: _Trial, direction: np.ndarray) -> tuple[_Trial, bool]:
        """Go along `direction` to near where the convex function stops falling."""

        def slope(trial: _Trial) -> float:
            return self._total(np.sum(trial.nu_s * (trial.miss.conj() * direction).real))

        first, best = slope(start), start
        (low, low_slope), (high, high_slope), length = (0.0, first), (1.0, np.inf), 1.0
        for _ in range(tuning.MAX_LINE_TRIALS if first < 0 else 0):
            trial = self._try(start.p + length * direction)
            found = slope(trial)
            if found <= -0.01 * first and (length == 1 or found >= 0.5 * first):
                return trial, True
            if found < 0:
                best, low, low_slope = trial, length, found
            else:
                high, high_slope = length, found
            secant = low_slope / (low_slope - high_slope)
            length = low + (high - low) * (min(max(secant, 0.1), 0.9) if secant > 0 else 0.1)
        return best, best is not start

    def _backtrack(self, start: _Trial, direction: np.ndarray) -> tuple[_Trial, bool]:
        """Go along `direction` to a smaller miss. Beside a kink, the function is flat in p."""
        first = self._total(energy(start.miss))
        for length in 0.5 ** np.arange(tuning.MAX_LINE_TRIALS // 2):
            trial = self._try(start.p + length * direction)
            if self._total(energy(trial.miss)) < first:
                return trial, True
        return start, False
