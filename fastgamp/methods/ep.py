"""Expectation propagation, between a Gaussian system on A and the two models' denoisers.

A step matches the sites to the denoisers, solves the Gaussian system that they pose, and hands each
denoiser what the other sites say of its entry. That message has GAMP's form::

    p = p_var s + A x        h = r_precision x - A^H s

But s and x solve a linear system, and the cavities come from its inverse, so no A is too uneven.

Nearly all of the work is in the factorisation and its cavities. Under a prior that is not convex a
run may be long, and saves on them in two ways. In Gaussian noise the rows' own cavities steer
nothing, so most steps only scale the last ones to the right sum of leverages. And the sites'
precisions can go on creeping for hundreds of steps. So a run that is not over soon holds them once
they have nearly settled, and a step then costs a few products.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastgamp.common import Pair, Reals
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian import GaussianSystem, Request, can_factorise, choose, traces
from fastgamp.gaussian.cholesky import CholeskySystem, factorisation_cost
from fastgamp.kernels.jit import inline
from fastgamp.linalg.vectors import reciprocal
from fastgamp.methods import sites
from fastgamp.methods.adaptive_damping import EP_THETA
from fastgamp.methods.base import FREE_DAMPING, FREE_STEPS, ONE_PROCESS, Need, Snapshot
from fastgamp.methods.problem import Problem, Start, State
from fastgamp.methods.progress import Step
from fastgamp.methods.propagation import Iterates, Propagation
from fastgamp.methods.sites import Values
from fastgamp.methods.work import unfused_step_work
from fastgamp.model.base import Model
from fastgamp.priors import Prior

# The share of a squared step that is added to the rows' cavities. Less is not safe in raw units,
# and more keeps a run from settling.
VARIANCE_INFLATION = 0.1
# A run that converges within so many steps reaches EP's fixed point exactly.
STEPS_BEFORE_HOLDING = 30
# After that, precisions are held while none would move a leverage by more than this, nor their sum
# by this share. With a tighter `tol` the limit is lower: the second figure times its root.
HELD_MISMATCH = 0.05
MISMATCH_PER_ROOT_TOL = 50.0
# Exact sites that differ by this share are the same but for rounding.
ALIKE = 1e-9
# A usual run takes so many steps, each with so many products.
USUAL_STEPS = 15
STEP_PRODUCTS = 4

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
        self._margin = sites.margin_for(model)

    def match(self, side: Iterates, denoised: Pair, theta: float) -> None:
        """Move the `values` towards those that give the denoiser's derivatives."""
        wanted = self._wanted_derivatives(side, denoised)
        values = sites.moved(self.values, side.cavity, wanted, 1.0 if self.is_exact else theta)
        if self.is_exact and np.ptp(values) <= ALIKE * values.min():
            values[:] = values.mean()  # for which the system keeps its Gram matrix
        self.values = self.tied(values)

    def mismatch(self, side: Iterates, denoised: Pair) -> float:
        """Return the most that matching would change any one leverage, or their sum relatively."""
        present = side.cavity / (side.cavity + self.values)
        change = side.cavity * self._wanted_derivatives(side, denoised) - present
        return float(np.maximum(abs(change).max(), abs(change.sum()) / present.sum()))

    def input_change(self, side: Iterates, denoised: Pair, theta: float) -> np.ndarray:
        """Return the change of the system's input that moves the mean towards the denoiser's."""
        mean, _ = denoised
        theta = 1.0 if self.is_exact else theta
        return sites.input_change(self.values, side.cavity, mean - side.mean, theta)

    def _wanted_derivatives(self, side: Iterates, denoised: Pair) -> np.ndarray:
        _, derivative = denoised
        return sites.attainable_derivatives(self.pooled(derivative), side.cavity, self._margin)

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
    factorises_often: ClassVar[bool] = True  # whenever the sites' precisions change

    def __init__(self, problem: Problem, start: Start, saved: Saved | None = None) -> None:
        self.products = problem.products()
        self.row_sites, self.column_sites, self.system = self.set_up(problem)
        self.measures = ("rotation",) if self.system.is_exact else ()
        if saved and "throttle" not in saved:  # an older checkpoint gives only x and its variance
            n = problem.A.shape[1]
            x = saved.like("x", np.zeros(n, problem.layout.dtype))
            state = State(x=x, x_var=saved.like("x_var", np.ones(n)), s=0.0)
            start = start._replace(state=state, is_warm=True, cavities=None)
        may_be_long = problem.tol > 0 and not problem.prior.traits.convex
        self._is_thrifty = self.factorises_often and may_be_long  # see the module's docstring
        self._is_posed = False  # whether the system has the present sites
        super().__init__(problem, start, saved, EP_THETA)

    @classmethod
    def price(cls, problem: Problem) -> float:
        A = problem.A
        first = CholeskySystem.cost(A, cls.request).work
        products = STEP_PRODUCTS * A.costs.product
        step = _factorisation_work(problem) + products + unfused_step_work(A, problem.learns)
        return 2 * first + USUAL_STEPS * step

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

    @np.errstate(all="ignore")
    def step(self) -> Step | None:
        step = super().step()
        has_converged = step is not None and step.residual <= self.problem.tol
        if has_converged and self._is_thrifty and self.row_sites.is_exact:
            # The answer gets the rows' true cavities in place of the scaled ones.
            z = self.rows.denoiser_input - self.rows.cavity * self.rows.mean
            self.rows = side_of(self.rows.mean, z, self.system.row_cavities())
            self.denoise()
        return step

    def advance(self, rows: Pair, columns: Pair, theta: float) -> None:
        if not self.damping.steps:
            theta = 1.0
            if not self.start.cavities:  # then the start is the columns' first site
                columns = self.columns.mean, self._first_var
        if self._sites_have_settled(rows, columns):
            p_var, r_precision = self._held_cavities()
        else:
            p_var, r_precision = self._renewed_cavities(rows, columns, theta)

        row_input = self.row_sites.input_change(self.rows, rows, theta)
        column_input = self.column_sites.input_change(self.columns, columns, theta)
        s_move, x_move = self.system.solve_jointly(row_input, column_input)
        s = self.rows.mean + s_move
        x = self.columns.mean + x_move

        z = self.products.times(x)
        added = self.variance_inflation(z, rows[0])
        self._inflated_share = float(np.sum(added) / np.sum(p_var)) if np.any(added) else 0
        self.rows = side_of(s, z, p_var + added)
        self.columns = side_of(x, -self.products.adjoint_times(s), r_precision)

    def _sites_have_settled(self, rows: Pair, columns: Pair) -> bool:
        """Return True if the denoisers ask for so little that the precisions may be held."""
        if not self._is_thrifty or self.damping.steps < STEPS_BEFORE_HOLDING:
            return False
        limit = held_mismatch(self.problem.tol)
        return (
            self.column_sites.mismatch(self.columns, columns) < limit
            and self.row_sites.mismatch(self.rows, rows) < limit
        )

    def _renewed_cavities(self, rows: Pair, columns: Pair, theta: float) -> tuple[Reals, Reals]:
        """Match the sites' precisions to the denoisers, and return the cavities that follow."""
        value_theta = theta * self.damping.precision_damping
        self.row_sites.match(self.rows, rows, value_theta)
        self.column_sites.match(self.columns, columns, value_theta)
        self.pose_system()
        self._is_posed = True
        return self.cavities()

    def _held_cavities(self) -> tuple[Reals, Reals]:
        """Return the cavities of precisions that stay as they are."""
        if not self._is_posed:  # as after a checkpoint
            self.pose_system()
            self._is_posed = True
        # Those of the rows have been inflated, unless the noise is Gaussian.
        p_var = self.rows.cavity if self.row_sites.is_exact else self.system.row_cavities()
        return p_var, self.columns.cavity

    def pose_system(self) -> None:
        """Give the system the present sites."""
        self.system.update(1 / self.row_sites.values, self.column_sites.values)

    def cavities(self) -> tuple[Reals, Reals]:
        """Return those of the rows and of the columns, under the system's present sites."""
        self.problem.meter.other_work += _factorisation_work(self.problem)
        r_precision = self.system.column_cavities()
        is_due = self.damping.steps.bit_count() <= 1  # at 0 and the powers of two
        if is_due or not (self._is_thrifty and self.row_sites.is_exact):
            return self.system.row_cavities(), r_precision
        dof = float(np.sum(r_precision / (r_precision + self.column_sites.values)))
        precision = 1 / self.row_sites.values
        return traces.scaled_to_dof(self.rows.cavity, precision, precision, dof), r_precision

    def variance_inflation(self, z: np.ndarray, s: np.ndarray) -> Reals:
        """Return what to add to the rows' cavities, given the new z and the denoiser's s."""
        if self.row_sites.is_exact:
            return 0.0
        last_s, p, p_var = self.rows
        return inflation(z, p, p_var, last_s, s) * self.occupied.rows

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
        """Return the variances of a first step, given those of a start that is not warm."""
        A = self.problem.A
        total_power = A.shape[0] * self.start.z_power
        return widened_if_improper(self.start.prior.model, x_var, total_power, A.squares.columns)


