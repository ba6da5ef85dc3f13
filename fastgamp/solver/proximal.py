"""Implicit steps for convex problems, which converge however A is conditioned.

With frozen stepsizes, max-sum GAMP uses the old x in its step for s. If instead both steps use
both new values, it is the proximal point method, which converges for steps of any length::

    s = likelihood(p, tau_p)        p = tau_p s_old + A x
    x = prior(h, nu_r)              h = nu_r x_old - A^H s

That is an equation in p, and the gradient of a convex function of s. Newton's method solves it,
with the denoisers' slopes for its Jacobian. Where the prior holds entries at 0, as the lasso's
does, each step works on the others and on the few that most want to join them.
"""

from typing import Any, NamedTuple

import numpy as np

from fastgamp.kernels.planes import fill_planes
from fastgamp.matrices.products import Products
from fastgamp.model.base import Model
from fastgamp.solver.problem import Problem
from fastgamp.solver.result import State
from fastgamp.solver.stepsizes import natural_dual_step
from fastgamp.solver.working_set import working_set

GROWTH = 6.0
MIN_NEWCOMERS = 50
ACCURACY = 0.5
EASY_NEWTON_STEPS, MAX_NEWTON_STEPS = 6, 25
MAX_LINE_TRIALS = 30


class _Trial(NamedTuple):
    p: np.ndarray
    s: np.ndarray
    nu_s: np.ndarray
    x: np.ndarray  # this and x_var cover the working set only
    x_var: np.ndarray
    miss: np.ndarray  # p - tau_p s_old - A x


