"""Expectation propagation, between a Gaussian problem in A and the two models' denoisers.

A step matches the sites to the denoisers, solves the Gaussian problem that they pose, and hands
each denoiser what the other sites say of its entry. That message has GAMP's form::

    p = p_var s + A x        h = precision x - A^H s

But s and x solve a linear system, and the spreads come from its inverse, so no A is too uneven.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastgamp.common import Pair, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian import cost
from fastgamp.matrices import Products, as_dense
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Need, Snapshot
from fastgamp.methods.ep import gaussian
from fastgamp.methods.ep.direct import entries_of
from fastgamp.methods.ep.exact import Exact
from fastgamp.methods.ep.sides import Sites, reciprocal
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.propagation import Propagation, Side

# Of a squared step; less is not safe in raw units, and more keeps a run from settling.
BLUR = 0.1

Plan = tuple[Sites, Sites, gaussian.Algebra]  # the rows', the columns', and what solves for both

_HEEDS = Need("a separable prior, or one on groups", lambda own: own.prior.traits.own_variances)
_FITS = Need(
    f"a matrix of at most {cost.MAX_EP_ENTRIES:,} entries",
    lambda problem: math.prod(problem.A.shape) <= cost.MAX_EP_ENTRIES,
)


class Ep(Propagation):
    """A site for each entry of x and of z.

    Each step solves for a correction, so its errors, and those of an inexact solve, do not last.
    """

    name: ClassVar[str] = "ep"
    needs: ClassVar[Sequence[Need]] = (ONE_PROCESS, _HEEDS, _FITS, FREE_DAMPING, FREE_STEPS)
    measures: Sequence[str] = ("rotation",)

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.products, n = problem.products(), problem.A.shape[1]
        self._row_sites, self._column_sites, self._algebra = self.plan(problem)
        if saved and "throttle" not in saved:  # an older checkpoint gives only x and its variance
            x = saved.like("x", np.zeros(n, problem.layout.dtype))
            state = State(x=x, x_var=saved.like("x_var", np.ones(n)), s=0.0)
            start = start._replace(state=state, is_warm=True, spreads=None)
        super().__init__(problem, start, saved, EP_THETA)

    def plan(self, problem: Problem) -> Plan:
        """The kind of sites, and the algebra that suits it."""
        (m, n), algebra = problem.A.shape, Exact(dense_copy(problem))
        return Sites(problem.likelihood, m), Sites(problem.prior, n), algebra

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        self._first_var = x_var = x_var if self.start.is_warm else self.widened(x_var)
        z, p_var = self.products.forward(x, x_var)
        p_var, precision = self.start.spreads or (p_var, 0 * x_var)
        self.rows = _side(s, z, self._row_sites.tied(p_var))
        self.columns = _side(x, -self.products.adjoint_times(s), self._column_sites.tied(precision))

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        if not self.damping.steps:
            theta = 1.0
            if not self.start.spreads:  # with no cavities yet, the start is the columns' first site
                columns = self.columns.mean, self._first_var
        thetas, products, algebra = (
            (theta, theta * self.damping.brake),
            self.products,
            self._algebra,
        )
        on_rows = self._row_sites.match(self.rows, rows, *thetas)
        on_columns = self._column_sites.match(self.columns, columns, *thetas)

        own = self._row_sites.own, self._column_sites.own
        inverse, p_var, precision = algebra.factor(*own)
        moves = gaussian.solve(products, algebra.is_tall, inverse, own, (on_rows, on_columns))
        s, x = self.rows.mean + moves[0], self.columns.mean + moves[1]

        z = products.times(x)
        blur = self.blur(z, rows[0])
        self._blurred = float(np.sum(blur) / np.sum(p_var)) if np.any(blur) else 0.0
        self.rows = _side(s, z, p_var + blur)
        self.columns = _side(x, -products.adjoint_times(s), precision)

    def blur(self, z: np.ndarray, s: np.ndarray) -> Reals:
        """What to add to the rows' cavities, if z has moved or has fallen short of the denoiser's.

        The cavities shrink at once, however far z has yet to go. Out there a likelihood may have
        no curvature, or only too much, and the next step would be as wild as Newton's.
        """
        if self._row_sites.is_exact:
            return 0.0
        last, asked = (
            self.rows.denoiser_input - self.rows.cavity * own for own in (self.rows.mean, s)
        )
        return BLUR * (abs(z - last) ** 2 + abs(z - asked) ** 2) * self.occupied[0]

    def residual(self) -> float:
        return max(super().residual(), min(self._blurred, 1.0))

    def snapshot(self) -> Snapshot:
        if not self.damping.steps:
            return Snapshot(self.start.state)
        x_var = 1 / (self.columns.cavity + self._column_sites.own)
        return Snapshot(State(x=self.columns.mean, x_var=x_var, s=self.rows.mean), self.messages())

    def arrays(self) -> Record:
        return {"row_sites": self._row_sites.own, "column_sites": self._column_sites.own}

    def widened(self, x_var: np.ndarray) -> np.ndarray:
        """Let an entry with an improper prior explain all the data, whatever its column's unit."""
        A, prior = self.problem.A, self.start.prior.model
        is_improper = np.isinf(prior.known_moments()[1]) & prior.traits.own_variances
        alone = A.shape[0] * self.start.z_power * reciprocal(A.squares.columns)
        return np.maximum(x_var, alone * is_improper)


def _side(mean: np.ndarray, product: np.ndarray, cavity: Reals) -> Side:
    spread = cavity + np.zeros(len(mean))
    return Side(mean, spread * mean + product, spread)


def dense_copy(problem: Problem) -> np.ndarray:
    """A as a dense array in double precision."""
    A = problem.A
    if A.has_columns:
        problem.meter.sweeps += 1
        return as_dense(entries_of(A, A.layout.dtype))
    return Products(A, threads=problem.threads, meter=problem.meter).written_out()
