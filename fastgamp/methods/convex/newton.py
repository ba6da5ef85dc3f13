"""Newton's step: minimise the smooth terms' quadratic model plus the penalty, and then search."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastgamp.common import EPS, ROUNDING_ERRORS, Map
from fastgamp.common.records import Record, Saved
from fastgamp.gaussian import GaussianSystem, IterativeSystem, Request, choose
from fastgamp.gaussian.iterative import MAX_ROUGH_STEPS
from fastgamp.linalg.vectors import dot, squared_norm
from fastgamp.matrices import Matrix, Products
from fastgamp.matrices.entries import positions
from fastgamp.methods.convex import working_set
from fastgamp.methods.convex.builder import HessianBuilder
from fastgamp.methods.convex.columns import has_sparse_columns
from fastgamp.methods.convex.hessians import ROUND_PASSES, GramHessian, ImplicitHessian, restricted
from fastgamp.methods.convex.line_search import Line, step_length
from fastgamp.methods.convex.objective import NO_SMOOTHING, Objective, Smoothing
from fastgamp.methods.convex.point import Evaluator, Point

# A step cuts its model's subgradient to this share. More would mostly fit the model's error.
ROUGH_REDUCTION = 0.1
# The share is smaller if the model has no error, or its Hessian is dear to make and cheap to use.
FINE_REDUCTION = 0.01
# A step may go beyond its usual reduction by this factor in order to be the last.
LAST_STEP_STRETCH = 0.3
# The last step aims at this share of the tolerance.
LAST_STEP_MARGIN = 0.7
# A step of refinement cuts its subgradient at most to this share, far below single precision. It
# then meets even the directions that are too weak to resolve, and its length shows that.
DEEPEST_REDUCTION = 1e-10
# It has failed if it takes so many products. With kinks, its rounds take at least as many.
MAX_REFINEMENT_STEPS = 5000
REFINEMENT_PASSES = (*ROUND_PASSES, MAX_REFINEMENT_STEPS)
# A copy of a working set's columns takes in this many times as many that are likely to follow.
COPIED_PER_MEMBER = 4
# So many probes put a column's squared norm below this share of its value once in a thousand.
DIAGONAL_PROBES = 8
SMALL_COLUMN = 0.1
# A loss that is not quadratic takes about this many steps, which share the set-up of a system.
USUAL_STEPS = 8
# The limit of a line search. Far from the optimum a logistic loss curves much less than at 0.
LONGEST_STEP = 4.0
# Away from its model's kinks an envelope has no curvature. At first it is given this share of the
# curvature at a kink. That damping falls after a full step, and rises after a short one.
FIRST_DAMPING = 0.01
DAMPING_FALL = 4.0
MAX_DAMPING_RISE = 100.0


@dataclass
class Memory:
    """What one step leaves to the next, beside the point.

    Attributes
    ----------
    direction : ndarray
        The last one of conjugate gradients, which go on from it if the problem is linear.
    passes : int
        The most that one quadratic model has taken.
    damping : float
        That of the envelopes' curvatures.
    """

    direction: np.ndarray
    passes: int = 0
    damping: float = FIRST_DAMPING

    def to_arrays(self) -> Record:
        """Return what a checkpoint stores."""
        return {"direction": self.direction, "effort": self.passes, "damping": self.damping}

    @classmethod
    def from_arrays(cls, saved: Saved, like: "Memory") -> "Memory":
        """Return the memory that `to_arrays` stored, which must have the shapes of `like`."""
        return cls(
            direction=saved.like("direction", like.direction),
            passes=saved.like("effort", 0),
            damping=saved.like("damping", 0.0),
        )


class _ModelMinimum(NamedTuple):
    """The minimum of a quadratic model, and the objective's gradient there if that came with it."""

    x: np.ndarray
    gradient: np.ndarray | None = None
    is_solved: bool = True  # False if a step of refinement has missed its goal


class Refinement(NamedTuple):
    """Where a step of iterative refinement has led."""

    point: Point
    move: float  # the relative change of x that its model called for
    is_solved: bool  # False if that model was not minimised in the products that are allowed


