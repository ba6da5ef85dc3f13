"""Expectation propagation, between a Gaussian system on A and the two models' denoisers.

A step matches the sites to the denoisers, solves the Gaussian system that they pose, and hands each
denoiser what the other sites say of its entry. That message has GAMP's form::

    p = p_var s + A x        h = r_precision x - A^H s

But s and x solve a linear system, and the cavities come from its inverse, so no A is too uneven.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastgamp.common import Pair, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian import GaussianSystem, Request, can_factorise, choose
from fastgamp.linalg.vectors import reciprocal
from fastgamp.methods import sites
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Need, Snapshot
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.propagation import Iterates, Propagation
from fastgamp.model.base import Model

# The share of a squared step that is added to the rows' cavities. Less is not safe in raw units,
# and more keeps a run from settling.
VARIANCE_INFLATION = 0.1

ENTRYWISE_PRIOR = Need(
    "a separable prior, or one on groups", lambda problem: problem.prior.traits.uses_entry_variances
)
_FACTORISATION = Need(
    "a matrix whose factorisation fits in the budget of memory",
    lambda problem: can_factorise(problem.A),
)


class Sites:
    """The sites of the rows, or of the columns, which follow their model's denoiser.

    A spike-and-slab denoiser can ask for a negative precision. That is clipped near zero, and the
    other sites take up the excess variance. Without this, a run with too few measurements
    converges to a wrong answer with tiny variances.

    Attributes
    ----------
    values : ndarray
        Each site's variance on the rows, and its precision on the columns. Their locations are
        not kept, since the side's mean implies them.
    is_exact : bool
        Whether the sites are the model itself, and so need no damping.
    """

    def __init__(self, model: Model, size: int) -> None:
        self.values = np.ones(size)
        self.is_exact = model.traits.gaussian
        self._margin = sites.CONVEX_MARGIN if model.traits.convex else sites.SITE_MARGIN

    def match(self, side: Iterates, denoised: Pair, theta: float, value_theta: float) -> np.ndarray:
        """Move towards the denoiser's outputs, and return the change of the system's input."""
        if self.is_exact:
            theta = value_theta = 1.0
        mean, derivative = denoised
        derivative = sites.attainable_derivatives(
            self.pooled(derivative), side.cavity, self._margin
        )
        derivative = sites.damped(1 / (side.cavity + self.values), derivative, value_theta)
        self.values = self.tied(1 / derivative - side.cavity)
        return theta * (mean - side.mean) * (side.cavity + self.values)

    def pooled(self, derivatives: np.ndarray) -> np.ndarray:
        """Return the derivatives to aim for, given those of the denoiser."""
        return derivatives

    def tied(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that these sites can have."""
        return values