def widened_if_improper(
    prior: Prior, x_var: np.ndarray, total_power: Reals, column_squares: np.ndarray
) -> np.ndarray:
    """Return first variances with which an entry whose prior is improper can explain all of y.

    So the start does not depend on the unit of that entry's column. `total_power` is ``|z|^2``.
    """
    is_improper = np.isinf(prior.known_moments()[1]) & prior.traits.uses_entry_variances
    explaining_all = total_power * reciprocal(column_squares)
    return np.where(is_improper, np.maximum(x_var, explaining_all), x_var)


def held_mismatch(tol: float) -> float:
    """Return the `Sites.mismatch` below which a long run with this tolerance holds its sites."""
    return min(HELD_MISMATCH, MISMATCH_PER_ROOT_TOL * math.sqrt(tol))


@inline
def inflation(z: Values, p: Values, p_var: Values, last_s: Values, denoised_s: Values) -> Values:
    """Return what to add to a row's cavity, if z has moved or misses the denoiser's z.

    The cavities shrink at once, however far z has yet to go. Out there a likelihood may have no
    curvature, or only too much, and the next step would be as wild as Newton's.
    """
    last_z = p - p_var * last_s
    denoised_z = p - p_var * denoised_s
    return VARIANCE_INFLATION * (abs(z - last_z) ** 2 + abs(z - denoised_z) ** 2)


def _factorisation_work(problem: Problem) -> float:
    """Return the work of a step that has new precisions."""
    A = problem.A
    m, n = A.shape
    if m >= n and problem.likelihood.traits.gaussian:  # the rows' part of the system stays the same
        return factorisation_cost(n, 0.0, Ep.request).work
    return CholeskySystem.cost(A, Ep.request).work - A.costs.explicit_work


def side_of(mean: np.ndarray, product: np.ndarray, cavity: Reals) -> Iterates:
    """Return a side's iterates, given its mean, the other side's product and its cavities."""
    cavities = cavity + np.zeros(len(mean))
    return Iterates(mean, cavities * mean + product, cavities)
