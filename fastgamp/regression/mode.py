"""The mode of a linear model under a Gaussian prior, and the Hessian there."""

import numpy as np

from fastgamp.gaussian import (
    QUICK_WORK,
    CholeskySystem,
    GaussianSystem,
    IterativeSystem,
    Request,
    SpectralSystem,
)
from fastgamp.gaussian.classes import Contrasts
from fastgamp.gaussian.cost import is_within
from fastgamp.linalg.vectors import dot
from fastgamp.matrices import Matrix, Products
from fastgamp.methods.convex.newton import Newton
from fastgamp.methods.convex.objective import Objective
from fastgamp.methods.convex.point import Point
from fastgamp.model.penalty import Penalty
from fastgamp.regression.bases import wide_groups
from fastgamp.regression.design import Design, Regressors
from fastgamp.regression.families import Family

# A search gives the precisions about so many values.
USUAL_UPDATES = 10
# A factorisation may take so many bytes, or this share of the table's if that is more. So a fit
# holds little beside its one copy of the features.
SPARE_BYTES = 25 << 20
SPARE_SHARE = 0.25

# Newton's decrement over the objective, at a mode that only steers a search, and at a final one.
ROUGH_MODE = 1e-5
FINE_MODE = 1e-11
# Each further digit costs conjugate gradients some passes, and a factorisation next to nothing.
FINE_ITERATED_MODE = 1e-8
# Separated classes take about 30 steps.
MAX_STEPS = 60


class _Unwritten(Matrix):
    """The shape, and so the costs, of a dense matrix that has yet to be computed."""

    dtype = np.dtype(float)
    has_columns = True

    def __init__(self, m: int, n: int) -> None:
        self.shape = (m, n)


def should_factorise(design: Design, family: Family) -> bool:
    """Return True if the design, with its wide groups rotated, is better factorised than iterated.

    That gives exact leverages, and the covariance at no further cost. So a factorisation that is
    quick is taken even if iterating would be quicker.
    """
    m, n = design.shape
    request = _request(design, family)
    rotated: Matrix = design
    rotation_work = 0.0
    wide_sizes = design.group_sizes[wide_groups(design)]
    if len(wide_sizes):
        rotated = _Unwritten(m, n - int(np.sum(wide_sizes - m)))
        rotation_work = len(wide_sizes) * SpectralSystem.cost(design, Request()).work
    factorising = CholeskySystem.cost(_for_outputs(rotated, family), request)
    iterating = IterativeSystem.cost(_for_outputs(design, family), request)
    table_bytes = design.table.costs.entries * design.table.entry_dtype.itemsize
    if factorising.memory > max(SPARE_BYTES, SPARE_SHARE * table_bytes):
        return False
    return is_within(factorising, max(iterating.work, USUAL_UPDATES * QUICK_WORK) - rotation_work)


def _request(regressors: Regressors, family: Family) -> Request:
    return Request(
        updates=USUAL_UPDATES,
        marginals=True,
        groups=regressors.groups,
        classes=family.contrasts.shape[1],
    )


def _for_outputs(A: Matrix, family: Family) -> Matrix:
    """Return the matrix that takes the coefficients of all contrasts to the z of all outputs."""
    return Contrasts(A, family.contrasts) if family.contrasts.size > 1 else A


class Mode:
    """The minimum of ``loss(A x) + sum(prior_precision x^2) / 2``, as the prior precision changes.

    Attributes
    ----------
    value : float
        The objective where `find` ended.
    """

    def __init__(self, regressors: Regressors, family: Family, factorise: bool) -> None:
        self._family = family
        self._contrast_count = len(family.contrasts)
        A = _for_outputs(regressors, family)
        objective = Objective(
            A,
            family.joint_likelihood(),
            Penalty(l2=1.0),
            np.zeros(A.shape[1]),
            is_smooth_ridge=True,
        )
        self._newton = Newton(objective, Products(A), _request(regressors, family), factorise)
        start = np.zeros((regressors.shape[1], self._contrast_count))
        start[-1] = family.contrasts @ family.null_intercepts() * regressors.intercept
        self._point = self._newton.point_at(start.ravel())

    @property
    def x(self) -> np.ndarray:
        """The coefficients, with a row for each column and a column for each contrast."""
        return self._point.x.reshape(-1, self._contrast_count)

    @property
    def z(self) -> np.ndarray:
        """Their image, with a row for each output."""
        return self._by_output(self._point.z)

    @property
    def gradient(self) -> np.ndarray:
        """That of the weighted loss by z."""
        return self._by_output(self._point.rows.slope)

    @property
    def system(self) -> GaussianSystem:
        """The Hessian where the last step started."""
        assert self._newton.system is not None
        return self._newton.system

    def return_to(self, x: np.ndarray, z: np.ndarray) -> None:
        """Make an earlier `x` and `z` the start of the next search."""
        if not np.array_equal(x, self.x):
            self._point = self._newton.point_at(x.ravel(), z=z.T.ravel())

    @np.errstate(all="ignore")
    def find(self, prior_precision: np.ndarray, is_final: bool = False) -> bool:
        """Take Newton's steps from the present x, and return True if they reach the mode."""
        newton = self._newton
        ridge = np.repeat(prior_precision, self._contrast_count)
        self._point = newton.change_ridge(self._point, ridge)
        self.value = self._objective_at(self._point)
        is_exact = newton.system_at(self._point).is_exact
        tol = ROUGH_MODE
        if is_final:
            tol = FINE_MODE if is_exact else FINE_ITERATED_MODE
        for _ in range(MAX_STEPS):
            last_value = self.value
            decrement = self._step()
            is_solved = newton.is_linear and is_exact and not is_final
            if is_solved or decrement <= tol * self.value or self.value >= last_value:
                return True
        return False

    def _step(self) -> float:
        """Take a step that does no harm, if there is one, and return Newton's decrement.

        The start is mostly the mode under a nearby prior, so a full step seldom needs a search.
        """
        newton = self._newton
        start = self._point
        point = newton.step(start, search=False)
        if newton.is_linear and not self.system.is_exact:
            point = newton.point_at(point.x)  # conjugate gradients leave z as it was
        decrement = dot(start.gradient, start.x - point.x)
        highest = self.value * (1 + FINE_MODE)
        value = self._objective_at(point)
        if not (value <= highest or newton.is_linear):
            point = newton.step(start)
            value = self._objective_at(point)
        if value <= highest:
            self._point = point
            self.value = value
        return decrement

    def _objective_at(self, point: Point) -> float:
        loss = self._family.loss(self._by_output(point.z))
        return loss + dot(point.ridge * point.x, point.x) / 2

    def _by_output(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(len(self._family.y), -1).T