class ProximalPoint:
    """The proximal point method from `start`, with steps that lengthen as it goes.

    Attributes
    ----------
    x, subgradient : ndarray
        The iterate, and the prior's penalty's slope there.
    z, s : ndarray
        The same for the likelihood.
    residual : float
        The last step's relative move, which bounds that of any shorter step.
    """

    _saved = ("x", "subgradient", "z", "s", "residual", "_length")

    def __init__(self, problem: Problem, start: State) -> None:
        A = problem.A
        self._problem, self._entries, self._total = problem, A._entries(), A._total
        self._products = Products(A, problem.is_complex, problem.threads)
        self._occupied = A._squares.rows > 0
        self._dual_step = natural_dual_step(problem, start.x_var)
        self._length, self.residual = 1.0, np.inf
        self.x = np.broadcast_to(start.x, A.shape[1]) * self._products.dtype.type(1)
        self.z = self._products.forward(self.x)[0]
        self.s, self.subgradient = np.zeros_like(self.z), np.zeros_like(self.x)

    def advance(self) -> float:
        """Take one implicit step, and return its residual."""
        self._tau_p = 1 / (self._dual_step * self._length)
        self._nu_r = self._problem.A._squares.columns * (self._dual_step / self._length)
        with np.errstate(all="ignore"):
            start = self.z + self._tau_p * self.s
            self._choose_working_set(start)
            trial, effort = self._solve(start)
        if not effort:
            self._length /= GROWTH**2
            return min(self.residual, 1.0) if self._length > self._problem.precision else np.inf

        last = self.residual
        self._accept(trial)
        # Long steps magnify rounding errors. Once those are all that is left, short ones mend them.
        if last <= self.residual < 100 * np.sqrt(self._problem.precision):
            self._length = max(1.0, self._length / GROWTH**3)
        else:  # a longer step gains more, but starts Newton's method further from its answer
            growth = min(GROWTH, (EASY_NEWTON_STEPS / effort) ** 2)
            self._length = min(self._length * growth, 1e-4 / self._problem.precision)
        return self.residual

    def least_variances(self) -> np.ndarray:
        """Each entry's inverse curvature if all the others were known."""
        precision = self._problem.A._squares.columns * self._dual_step
        field = self.subgradient + precision * self.x
        return self._denoise(self._problem.prior, field, precision)[1]

    def _accept(self, trial: _Trial) -> None:
        working = self._working.indices
        old, rounding = self.x[working], 8 * self._problem.precision
        dual = trial.s - self.s, trial.s, rounding * trial.nu_s * trial.p
        moves = (
            _relative(_power(trial.x - old), _power(trial.x), 0.0),
            _relative(*self._total([_power(vector) for vector in dual])),
        )
        self.residual = max(moves) / min(1.0, self._length)
        self.subgradient = np.zeros_like(self.x)
        self.subgradient[working] = self._nu_r[working] * (old - trial.x)
        self.subgradient[working] -= self._working.backward(trial.s)
        self.x[working], self.s, self.z = trial.x, trial.s, trial.p - self._tau_p * trial.s

    def _choose_working_set(self, p: np.ndarray) -> None:
        prior, n = self._problem.prior, len(self.x)
        at_rest, rest_var = self._denoise(prior, np.zeros(n), self._nu_r)
        held = (self.x == 0) & (at_rest == 0) & (rest_var == 0)
        urge = np.zeros(n)
        if held.any():
            pull = self._products.backward(self._dual(p)[0])[0]
            urge = held * self._nu_r * np.abs(self._denoise(prior, -pull, self._nu_r)[0]) ** 2
        eager = np.flatnonzero(urge > 0)
        room = max(MIN_NEWCOMERS, n - np.count_nonzero(held))
        held[eager[np.argsort(-urge[eager])[:room]]] = False
        indices = np.flatnonzero(~held)
        self._working = working_set(self._problem.A, self._products, indices, self._entries)

    def _solve(self, p: np.ndarray) -> tuple[_Trial, int]:
        """The step's solution and how many Newton steps it took, or 0 if they failed."""
        trial, working = self._try(p), self._working.indices
        smooth = self._problem.is_smooth
        for effort in range(1, MAX_NEWTON_STEPS + 1):
            search = self._search if smooth else self._backtrack
            trial, moved = search(trial, self._direction(trial))
            weights = trial.nu_s if smooth else 1 / self._tau_p
            error = self._total(np.sum(weights * np.abs(trial.miss) ** 2))
            step = np.sum(self._nu_r[working] * np.abs(trial.x - self.x[working]) ** 2)
            step += self._tau_p * self._total(_power(trial.s - self.s))
            noise = 4 * self._problem.precision * max(1.0, self._length)
            if error <= ACCURACY * step + self._total(np.sum(weights * abs(noise * trial.p) ** 2)):
                return trial, effort if np.isfinite(step) else 0
            if not moved:  # at the level of rounding, or else caught on a kink
                rounding = self._problem.precision * self._total(_power(trial.p)) / self._tau_p
                return trial, effort if np.isfinite(error) and (smooth or error < rounding) else 0
        return trial, 0

    def _try(self, p: np.ndarray) -> _Trial:
        (s, nu_s), working = self._dual(p), self._working.indices
        h = self._nu_r * self.x
        h[working] -= self._working.backward(s)
        x, x_var = (v[working] for v in self._denoise(self._problem.prior, h, self._nu_r))
        return _Trial(p, s, nu_s, x, x_var, p - self._tau_p * self.s - self._working.forward(x))

    def _dual(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, nu_s = self._denoise(self._problem.likelihood, p, self._tau_p)
        return s * self._occupied, nu_s * self._occupied

    def _denoise(
        self, model: Model, field: np.ndarray, spread: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        inputs = fill_planes(np.empty((2 + self._problem.is_complex, len(field))), field, spread)
        return model._evaluate("map", inputs, self._problem.precision)[0]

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
        for _ in range(MAX_LINE_TRIALS if first < 0 else 0):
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
        first = self._total(_power(start.miss))
        for length in 0.5 ** np.arange(MAX_LINE_TRIALS // 2):
            trial = self._try(start.p + length * direction)
            if self._total(_power(trial.miss)) < first:
                return trial, True
        return start, False


def _power(vector: np.ndarray) -> float:
    return float(np.sum(np.abs(vector) ** 2))


def _relative(change: float, size: float, rounding: float) -> float:
    return 0.0 if change <= rounding else float(np.sqrt(change / size)) if size else 1.0