class Ep(Propagation):
    """Expectation propagation with a site for each entry of x and of z.

    Each step solves for a correction, so its errors, and those of an inexact solve, do not last.
    """

    name: ClassVar[str] = "ep"
    needs: ClassVar[Sequence[Need]] = (
        ONE_PROCESS,
        ENTRYWISE_PRIOR,
        _FACTORISATION,
        FREE_DAMPING,
        FREE_STEPS,
    )
    request: ClassVar[Request] = Request(marginals=True)

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.products = problem.products()
        self.row_sites, self.column_sites, self.system = self.set_up(problem)
        self.measures = ("rotation",) if self.system.is_exact else ()
        if saved and "throttle" not in saved:  # an older checkpoint gives only x and its variance
            n = problem.A.shape[1]
            x = saved.like("x", np.zeros(n, problem.layout.dtype))
            state = State(x=x, x_var=saved.like("x_var", np.ones(n)), s=0.0)
            start = start._replace(state=state, is_warm=True, cavities=None)
        super().__init__(problem, start, saved, EP_THETA)

    def set_up(self, problem: Problem) -> tuple[Sites, Sites, GaussianSystem]:
        """Return the rows' sites, the columns' sites, and the system that they pose."""
        m, n = problem.A.shape
        system = choose(problem.A, self.request)(self.products, self.request)
        return Sites(problem.likelihood, m), Sites(problem.prior, n), system

    def begin(self, x: np.ndarray, x_var: np.ndarray, s: np.ndarray) -> None:
        if not self.start.is_warm:
            x_var = self.widened(x_var)
        self._first_var = x_var
        self._inflated_share = 0.0
        z, p_var = self.products.forward(x, x_var)
        p_var, r_precision = self.start.cavities or (p_var, np.zeros(len(x)))
        self.rows = side_of(s, z, self.row_sites.tied(p_var))
        self.columns = side_of(
            x, -self.products.adjoint_times(s), self.column_sites.tied(r_precision)
        )

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        if not self.damping.steps:
            theta = 1.0
            if (
                not self.start.cavities
            ):  # with no cavities yet, the start is the columns' first site
                columns = self.columns.mean, self._first_var
        value_theta = theta * self.damping.precision_damping
        row_input = self.row_sites.match(self.rows, rows, theta, value_theta)
        column_input = self.column_sites.match(self.columns, columns, theta, value_theta)

        self.pose_system()
        s_move, x_move = self.system.solve_jointly(row_input, column_input)
        s = self.rows.mean + s_move
        x = self.columns.mean + x_move
        p_var, r_precision = self.cavities()

        z = self.products.times(x)
        inflation = self.variance_inflation(z, rows[0])
        self._inflated_share = float(np.sum(inflation) / np.sum(p_var)) if np.any(inflation) else 0
        self.rows = side_of(s, z, p_var + inflation)
        self.columns = side_of(x, -self.products.adjoint_times(s), r_precision)

    def pose_system(self) -> None:
        """Give the system the present sites."""
        self.system.update(1 / self.row_sites.values, self.column_sites.values)

    def cavities(self) -> tuple[Reals, Reals]:
        """Return those of the rows and of the columns, under the system's present sites."""
        return self.system.row_cavities(), self.system.column_cavities()

    def variance_inflation(self, z: np.ndarray, s: np.ndarray) -> Reals:
        """Return what to add to the rows' cavities, if z has moved or misses the denoiser's z.

        The cavities shrink at once, however far z has yet to go. Out there a likelihood may have
        no curvature, or only too much, and the next step would be as wild as Newton's.
        """
        if self.row_sites.is_exact:
            return 0.0
        last_z = self.rows.denoiser_input - self.rows.cavity * self.rows.mean
        denoised_z = self.rows.denoiser_input - self.rows.cavity * s
        squared_steps = abs(z - last_z) ** 2 + abs(z - denoised_z) ** 2
        return VARIANCE_INFLATION * squared_steps * self.occupied.rows

    def residual(self) -> float:
        return max(super().residual(), min(self._inflated_share, 1.0))

    def snapshot(self) -> Snapshot:
        if not self.damping.steps:
            return Snapshot(self.start.state)
        x_var = 1 / (self.columns.cavity + self.column_sites.values)
        return Snapshot(State(x=self.columns.mean, x_var=x_var, s=self.rows.mean), self.messages())

    def arrays(self) -> Record:
        return {"row_sites": self.row_sites.values, "column_sites": self.column_sites.values}

    def widened(self, x_var: np.ndarray) -> np.ndarray:
        """Return first variances with which an entry whose prior is improper can explain all of y.

        So the start does not depend on the unit of that entry's column.
        """
        A = self.problem.A
        prior = self.start.prior.model
        is_improper = np.isinf(prior.known_moments()[1]) & prior.traits.uses_entry_variances
        explaining_all = A.shape[0] * self.start.z_power * reciprocal(A.squares.columns)
        return np.where(is_improper, np.maximum(x_var, explaining_all), x_var)


def side_of(mean: np.ndarray, product: np.ndarray, cavity: Reals) -> Iterates:
    """Return a side's iterates, given its mean, the other side's product and its cavities."""
    cavities = cavity + np.zeros(len(mean))
    return Iterates(mean, cavities * mean + product, cavities)