class Newton:
    """Takes Newton's steps on an objective. NumPy's floating-point warnings should be off.

    Parameters
    ----------
    objective : Objective
    products : Products
        Those of the objective's A.
    request : Request, optional
        All that will be asked of `system`, with an update for each step. By default, that is the
        solves of one minimisation. Its `classes` and `rows` are filled in here, and its `steps`
        rise as conjugate gradients prove slow.
    factorise : bool, optional
        A constraint on the choice of the system, as for `choose`.
    memo : dict, optional
        That of A, if other solves may follow; see `Matrix.memo`.

    Attributes
    ----------
    system : GaussianSystem or None
        The Hessian on the movable entries, where the last step started or `system_at` was last
        asked. A step on an objective with kinks makes none.
    is_linear : bool
        Whether the optimum solves one linear system.
    memory : Memory
    """

    def __init__(
        self,
        objective: Objective,
        products: Products,
        request: Request | None = None,
        factorise: bool | None = None,
        memo: dict[object, Any] | None = None,
    ) -> None:
        self._factorise = factorise
        self.products = products
        self._objective = objective
        memo = {} if memo is None else memo
        keeps_gram = objective.is_least_squares and has_sparse_columns(products.matrix)
        self._hessians = HessianBuilder(products, memo, objective.classes > 1, keeps_gram)
        self._source = self._hessians.source if objective.has_kinks else None
        self._evaluator = Evaluator(objective, products, memo, self._source)
        self.is_linear = (
            objective.is_quadratic and not objective.has_kinks and not objective.is_smoothed
        )
        request = request or Request(updates=1 if self.is_linear else USUAL_STEPS)
        self._request = request._replace(classes=objective.classes, rows=objective.row_count)
        self.system: GaussianSystem | None = None
        self._system_point: Point | None = None
        direction_size = len(objective.column_squares) if self.is_linear else 0
        self.memory = Memory(np.zeros(direction_size, products.dtype))

    def point_at(
        self, x: np.ndarray, smoothing: Smoothing = NO_SMOOTHING, z: np.ndarray | None = None
    ) -> Point:
        """Return the point at x. Its `z`, if known, may spare a product with A."""
        return self._evaluator.at(x, smoothing, self.memory.damping, z)

    def step(
        self,
        point: Point,
        smoothing: Smoothing = NO_SMOOTHING,
        final_reduction: float = 0.0,
        *,
        search: bool = True,
    ) -> Point:
        """Return the next point.

        The caller will stop once the subgradient has been cut to the share `final_reduction`, so no
        step need go further. If the problem is linear and is solved by conjugate gradients, only
        the point's x and gradients are new. Without a `search` the step goes to its model's
        minimum, and the caller must see to it that the objective has fallen.
        """
        minimum = self._on_first_process(point, lambda: self._minimum(point, final_reduction))
        if minimum is None:
            return point
        if minimum.gradient is not None:
            return point.moved(minimum.x, minimum.gradient, self._objective)
        if self._objective.is_quadratic or not search:
            return self.point_at(minimum.x, smoothing)
        return self._search(point, minimum.x, smoothing)

    def refine(self, point: Point, tol: float) -> Refinement:
        """Take a step of iterative refinement, which minimises its model as far as `tol` asks.

        This serves once the subgradient is mostly rounding errors. Those of ``A x`` are like noise
        on y, and do little harm. So the step goes far below them, and uses only products, since a
        Hessian that is written out from those would have lost its small eigenvalues.
        """
        minimum = self._on_first_process(point, lambda: self._refined_minimum(point, tol))
        if minimum is None:
            return Refinement(point, 0.0, is_solved=True)
        objective = self._objective
        move = objective.shared(objective.relative_size(minimum.x - point.x, minimum.x))
        if objective.is_quadratic:
            return Refinement(self.point_at(minimum.x), move, minimum.is_solved)
        return Refinement(self._search(point, minimum.x, NO_SMOOTHING), move, minimum.is_solved)

    def change_ridge(self, point: Point, l2: np.ndarray) -> Point:
        """Give the objective another `l2`, and return the point under it, with no pass over A.

        The ridge is on the movable entries. It must be a new array, finite, and 0 only where the
        last one was. The objective must have no envelopes.
        """
        self._objective.l2 = l2
        memory = self.memory
        self._request = self._request._replace(steps=max(self._request.steps, memory.passes))
        self.memory = Memory(np.zeros_like(memory.direction))
        return self._evaluator.under_new_ridge(point, NO_SMOOTHING)

    def system_at(self, point: Point) -> GaussianSystem:
        """Return the point's Hessian as a Gaussian system, which also becomes `system`.

        Conjugate gradients give way to a factorisation once they have cost as much.
        """
        system = self.system
        last = self._system_point
        if system is None or isinstance(system, IterativeSystem):
            request = self._request._replace(steps=max(self._request.steps, self.memory.passes))
            kind = choose(self._movable_columns, request, self._factorise)
            if system is None or kind is not IterativeSystem:
                system = self.system = kind(self._movable_products(), request)
                last = None
        if last is None or last.weights is not point.weights or last.ridge is not point.ridge:
            self._update(system, point)
            self._system_point = point
        return system

    def _update(self, system: GaussianSystem, point: Point) -> None:
        """Give the system the point's precisions."""
        objective = self._objective
        ridge = point.ridge
        diagonal = point.diagonal
        if not system.keeps_columns:
            # It divides by the ridge. An array that needs no change is kept, as is its Gram matrix.
            is_resolved = ridge > 10 * EPS * diagonal
            if not is_resolved.all():
                ridge = np.where(is_resolved, ridge, EPS**0.5 * diagonal)
        normal = restricted(self._normal_at(point), objective.movable, self.products.shape[1])
        ties = self._evaluator.normal.ties if objective.classes > 1 else None
        if objective.is_smooth_ridge:  # a system that needs the diagonal then finds it
            system.update(point.weights, ridge, ties, normal=normal)
            return
        if objective.classes > 1:
            # Scaling all classes alike keeps conjugate gradients from changing their sum.
            means = objective.embed(diagonal).reshape(-1, objective.classes).mean(axis=1)
            diagonal = np.repeat(means, objective.classes)[objective.movable]
        system.update(point.weights, ridge, ties, normal=normal, diagonal=diagonal)

    @functools.cached_property
    def _movable_columns(self) -> Matrix:
        return self.products.matrix[:, self._objective.movable]

    def _movable_products(self) -> Products:
        """Return the products with the movable columns."""
        products = self.products
        if isinstance(self._objective.movable, slice):
            return products
        is_complex = products.layout.is_complex
        return Products(self._movable_columns, is_complex, products.threads, products.meter)

    def _normal_at(self, point: Point) -> Map:
        """Return the product with the point's ``A^H W A``, which serves until the next call."""
        normal = self._evaluator.normal
        objective = self._objective
        normal.weights[:] = point.weights
        if objective.classes > 1:
            normal.ties[:] = objective.likelihood.ties(point.rows.slope)
        team = self.products.matrix.team
        return normal if team.size == 1 else lambda x: normal(team.shared(x))

    def _on_first_process(
        self, point: Point, minimise: Callable[[], _ModelMinimum | None]
    ) -> _ModelMinimum | None:
        """Return the model's minimum, which takes far too many decisions for each to be shared.

        The other processes only take part in the products, until they are sent None for a vector.
        """
        team = self.products.matrix.team
        if team.size == 1:
            return minimise()
        minimum = None
        if team.rank == 0:
            minimum = minimise()
            team.shared(None)
        else:
            self._normal_at(point)
            while (x := team.shared(None)) is not None:
                self._evaluator.normal(x)
        return team.shared(minimum)

    def _minimum(self, point: Point, final_reduction: float) -> _ModelMinimum | None:
        """Return the model's minimum, or None if the point is there already."""
        if not point.subgradient.any():
            return None
        if self._objective.has_kinks:
            return self._minimum_on_working_set(point, final_reduction)
        system = self.system_at(point)
        if isinstance(system, IterativeSystem):
            return self._minimum_by_iteration(system, point, final_reduction)
        return _ModelMinimum(point.x - system.solve(point.gradient))

    def _refined_minimum(self, point: Point, tol: float) -> _ModelMinimum | None:
        """Return the minimum for `refine`, or None if the point is there already."""
        objective = self._objective
        residual = point.relative_subgradient(objective)
        if not residual:
            return None
        point = point._replace(diagonal=self._probed_diagonal(point))
        enough = 0.0 if objective.has_flats else min(tol / residual, ROUGH_REDUCTION)
        reduction = max(enough, DEEPEST_REDUCTION)
        goal = reduction**2 * point.squared_subgradient
        if objective.has_flats:  # the errors of the adjoint product would fill A's null space
            goal = max(goal, (ROUNDING_ERRORS * objective.eps) ** 2 * point.misfit)

        normal = restricted(self._normal_at(point), objective.movable, self.products.shape[1])
        hessian = ImplicitHessian(point.diagonal, point.ridge, normal)
        if objective.has_kinks:
            hessian.round_passes = REFINEMENT_PASSES
            x = working_set.minimise(hessian, objective.penalty, point.x, point.gradient, goal)
        else:
            every = np.arange(len(point.x))
            x = point.x - hessian.solve(point.gradient, every, None, goal, MAX_REFINEMENT_STEPS)
        return _ModelMinimum(x, is_solved=hessian.passes < MAX_REFINEMENT_STEPS)

    def _probed_diagonal(self, point: Point) -> np.ndarray:
        """Return the Hessian's diagonal, with the small columns of an operator found by probes.

        One mean value stands for all its squares, and would hide them under the others' noise.
        """
        products = self.products
        if products.matrix.has_exact_squares:
            return point.diagonal
        noise = np.random.default_rng(0).standard_normal((DIAGONAL_PROBES, products.shape[0]))
        images = products.adjoint_times(noise * np.sqrt(point.weights))
        probed = np.mean(abs(images) ** 2, axis=0)[self._objective.movable] + point.ridge
        is_small = (probed > 0) & (probed < SMALL_COLUMN * point.diagonal)
        return np.where(is_small, probed, point.diagonal)

    def _minimum_by_iteration(
        self, system: IterativeSystem, point: Point, final_reduction: float
    ) -> _ModelMinimum:
        memory = self.memory
        objective = self._objective
        iteration = system.iterate(-point.gradient, memory.direction)
        reduction = _reduction(self.is_linear, final_reduction)
        goal = reduction**2 * iteration.sizes[0]
        if objective.has_flats:  # chasing rounding errors would fill A's null space
            goal = max(goal, point.rounding_floor(objective))
        iteration.run([goal], MAX_ROUGH_STEPS)
        if not self.is_linear:
            memory.passes = max(memory.passes, iteration.steps)
            return _ModelMinimum(point.x + iteration.x)
        # The next step has the same model, so it continues this iteration.
        memory.direction = iteration.direction
        memory.passes += iteration.steps
        return _ModelMinimum(point.x + iteration.x, -iteration.residual)

    def _minimum_on_working_set(self, point: Point, final_reduction: float) -> _ModelMinimum | None:
        objective = self._objective
        active = positions(point.active, len(point.x))
        penalty = objective.penalty.subset(active)
        squares = np.abs(point.subgradient) ** 2 / point.diagonal[active]
        violations = penalty.group_sums(squares).astype(float)
        is_at_kink = penalty.is_at_kink(point.x[active])
        violations[~is_at_kink] = np.inf
        chosen = penalty.whole_groups(working_set.choose_members(violations))
        if not len(chosen):
            return None

        members = active[chosen]
        hessian = self._hessians.build(
            objective.columns_of(members),
            weights=point.weights,
            normal=functools.partial(self._normal_at, point),
            ridge=point.ridge[members],
            diagonal=point.diagonal[members],
            passes=self.memory.passes,
            newcomers=int(np.count_nonzero(is_at_kink[chosen])),
            likely=functools.partial(self._likely_columns, point, len(members)),
        )
        reduction = _reduction(isinstance(hessian, GramHessian), final_reduction)
        goal = max(reduction**2 * squares[chosen].sum(), point.rounding_floor(objective))
        x = point.x.copy()
        x[members] = working_set.minimise(
            hessian, penalty.subset(chosen), x[members], point.gradient[members], goal
        )
        self.memory.passes = max(self.memory.passes, hessian.passes)
        return _ModelMinimum(x)

    def _likely_columns(self, point: Point, member_count: int) -> np.ndarray:
        """Return the columns of x's support, and those that are nearest to leaving 0."""
        objective = self._objective
        penalty = objective.penalty
        count = COPIED_PER_MEMBER * max(member_count, working_set.MIN_NEWCOMERS)
        slack = (penalty.l1 - penalty.pulls(point.gradient)) / np.sqrt(point.diagonal)
        nearest = np.argpartition(slack, min(count, len(slack) - 1))[:count]
        support = np.flatnonzero(objective.embed(point.x, objective.prior_mode) != 0)
        return np.append(support, objective.columns_of(penalty.whole_groups(nearest)))

    def _search(self, point: Point, target: np.ndarray, smoothing: Smoothing) -> Point:
        """Return a point on the line to `target`, near which the objective stops falling."""
        objective = self._objective
        memory = self.memory
        dx = target - point.x
        dz = self._evaluator.image(objective.embed(dx))
        line = Line(objective, smoothing, point.x, point.z, dx, dz)
        first_slope = objective.shared(dot(point.gradient, dx) + line.penalty_slope(0.0))
        longest = 1.0 if objective.has_kinks or objective.is_smoothed else LONGEST_STEP
        length = step_length(line.slope, first_slope, longest)

        if length >= 1:
            factor = 1 / DAMPING_FALL
        else:
            factor = min(0.5 / length, MAX_DAMPING_RISE) if length else MAX_DAMPING_RISE
        memory.damping = min(max(factor * memory.damping, objective.eps), 1.0)

        x = target if length == 1 else point.x + length * dx
        trial = line.last_trial
        # Sparse columns give z for little, and the next solve can then use the same point.
        if trial and trial.length == length and not (objective.is_smoothed or self._source):
            # A sum keeps the rounding errors of its terms, so it serves only while z is growing.
            is_growing = objective.total(squared_norm(trial.z) - squared_norm(point.z)) > 0
            if is_growing:
                return self._evaluator.given_rows(x, trial.z, trial.rows, smoothing, memory.damping)
        return self.point_at(x, smoothing)


def _reduction(is_fine: bool, final_reduction: float) -> float:
    """Return the share to which a step cuts its model's subgradient.

    Near the end, that is just enough to make the step the last.
    """
    usual = FINE_REDUCTION if is_fine else ROUGH_REDUCTION
    if final_reduction > usual * LAST_STEP_STRETCH:
        return min(final_reduction, 1.0) * LAST_STEP_MARGIN
    return usual
